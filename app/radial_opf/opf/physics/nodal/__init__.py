"""The nodal model: a voltage for each conductor of each bus, and a current for each conductor of each element.

Voltages are per unit of a bus's voltage to neutral, and the base of power is 1 MVA on one conductor.

w        The unknowns: node voltages and branch currents. With currents among them, no impedance is too small.
branch   One series path: a conductor of a line, a pair of coils, a magnetising branch, a phase of a source.
leg      The part of a device between two conductors.
station  Buses that closed switches join. It owns their nodes, and the branches that feed it.
gauge    A linear function of w that is limited or reported: a phase's voltage, a terminal's current, a sequence.
"""
