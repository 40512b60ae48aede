"""Every tolerance that decides what an answer is."""

# A load flow holds its limits within these. They are half of what the service promises, which leaves room
# for another load-flow program's own error.
VOLTAGE_PU = 5e-7
LOADING = 5e-6
DEVICE = 1e-6  # MW of ramp, and MWh of stored energy.

# Refinement aims this far inside the limits, so that margins come out positive.
VOLTAGE_BACK_OFF_PU = 5e-8
LOADING_BACK_OFF = 3e-7

LOAD_FLOW = 1e-11  # Largest change of v, and of power relative to the import scale, in the last sweep.
SOLVER = 1e-9  # Clarabel's gap, on an objective scaled to about 1.
RELAXED_LIMIT = 1e-7  # How far a limit left out of a cone program may be passed before it is put in.

# Refinement stops when a round promises less than the first share of the objective, or when it converges fast
# and the next round can be expected to gain less than the second.
SETTLED = 3e-7
NEARLY_SETTLED = 5e-6

TIE = 1e-6  # Optima within this share of the objective are equal.
WORTHLESS = 1e-7  # A multiplier below this share of the objective's scale is noise.
