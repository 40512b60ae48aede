"""For a box of injections, search for the point that presses hardest on each limit."""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, join, select
from radial_opf.opf.convex.program import Program
from radial_opf.opf.paper.auxiliary import flow_range_between
from radial_opf.opf.paper.screening import may_bind
from radial_opf.opf.physics.tree.adjoint import Slopes, loading_slopes, sensitivity
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.limits import Limits
from radial_opf.opf.physics.tree.load_flow import Flow, algorithm_1, batches, end_powers
from radial_opf.opf.physics.tree.skeleton import Skeleton
from radial_opf.tracker import Tracker

MOST_CLIMBS = 12
MOST_SWEEPS = 300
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

    `bend` is half the second derivative of the excess by the flow in each edge of the box's skeleton.
    """

    limit: Indices
    share: Floats
    excess: Floats
    slope: Floats
    bend: Floats


class Box:
    """`sizes` has a row of export limits and a row of import limits, with a column for each participant."""

    def __init__(self, grid: Grid, demand: Complexes, flow: Flow, nodes: Indices, tracker: Tracker) -> None:
        self.grid, self.demand, self.flow, self.nodes, self.tracker = grid, demand, flow, nodes, tracker
        self.limits, self.skeleton = Limits(grid), Skeleton(grid.forest, nodes)

    def doubtful(self, sizes: Floats) -> Mask:
        """The limits that the bounds of Lemma I do not already prove safe in the whole box."""
        least, most = self._demands(np.array([sizes[0], -sizes[1]]))
        return may_bind(self.limits, flow_range_between(self.grid, least, most)) & self.limits.movable

    def first_probes(self, chosen: Mask) -> Probes:
        """Everyone exporting and everyone importing. For a current, also those behind it against all the others."""
        limit = np.flatnonzero(chosen)
        rated = limit[limit >= 2 * self.grid.size]
        line = self.grid.ends.line[rated - 2 * self.grid.size]
        against = np.where(self.grid.forest.contains(line[:, None], self.nodes), 1, -1).astype(np.int8)
        mixed = np.abs(against.sum(axis=1)) < len(self.nodes)
        alike = np.ones((len(limit), len(self.nodes)), dtype=np.int8)
        shares = [alike, -alike, against[mixed], -against[mixed]]
        return Probes(np.concatenate([limit, limit, rated[mixed], rated[mixed]]), np.concatenate(shares))

    def excess_at(self, shares: Floats, sizes: Floats) -> Floats:
        """Every limit's excess at each of the points."""
        parts = batches(self.grid, len(shares))
        return np.concatenate([self.limits.excess(self._solve(_injections(shares[rows], sizes))) for rows in parts])

    def press(self, probes: Probes, sizes: Floats, keep_above: float = -np.inf) -> Pressed:
        """Climb from each probe's point to a local worst case of its limit."""
        parts = []
        for rows in batches(self.grid, len(probes.limit)):
            self.tracker.check()
            pressed = self._climb(select(probes, rows), sizes)
            parts.append(select(pressed, pressed.excess > keep_above))
        return join(parts, {}) if parts else self.unpressed(probes)

    def unpressed(self, probes: Probes) -> Pressed:
        count = len(probes.limit)
        bend = np.zeros((count, self.skeleton.forest.size))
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
        return (slope * move).sum(axis=1), (np.maximum(-bend, 0) * self.skeleton.flows(move) ** 2).sum(axis=1)

    def _top(self, point: Floats, slope: Floats, bend: Floats, sizes: Floats, otherwise: Floats) -> Floats:
        """The moves to the top of the concave models."""
        program, width = Program(), np.tile(sizes.sum(axis=0), len(point))
        move, free = program.variables(width, width > 0), width > 0
        low, high = (-sizes[1] - point).ravel(), (sizes[0] - point).ravel()
        program.between(low[free], move[free], high[free], width[free])
        program.minimise(move * -slope.ravel())
        self.skeleton.minimise_squared_flows(program, move, np.maximum(-bend, 0), sizes.sum(axis=0))
        solution = program.solve(self.tracker.remaining_s)
        return (
            np.clip(move.value(solution.y), low, high).reshape(point.shape) if solution.status.has_point else otherwise
        )

    def _measure(self, limit: Indices, injections: Floats) -> tuple[Floats, Floats, Floats]:
        grid, limits, flow = self.grid, self.limits, self._solve(injections)
        case, shape = np.arange(len(limit)), flow.v.shape
        slopes = Slopes(np.zeros(shape, dtype=complex), np.zeros(shape), np.zeros(shape))
        voltage, rated = case[limit < 2 * grid.size], case[limit >= 2 * grid.size]
        slopes.v[voltage, limit[voltage] % grid.size] = np.append(-limits.low_slope, limits.high_slope)[limit[voltage]]
        end = limit[rated] - 2 * grid.size
        line, node = grid.ends.line[end], grid.ends.node[end]
        own = loading_slopes(grid, end, end_powers(grid, flow)[rated, end], flow.v[rated, node])
        slopes.s[rated, line], slopes.f[rated, line], slopes.v[rated, node] = own.s, own.f, own.v
        found = sensitivity(grid, flow, slopes, accuracy=1e-6)
        slope = -found.demand.real[:, self.nodes]
        slope[np.abs(slope) < 1e-10 * np.abs(slope).max(axis=1, keepdims=True)] = 0
        return limits.excess(flow)[case, limit], slope, self.skeleton.edges(found.f / flow.v[:, grid.forest.up])

    def _demands(self, injections: Floats) -> Complexes:
        demands = np.tile(self.demand, (len(injections), 1))
        np.subtract.at(demands.real.T, self.nodes, injections.T)
        return demands

    def _solve(self, injections: Floats) -> Flow:
        flow, converged = algorithm_1(self.grid, self._demands(injections), self.flow, most_sweeps=MOST_SWEEPS)
        if not converged.all():
            raise CollapseError
        return flow


def _injections(shares: Floats, sizes: Floats) -> Floats:
    return shares * np.where(shares > 0, sizes[0], sizes[1])
