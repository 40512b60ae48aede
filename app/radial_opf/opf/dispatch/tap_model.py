"""Whole tap positions that minimise a cutting-plane model, within the caps on moves."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from radial_opf.opf.arrays import Floats, Indices

MOVE_COST = 1e-4  # In the model's units. It only breaks ties, in favour of leaving a tap alone.
LONGEST_S = 10.0


@dataclass(frozen=True)
class Taps:
    """Groups of taps that move together. Offsets count steps from the present position, one row for each period.

    A step raises the voltage behind its `place` in the model by about the share `rise`.
    """

    place: Indices
    low: Indices
    high: Indices
    most_moves: Floats
    rise: Floats

    def allow(self, offsets: Indices) -> bool:
        return bool((np.abs(np.diff(offsets, axis=0, prepend=0)).sum(axis=0) <= self.most_moves).all())


@dataclass(frozen=True)
class Cut:
    """In each period, the value is at least `value + slope . (offsets - at)`."""

    at: Floats
    value: Floats
    slope: Floats

    def predict(self, offsets: Indices | Floats) -> Floats:
        return self.value + (self.slope * (offsets - self.at)).sum(axis=1)


def best_offsets(
    cuts: list[Cut], low: Indices, high: Indices, most_moves: Floats, time_limit_s: float
) -> Indices | None:
    """The unknowns are the offsets, the size of each move, and each period's value."""
    periods, groups = low.shape
    count = periods * groups
    identity, by_period = sparse.eye_array(count), sparse.kron(sparse.eye_array(periods), np.ones((1, groups)))
    change = identity - sparse.eye_array(count, k=-groups) if periods > 1 else identity
    rows = [[change, -identity, None], [-change, -identity, None]]
    rows += [[None, sparse.kron(np.ones((1, periods)), sparse.eye_array(groups)), None]]
    rows += [[by_period @ sparse.diags_array(cut.slope.ravel()), None, -sparse.eye_array(periods)] for cut in cuts]
    right = np.concatenate([np.zeros(2 * count), most_moves, *(-cut.predict(np.zeros(low.shape)) for cut in cuts)])
    free = np.full(count + periods, np.inf)
    found = milp(
        np.repeat([0, MOVE_COST, 1], [count, count, periods]),
        constraints=LinearConstraint(sparse.block_array(rows, format="csc"), ub=right),
        integrality=np.arange(2 * count + periods) < count,
        bounds=Bounds(np.concatenate([low.ravel(), -free]), np.concatenate([high.ravel(), free])),
        options={"time_limit": min(time_limit_s, LONGEST_S)},
    )
    return None if found.x is None else np.rint(found.x[:count]).astype(np.intp).reshape(low.shape)


def nearest_offsets(taps: Taps, wanted: Floats, time_limit_s: float) -> Indices:
    offsets = np.clip(np.rint(wanted), taps.low, taps.high).astype(np.intp)
    for group in np.flatnonzero(np.isfinite(taps.most_moves)):
        aim, ones = wanted[:, [group]], np.ones((len(wanted), 1), dtype=np.intp)
        distance = [Cut(aim, np.zeros(len(aim)), np.full(aim.shape, sign)) for sign in (1.0, -1.0)]
        low, high = taps.low[group] * ones, taps.high[group] * ones
        found = best_offsets(distance, low, high, taps.most_moves[[group]], time_limit_s)
        offsets[:, [group]] = 0 if found is None else found
    return offsets
