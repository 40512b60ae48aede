"""For a box of injections, search for the point that presses hardest on each limit."""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, join, select
from radial_opf.opf.convex.program import Program
from radial_opf.opf.physics.model import NetworkModel, State
from radial_opf.tracker import Tracker

MOST_CLIMBS = 12
PATIENCE = 0.15
FLAT = 5e-7  # In units of excess: a climb that promises less is over.
FAR_INSIDE = -0.01


class CollapseError(Exception):
    """Some point of the box has no load flow."""


@dataclass(frozen=True)
class Probes:
    """Each row pairs a limit with a point of the box: 1 is a participant's full export, and -1 its full import."""

    limit: Indices
    share: Floats


@dataclass(frozen=True)
class Pressed:
    """Probes at their worst. `slope` is the rise of the excess for each further MW exported by each participant.

    `bend` is half the second derivative of the excess by each of the group's flows.
    """

    limit: Indices
    share: Floats
    excess: Floats
    slope: Floats
    bend: Floats


class Box:
    """`sizes` has a row of export limits and a row of import limits, with a column for each participant."""

    def __init__(self, model: NetworkModel, fed: Complexes, state: State, ports: Indices, tracker: Tracker) -> None:
        self.model, self.fed, self.state, self.ports, self.tracker = model, fed, state, ports, tracker
        self.limits, self.group = model.limits, model.group(ports)

    def doubtful(self, sizes: Floats) -> Mask:
        """The limits that the model cannot prove safe in the whole box."""
        least, most = self._fed(np.array([-sizes[1], sizes[0]]))
        return self.group.doubtful(least, most) & self.limits.movable

    def first_probes(self, chosen: Mask) -> Probes:
        """Everyone exporting and everyone importing. For a current, also those behind it against all the others."""
        limit = np.flatnonzero(chosen)
        rated = limit[self.limits.is_current[limit]]
        against = np.where(self.group.sharing(rated), 1, -1).astype(np.int8)
        mixed = np.abs(against.sum(axis=1)) < len(self.ports)
        alike = np.ones((len(limit), len(self.ports)), dtype=np.int8)
        shares = [alike, -alike, against[mixed], -against[mixed]]
        return Probes(np.concatenate([limit, limit, rated[mixed], rated[mixed]]), np.concatenate(shares))

    def excess_at(self, shares: Floats, sizes: Floats) -> Floats:
        """Every limit's excess at each of the points."""
        parts = self.model.batches(len(shares))
        return np.concatenate([self.model.excess(self._solve(_injections(shares[rows], sizes))) for rows in parts])

    def press(self, probes: Probes, sizes: Floats, keep_above: float = -np.inf) -> Pressed:
        """Climb from each probe's point to a local worst case of its limit."""
        parts = []
        for rows in self.model.batches(len(probes.limit)):
            self.tracker.check()
            pressed = self._climb(select(probes, rows), sizes)
            parts.append(select(pressed, pressed.excess > keep_above))
        return join(parts, {}) if parts else self.unpressed(probes)

    def unpressed(self, probes: Probes) -> Pressed:
        count = len(probes.limit)
        bend = np.zeros((count, self.group.directions))
        return Pressed(probes.limit, probes.share, np.zeros(count), np.zeros(probes.share.shape), bend)

    def _climb(self, probes: Probes, sizes: Floats) -> Pressed:
        """Head for the corner that the slopes point to. Where losses bend the excess down, its top lies inside."""
        limit, point = probes.limit, _injections(probes.share.astype(float), sizes)
        excess, slope, bend = self._measure(limit, point)
        rows, caution = np.arange(len(limit)), np.ones(len(limit))
        for climbs in range(MOST_CLIMBS):
            move = np.where(slope[rows] > 0, sizes[0], -sizes[1]) - point[rows]
            promise, droop = self._model(slope[rows], bend[rows], move)
            near = excess[rows] + 3 * promise > FAR_INSIDE
            curved = (promise > FLAT) & (excess[rows] + promise > FAR_INSIDE) & (droop > promise / 20)
            move *= np.clip(promise / np.maximum(2 * droop, 1e-100), 0, 1)[:, None]
            if curved.any():
                inner = rows[curved]
                move[curved] = self._top(point[inner], slope[inner], bend[inner], sizes, move[curved])
            move *= caution[rows, None]
            going = (np.subtract(*self._model(slope[rows], bend[rows], move)) > FLAT) & (near | (climbs < 2))
            rows, reached = rows[going], (point[rows] + move)[going]
            if not len(rows):
                break
            there = self._measure(limit[rows], reached)
            higher = there[0] > excess[rows]
            caution[rows] = np.where(higher, 1, caution[rows] / 3)
            for known, found in zip((point, excess, slope, bend), (reached, *there), strict=True):
                known[rows[higher]] = found[higher]
        # On a closed side of the box, the slope still says which side would be the worse.
        closed = np.where(slope > 0, sizes[0], sizes[1]) == 0
        extent = np.maximum(np.where(point > 0, sizes[0], sizes[1]), 1e-300)
        share = np.where(closed & (np.abs(point) < 1e-9), np.sign(slope), np.clip(point / extent, -1, 1))
        return Pressed(limit, share, excess, slope, bend)

    def _model(self, slope: Floats, bend: Floats, move: Floats) -> tuple[Floats, Floats]:
        """What the slopes promise for a move, and what the downward bend takes back."""
        return (slope * move).sum(axis=1), (np.maximum(-bend, 0) * self.group.flows(move) ** 2).sum(axis=1)

    def _top(self, point: Floats, slope: Floats, bend: Floats, sizes: Floats, otherwise: Floats) -> Floats:
        """The moves to the top of the concave models."""
        program, width = Program(), np.tile(sizes.sum(axis=0), len(point))
        move, free = program.variables(width, width > 0), width > 0
        low, high = (-sizes[1] - point).ravel(), (sizes[0] - point).ravel()
        program.between(low[free], move[free], high[free], width[free])
        program.minimise(move * -slope.ravel())
        self.group.minimise_squared_flows(program, move, np.maximum(-bend, 0), sizes.sum(axis=0))
        solution = program.solve(self.tracker.remaining_s)
        return (
            np.clip(move.value(solution.y), low, high).reshape(point.shape) if solution.status.has_point else otherwise
        )

    def _measure(self, limit: Indices, injections: Floats) -> tuple[Floats, Floats, Floats]:
        states = self._solve(injections)
        slope, bend = self.group.slopes(states, limit)
        slope[np.abs(slope) < 1e-10 * np.abs(slope).max(axis=1, keepdims=True)] = 0
        return self.model.excess(states)[np.arange(len(limit)), limit], slope, bend

    def _fed(self, injections: Floats) -> Complexes:
        fed = np.tile(self.fed, (len(injections), 1))
        np.add.at(fed.real.T, self.ports, injections.T)
        return fed

    def _solve(self, injections: Floats) -> State:
        states, converged = self.model.solve(self._fed(injections), self.state, PATIENCE)
        if not converged.all():
            raise CollapseError
        return states


def _injections(shares: Floats, sizes: Floats) -> Floats:
    return shares * np.where(shares > 0, sizes[0], sizes[1])
