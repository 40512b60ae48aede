"""A first guess: the optimum with each tap as a smooth boost of the voltage, rounded within the caps on moves."""

import dataclasses

import numpy as np

from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.convex.integer import solve_with_choices
from radial_opf.opf.convex.program import Program
from radial_opf.opf.dispatch.refinement import least_penalised
from radial_opf.opf.dispatch.starts import any_start
from radial_opf.opf.dispatch.taps.changers import Taps
from radial_opf.opf.dispatch.taps.positions import Positions
from radial_opf.opf.problem.directions import one_way
from radial_opf.opf.problem.problem import Problem
from radial_opf.tracker import Tracker


def first_guess(
    present: Problem, taps: Taps, periods: int, x: Floats, tracker: Tracker
) -> tuple[Indices, Floats] | None:
    """The offsets and the set-points. None where there is no time, or no load flow to start from."""
    if tracker.expired:
        return None
    places, per_step = present.model.boost_places(taps.place, periods), np.tile(np.abs(taps.ratio_step), periods)
    ends = (np.tile(end, periods) * per_step for end in (taps.low, taps.high))
    boosted = dataclasses.replace(present, controls=present.controls.with_boosts(places, *ends))
    if (start := any_start(boosted, np.concatenate([x, np.zeros(len(places))]), tracker)) is None:
        return None
    smooth = least_penalised(boosted, start, tracker).x
    wanted = (boosted.controls.parts(smooth).boost / per_step).reshape(periods, -1)
    return _nearest(taps, wanted, tracker), one_way(present.controls, smooth[: len(x)])


def _nearest(taps: Taps, wanted: Floats, tracker: Tracker) -> Indices:
    rounded = np.clip(np.rint(wanted), taps.low, taps.high).astype(np.intp)
    if taps.allow(rounded):
        return rounded
    program, unmoved = Program(), np.zeros_like(rounded)
    low, high = np.minimum(rounded.min(axis=0), 0) + unmoved, np.maximum(rounded.max(axis=0), 0) + unmoved
    positions = Positions(program, taps, low, high, unmoved[0])
    program.minimise(positions.of((positions.ladder - wanted) ** 2))
    found = solve_with_choices(program, tracker.remaining_s)
    return unmoved if found is None else positions.read(found.y)
