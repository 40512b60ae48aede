"""The next positions to try: the best ones by the planes of all trials so far, from an integer program.

This is outer approximation. The planes would be exact bounds if the problem were convex. As it only nearly is, each
is tilted down, away from its own trial: by a share of its slopes called the doubt, and under every other trial.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Floats, Indices, Mask
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.integer import solve_with_choices
from radial_opf.opf.convex.program import Program
from radial_opf.opf.dispatch.taps.changers import Taps
from radial_opf.opf.dispatch.taps.planes import Cut, Planes
from radial_opf.opf.dispatch.taps.positions import Positions
from radial_opf.opf.problem.controls import Controls
from radial_opf.opf.problem.problem import Problem

MOST_DEVICE_SLOPES = 20_000  # In one cut. Beyond, devices that tie no periods together act through multipliers.
MOST_RUNGS, LEAST_RADIUS = 200, 2  # While the best trial holds, they keep the program near it.
EFFORT_FOR_ANY_ANSWER = 10  # Times that for a better one.
NEGLIGIBLE = 1e-6  # Of a row's largest slope.
EXCESS_UNIT = 1e-2  # The program measures in these, so that its own tolerances stay far below ours.
VIOLATION_PER_STEP = 1e-5  # Keeps the periods that hold where they are, while others are mended.


@dataclass(frozen=True)
class Proposal:
    """`promise` is the merit that the planes expect, or the violation while no trial holds.

    `feeds` has the direction of each two-way device.
    """

    offsets: Indices
    x: Floats
    feeds: Mask
    promise: float


class Proposer:
    """`move_cost` is what one step of a tap counts for in the merit, from `origin` on."""

    def __init__(self, problem: Problem, taps: Taps, origin: Indices, move_cost: float) -> None:
        self.problem, self.taps, self.origin, self.move_cost = problem, taps, origin, move_cost

    def propose(
        self, cuts: Sequence[Cut], best: Cut, tried: Sequence[Indices], doubt: float, wanted: float, time_limit_s: float
    ) -> Proposal | None:
        """None where the planes promise what is `wanted` at no position that has not been tried."""
        program, controls = Program(), self._explicit_controls(best)
        positions = Positions(program, self.taps, *self._window(best), self.origin)
        for offsets in tried:
            positions.exclude(offsets)
        x = controls.variables(program, best.point.x, touching=[cut.point.x for cut in cuts])
        rows = _Rows(self, positions, controls, x, cuts, doubt)
        if best.point.holds:
            unit, feeds = self._minimise_merit(program, rows, best), None
        else:
            unit, feeds = self._minimise_violation(program, rows, best), _one_direction(program, controls, x)
        effort = 1 if best.point.holds else EFFORT_FOR_ANY_ANSWER
        if (found := solve_with_choices(program, time_limit_s, wanted / unit, effort)) is None:
            return None
        chosen = self.problem.controls.tidy(x.value(found.y))
        parts = controls.parts(chosen)
        directions = parts.feeding >= parts.charging if feeds is None else feeds.value(found.y) > 0.5
        return Proposal(positions.read(found.y), chosen, directions, found.objective * unit)

    def _explicit_controls(self, best: Cut) -> Controls:
        controls = self.problem.controls
        if best.point.holds and best.limits.by_device.size > MOST_DEVICE_SLOPES:
            coupled = controls.entries(controls.parts(controls.coupled).feeding)
            return controls.pinned(~coupled, best.point.x)
        return controls

    def _window(self, best: Cut) -> tuple[Indices, Indices]:
        taps, offsets = self.taps, best.offsets
        radius = max(MOST_RUNGS // (2 * offsets.size), LEAST_RADIUS) if best.point.holds else taps.high - taps.low
        return np.maximum(offsets - radius, taps.low), np.minimum(offsets + radius, taps.high)

    def _minimise_merit(self, program: Program, rows: "_Rows", best: Cut) -> float:
        unit = 1000 * self.move_cost
        cost = program.variables(np.full(len(best.offsets), unit)) + best.cost.value
        for cut in rows.cuts:
            rows.hold_limits(cut, Affine([], np.zeros(len(cut.limit))))
            rows.hold_cost(cut, cost, unit)
        rows.controls.minimise_cost(program, rows.power, 1 / unit, squares=False)
        program.minimise(cost / unit)
        program.minimise(rows.positions.moves * (self.move_cost / unit))
        return unit

    def _minimise_violation(self, program: Program, rows: "_Rows", best: Cut) -> float:
        known = np.unique(np.concatenate([cut.limit for cut in rows.cuts]))
        slack = program.variables(np.full(len(known), EXCESS_UNIT))
        program.at_least_zero(slack / EXCESS_UNIT)
        for cut in rows.cuts:
            rows.hold_limits(cut, slack[np.searchsorted(known, cut.limit)])
        program.minimise(slack / EXCESS_UNIT)
        program.minimise(rows.positions.distance(best.offsets) * (VIOLATION_PER_STEP / EXCESS_UNIT))
        return EXCESS_UNIT


def _one_direction(program: Program, controls: Controls, x: Affine) -> Affine:
    """Wasting energy by feeding and charging at once could make hopeless positions look sound."""
    feeds, now, most = program.choices(controls.two_way), controls.parts(x), controls.parts(controls.upper)
    rows = np.flatnonzero(controls.two_way & (most.feeding > 0) & (most.charging > 0))
    program.at_least_zero(feeds[rows] - now.feeding[rows] / most.feeding[rows])
    program.at_least_zero(1 - feeds[rows] - now.charging[rows] / most.charging[rows])
    return feeds


class _Rows:
    """States planes in the program. A free device that the program leaves out is `implicit`."""

    def __init__(
        self, owner: Proposer, positions: Positions, controls: Controls, x: Affine, cuts: Sequence[Cut], doubt: float
    ) -> None:
        self.taps, self.positions, self.controls = owner.taps, positions, controls
        self.cuts, self.doubt, self.tolerance = cuts, doubt, owner.problem.limits.tolerance
        whole, shape = owner.problem.controls, cuts[0].power.shape
        self.explicit = controls.free_devices.reshape(shape)
        self.implicit = whole.free_devices.reshape(shape) & ~self.explicit
        self.lowest, self.highest = (end.reshape(shape) for end in whole.power_range)
        self.size = whole.power_scale.reshape(shape)
        self.power, self.ladder = controls.power(x), self.taps.level(positions.ladder)
        self.level = positions.named(self.ladder)
        self._distances: dict[bytes, Affine] = {}

    def hold_limits(self, cut: Cut, slack: Affine) -> None:
        planes, seen = cut.limits, [other.point.excess[cut.limit] for other in self.cuts]
        room = slack + self.tolerance[cut.limit] - self._least_from_implicit(cut, planes)
        self._hold(cut, planes, self._tilt(cut, planes, seen), room, EXCESS_UNIT)

    def hold_cost(self, cut: Cut, cost: Affine, unit: float) -> None:
        planes = cut.cost
        if not self.implicit.any():
            self._hold(cut, planes, self._tilt(cut, planes, [other.cost.value for other in self.cuts]), cost, unit)
        elif cut.point.holds:
            self._hold(cut, self._lagrangian(cut), np.full(len(planes.value), self.doubt), cost, unit)

    def _lagrangian(self, cut: Cut) -> Planes:
        """At an optimum, implicit devices answer a change at the price that the limits' multipliers put on it."""
        cost, limits, devices = cut.cost, cut.limits, self.controls.devices
        by_tap, by_device = cost.by_tap.copy(), cost.by_device.copy()
        np.add.at(by_tap, limits.period, cut.worth[:, None] * limits.by_tap)
        np.add.at(by_device, limits.period, cut.worth[:, None] * limits.by_device)
        # The program counts their straight costs at its own pinned set-points, and this trial had others.
        powers = (cut.power.ravel(), self.power.constant)
        then, now = (devices.cost(power) - devices.squared_cost(power)[0] for power in powers)
        shift = ((then - now).reshape(cut.power.shape) * self.implicit).sum(axis=1)
        return Planes(cost.period, cost.value + shift, by_tap, by_device)

    def _least_from_implicit(self, cut: Cut, planes: Planes) -> Floats:
        if not self.implicit.any():
            return np.zeros(len(planes.value))
        slope = planes.by_device * self.implicit[planes.period]
        down, up = ((end - cut.power)[planes.period] for end in (self.lowest, self.highest))
        active = np.minimum(slope.real * down.real, slope.real * up.real)
        return (active + np.minimum(slope.imag * down.imag, slope.imag * up.imag)).sum(axis=1)

    def _tilt(self, cut: Cut, planes: Planes, seen: Sequence[Floats]) -> Floats:
        """For each row, the share of its slopes by the taps that is held in doubt."""
        tilt = np.zeros(len(planes.value))
        for other, value in zip(self.cuts, seen, strict=True):
            by_taps = planes.by_tap * (self.taps.level(other.offsets) - self.taps.level(cut.offsets))[planes.period]
            by_devices = (planes.by_device.conj() * (other.power - cut.power)[planes.period]).real
            above = planes.value + by_taps.sum(axis=1) + by_devices.sum(axis=1) - value
            span = np.abs(by_taps).sum(axis=1)
            tilt = np.maximum(tilt, np.divide(above, span, out=np.zeros_like(span), where=span > 1e-12))
        return np.minimum(tilt, 1) + self.doubt

    def _hold(self, cut: Cut, planes: Planes, tilt: Floats, room: Affine, unit: float) -> None:
        """Each plane stays below its room."""
        groups, devices = self.taps.count, cut.power.shape[1]
        by_device = np.abs(planes.by_device) * (self.size * self.explicit)[planes.period]
        least = NEGLIGIBLE * np.maximum(np.abs(planes.by_tap).max(axis=1), by_device.max(axis=1, initial=0))[:, None]
        tap_row, group = np.nonzero(np.abs(planes.by_tap) > least)
        tap, slope = planes.period[tap_row] * groups + group, planes.by_tap[tap_row, group]
        climbed = self.level[tap] - self.taps.level(cut.offsets).ravel()[tap]
        by_taps = climbed * slope - self._distance(cut)[tap] * (tilt[tap_row] * np.abs(slope))
        device_row, place = np.nonzero(by_device > least)
        device = planes.period[device_row] * devices + place
        by_devices = (
            (self.power[device] - cut.power.ravel()[device]) * planes.by_device[device_row, place].conj()
        ).real
        self.positions.program.at_least_zero(
            (room - planes.value) / unit, (tap_row, by_taps / -unit), (device_row, by_devices / -unit)
        )

    def _distance(self, cut: Cut) -> Affine:
        key = cut.offsets.tobytes()
        if key not in self._distances:
            self._distances[key] = self.positions.named(np.abs(self.ladder - self.taps.level(cut.offsets)))
        return self._distances[key]
