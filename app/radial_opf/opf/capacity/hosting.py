"""Hosting capacity: how far one new injection can grow from zero before a limit stops it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices
from radial_opf.opf.physics.model import NetworkModel, State

PRECISION = 2e-4
NEGLIGIBLE_MW = 1e-9
GROWTH = 4.0
MOST_TRIALS, SECANT_TRIALS = 80, 20  # A secant that has not closed in by then gives way to bisection.
PATIENCE = 0.3
COLLAPSE = -1


@dataclass(frozen=True)
class Capacities:
    """Each power has a load flow that holds every limit. `limit` indexes `Limits`, or is `COLLAPSE`."""

    ports: Indices
    power: Floats
    limit: Indices


def hosting_capacities(
    model: NetworkModel, fed: Complexes, state: State, ports: Indices, drawn: complex
) -> Iterator[Capacities]:
    """`state` must hold every limit, and `drawn` is the demand that one MW of the newcomer adds."""
    for rows in model.batches(len(ports)):
        yield _search(model, fed, state, ports[rows], drawn)


def _search(model: NetworkModel, fed: Complexes, state: State, ports: Indices, drawn: complex) -> Capacities:
    """Each limit's excess is nearly linear in the power, so a secant for each finds the first to cross."""
    limits, count = model.limits, len(ports)
    present = model.excess(state)
    allowed = np.where(present > -limits.back_off, limits.tolerance, 0)
    safe, unsafe, stopped_by = np.zeros(count), np.full(count, np.inf), np.full(count, COLLAPSE)
    last, last_excess = np.zeros(count), np.tile(present - allowed, (count, 1))
    states, trial = state.repeated(count), model.modest_power(ports) / abs(drawn)
    live = np.arange(count)
    for attempt in range(MOST_TRIALS):
        cases = np.tile(fed, (len(live), 1))
        cases[np.arange(len(live)), ports[live]] -= trial * drawn
        found, converged = model.solve(cases, states.cases(live), PATIENCE)
        with np.errstate(all="ignore"):
            excess = model.excess(found) - allowed
            holds = converged & (excess <= 0).all(axis=1)
            slope = (excess - last_excess[live]) / (trial - last[live])[:, None]
            crossing = trial + np.where(slope > 1e-12, -excess / slope, np.inf).min(axis=1)
        safe[live[holds]], unsafe[live[~holds]] = trial[holds], trial[~holds]
        stopped_by[live[~holds]] = np.where(converged, excess.argmax(axis=1), COLLAPSE)[~holds]
        known = live[converged]
        last[known], last_excess[known] = trial[converged], excess[converged]
        states.overwrite(known, found.cases(converged))

        low, high = safe[live], unsafe[live]
        # Aim just past the crossing, on the side whose bound is still far off.
        aim = crossing * (1 + PRECISION / 3 * np.where(crossing - low < PRECISION * crossing / 2, 1, -1))
        usable = converged & (aim > low) & (aim < high) & (attempt < SECANT_TRIALS)
        trial = np.where(usable, aim, (low + high) / 2)
        trial = np.where(np.isinf(high), np.minimum(trial, GROWTH * low), trial)
        going = high - low > PRECISION * low + NEGLIGIBLE_MW
        live, trial = live[going], trial[going]
        if not len(live):
            break
    return Capacities(ports, safe, stopped_by)
