"""The paper's Section VIII: AR-OPF on the positive sequence, with the other two bounded over the devices' ranges.

Over whole ranges the bounds must allow for one phase at full power beside two idle ones, which often leaves nothing.
So the ranges are narrowed towards idle, period by period, for as long as that gives a better answer.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Mask, totals
from radial_opf.opf.convex.program import Status
from radial_opf.opf.paper.ar_opf import PaperAnswer, paper_method
from radial_opf.opf.paper.positive_sequence import Decoupled, PositiveProblem, SequenceProblem, Tightened
from radial_opf.opf.paper.sequence_bounds import even_ports, sequence_bounds
from radial_opf.opf.physics.model import State
from radial_opf.opf.problem.controls import Controls
from radial_opf.tracker import Tracker

STEP, SMALLEST_SHARE = 0.75, 0.05
USEFUL_REACH = 0.25  # Of a port's reach. A range beyond it mostly loosens the bounds.
BINDS = 100 * tolerances.WORTHLESS


class Shares(NamedTuple):
    """Of their ranges, that devices may use: those on one or two phases, and those on all three."""

    uneven: float = 1.0
    even: float = 1.0


@dataclass(frozen=True, kw_only=True)
class SequenceAnswer(PaperAnswer):
    """`point` is the unbalanced load flow, and `flow` that of the `positive` sequence at the same set-points."""

    positive: PositiveProblem
    flow: State
    shares: list[Shares]


def by_sequences(problem: SequenceProblem, tracker: Tracker) -> PaperAnswer:
    with tracker.stage("sequences"):
        periods = [_Ranges(problem.controls, index, period) for index, period in enumerate(problem.periods())]
    best: SequenceAnswer | None = None
    status, tried = Status.INFEASIBLE, set()
    while True:
        with tracker.stage("sequences"):
            has_room = all(period.make_room(tracker) for period in periods)
        if tracker.expired:
            return best or PaperAnswer(Status.OUT_OF_TIME)
        if not has_room or (shares := tuple(period.shares for period in periods)) in tried:
            return best or PaperAnswer(status)
        tried.add(shares)
        controls = problem.controls
        for period in periods:
            controls = period.narrowed(controls)
        positive = PositiveProblem.of(problem, controls, [period.tightened() for period in periods])
        found = paper_method(positive, tracker, alone=True)
        if (answer := _checked(found, positive, list(shares))) is None:
            if best is not None:
                return best
            status = found.status
            _narrow_the_crowded(periods, positive)
            continue
        assert answer.point is not None and found.relaxed is not None
        best = answer if best is None or answer.point.beats(best.point) else best
        costs = problem.objective_by_island(answer.point.x, answer.point.state).reshape(len(periods), -1).sum(axis=1)
        held_back = positive.periods_with(found.relaxed.multipliers > BINDS * positive.objective_scale)
        for period, cost, bound in zip(periods, costs.tolist(), held_back.tolist(), strict=True):
            period.learn(cost, bound)


def _checked(found: PaperAnswer, positive: PositiveProblem, shares: list[Shares]) -> SequenceAnswer | None:
    if found.point is None or found.relaxed is None or not found.holds:
        return None
    relaxed, point = positive.by_conductor(found.relaxed), positive.true.evaluate(found.point.x)
    if point is None:
        return None
    return SequenceAnswer(found.status, relaxed, point, positive=positive, flow=found.point.state, shares=shares)


def _narrow_the_crowded(periods: list["_Ranges"], positive: PositiveProblem) -> None:
    """AR-OPF does not say which period has no answer. The likely ones are those that idle devices do not satisfy."""
    model, controls = positive.model, positive.controls
    idle = model.load_flow(positive.fed(controls.power(controls.corner(0, 0))))
    crowded = [] if idle is None else positive.periods_with(model.limits.broken(model.excess(idle))).tolist()
    likely = [period for period, breaks in zip(periods, crowded, strict=False) if breaks and period.can_narrow]
    for period in likely or periods:
        period.narrow()


class _Ranges:
    """The search for one period's shares."""

    def __init__(self, controls: Controls, index: int, period: Decoupled) -> None:
        self.controls, self.period, self.ports = controls, period, len(period.node_of_port)
        period_of_device, self.port = np.divmod(controls.devices.port, self.ports)
        self.own: Mask = period_of_device == index
        self.free: Mask = self.own & controls.free_devices
        self.uneven: Mask = ~even_ports(period.parts)[self.port]
        self.shares, self.settled = Shares(), False
        self._widest_even = 1.0
        self._best: tuple[float, Shares] | None = None
        self._known: dict[Shares, Tightened | None] = {}

    @property
    def can_narrow(self) -> bool:
        return self.shares.uneven > 0 and bool((self.free & self.uneven).any())

    def narrow(self) -> None:
        """With less unbalance, the three-phase devices may have their widest ranges again."""
        if self.can_narrow:
            self.shares = Shares(_less(self.shares.uneven), self._widest_even)

    def learn(self, cost: float, held_back: bool) -> None:
        """Go on while a limit binds and the last step paid. Otherwise stay at the best shares."""
        if self._best is not None and cost >= self._best[0]:
            self.shares, self.settled = self._best[1], True
        elif not self.settled:
            self._best = cost, self.shares
            if held_back:
                self.narrow()

    def make_room(self, tracker: Tracker) -> bool:
        """Narrow the ranges until they have bounds, and the bounds leave something of every limit."""
        while not tracker.expired:
            if self.shares not in self._known:
                self._known = {self.shares: self._bounded(tracker)}
            before, found = self.shares, self._known[self.shares]
            if found is not None and found.tree is not None:
                return True
            too_wide = found is None and before.even > before.uneven
            if found is None and before.even > (useful := self._useful_even_share()):
                self.shares, self._widest_even = before._replace(even=useful), useful
            elif (too_wide or not self.can_narrow) and (self.free & ~self.uneven).any():
                self.shares = before._replace(even=_less(before.even))
            else:
                self.narrow()
            if self.shares == before:
                break
        return False

    def tightened(self) -> Tightened:
        found = self._known[self.shares]
        assert found is not None
        return found

    def narrowed(self, controls: Controls) -> Controls:
        share = controls.entries(np.where(self.own, np.where(self.uneven, *self.shares), 1))
        idle = self.controls.corner(0, 0)

        def towards_idle(end: Floats) -> Floats:
            # The scale stands in for an end that was written as a huge number, to mean no limit.
            return np.where(share < 1, idle + share * np.clip(end - idle, -controls.scale, controls.scale), end)

        return dataclasses.replace(controls, lower=towards_idle(controls.lower), upper=towards_idle(controls.upper))

    def _useful_even_share(self) -> float:
        size = self.controls.power_scale / self.period.parts.reach[self.port]
        return USEFUL_REACH / float(size[self.free & ~self.uneven].max(initial=USEFUL_REACH))

    def _bounded(self, tracker: Tracker) -> Tightened | None:
        ends = self.narrowed(self.controls).power_range
        least, most = (totals(self.port[self.own], power[self.own], self.ports) for power in ends)
        bounds = sequence_bounds(self.period.parts, self.period.gauges, least, most, tracker)
        return None if bounds is None else Tightened(self.period, bounds)


def _less(share: float) -> float:
    return STEP * share if STEP * share >= SMALLEST_SHARE else 0.0
