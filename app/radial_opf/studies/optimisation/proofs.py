"""Proofs about a plan, which must cover every tap position."""

import math

import numpy as np

from radial_opf.opf.arrays import Indices
from radial_opf.opf.dispatch.proofs import lower_bound, proves_infeasible
from radial_opf.studies.optimisation.plan import Plan
from radial_opf.tracker import Tracker

MOST_ENUMERATED_PORTS = 30_000  # Tap combinations times ports.


def infeasible_elsewhere(plan: Plan, offsets: Indices, tracker: Tracker) -> bool:
    """Whether no other tap positions can hold the limits either."""
    others = _other_positions(plan, offsets)
    with tracker.stage("proof"):
        return others is not None and all(
            not tracker.expired and proves_infeasible(plan.problem(other), tracker)[0] for other in others
        )


def lowest_objective(plan: Plan, offsets: Indices, tracker: Tracker) -> float | None:
    """None if any position is left without a bound."""
    if (others := _other_positions(plan, offsets)) is None:
        return None
    lowest = math.inf
    with tracker.stage("lower_bound"):
        for position in (offsets, *others):
            tracker.pulse()
            if tracker.expired or (bound := lower_bound(plan.problem(position), tracker)) is None:
                return None
            lowest = min(lowest, bound)
    return lowest


def _other_positions(plan: Plan, offsets: Indices) -> list[Indices] | None:
    """None where they are too many."""
    taps = plan.groups.taps
    count = math.prod((taps.high - taps.low + 1).tolist())
    if count == 1:
        return []
    if len(offsets) > 1 or count * plan.views[0].model.ports > MOST_ENUMERATED_PORTS:
        return None
    return [other for other in taps.combinations() if not np.array_equal(other, offsets)]
