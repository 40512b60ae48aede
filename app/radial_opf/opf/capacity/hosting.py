"""Hosting capacity: how far one new injection can grow from zero before a limit stops it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.limits import Limits
from radial_opf.opf.physics.tree.load_flow import Flow, algorithm_1, batches

PRECISION = 2e-4
NEGLIGIBLE_MW = 1e-9
GROWTH = 4.0
MOST_TRIALS, SECANT_TRIALS = 80, 20
MOST_SWEEPS = 600
COLLAPSE = -1


@dataclass(frozen=True)
class Capacities:
    """Each power has a load flow that holds every limit. `limit` indexes `Limits`, or is `COLLAPSE`."""

    nodes: Indices
    power: Floats
    limit: Indices


def hosting_capacities(
    grid: Grid, demand: Complexes, flow: Flow, nodes: Indices, drawn: complex
) -> Iterator[Capacities]:
    """`flow` must hold every limit, and `drawn` is the demand that one MW of the newcomer adds."""
    limits = Limits(grid)
    for rows in batches(grid, len(nodes)):
        yield _search(limits, demand, flow, nodes[rows], drawn)


def _search(limits: Limits, demand: Complexes, flow: Flow, nodes: Indices, drawn: complex) -> Capacities:
    """Each limit's excess is nearly linear in the power, so a secant for each finds the first to cross."""
    grid, count = limits.grid, len(nodes)
    present = limits.excess(flow)
    allowed = np.where(present > -limits.back_off, limits.tolerance, 0)
    safe, unsafe, stopped_by = np.zeros(count), np.full(count, np.inf), np.full(count, COLLAPSE)
    last, last_excess = np.zeros(count), np.tile(present - allowed, (count, 1))
    s, v = np.tile(flow.s, (count, 1)), np.tile(flow.v, (count, 1))
    trial = np.minimum(0.03 * grid.reach[nodes], 0.5 * _least_rating_on_path(grid)[nodes]) / abs(drawn)
    live = np.arange(count)
    for attempt in range(MOST_TRIALS):
        demands = np.tile(demand, (len(live), 1))
        demands[np.arange(len(live)), nodes[live]] += trial * drawn
        found, converged = algorithm_1(grid, demands, Flow(s[live], v[live], flow.f), most_sweeps=MOST_SWEEPS)
        with np.errstate(all="ignore"):
            excess = limits.excess(found) - allowed
            holds = converged & (excess <= 0).all(axis=1)
            slope = (excess - last_excess[live]) / (trial - last[live])[:, None]
            crossing = trial + np.where(slope > 1e-12, -excess / slope, np.inf).min(axis=1)
        safe[live[holds]], unsafe[live[~holds]] = trial[holds], trial[~holds]
        stopped_by[live[~holds]] = np.where(converged, excess.argmax(axis=1), COLLAPSE)[~holds]
        known = live[converged]
        last[known], last_excess[known] = trial[converged], excess[converged]
        s[known], v[known] = found.s[converged], found.v[converged]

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
    return Capacities(nodes, safe, stopped_by)


def _least_rating_on_path(grid: Grid) -> Floats:
    least, above = np.full(grid.size, np.inf), grid.forest.up
    np.minimum.at(least, grid.ends.line, grid.ends.rating)
    for _ in range(grid.size.bit_length()):
        least, above = np.minimum(least, least[above]), above[above]
    return least
