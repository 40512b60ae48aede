"""For a box of injections, search for the point that presses hardest on each limit."""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.adjoint import Slopes, loading_slopes, sensitivity
from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, join, select
from radial_opf.opf.auxiliary import flow_range_between
from radial_opf.opf.grid import Grid
from radial_opf.opf.limits import Limits
from radial_opf.opf.load_flow import Flow, algorithm_1, batches, end_powers
from radial_opf.opf.screening import may_bind
from radial_opf.tracker import Tracker

MOST_CLIMBS = 12
MOST_SWEEPS = 300
FLAT = 2e-6  # In units of excess: a climb that promises less is over.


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

    `excess` includes what a further climb still promises, which for a concave excess makes it an upper bound.
    """

    limit: Indices
    share: Floats
    excess: Floats
    slope: Floats


class Box:
    """`sizes` has a row of export limits and a row of import limits, with a column for each participant."""

    def __init__(self, grid: Grid, demand: Complexes, flow: Flow, nodes: Indices, tracker: Tracker) -> None:
        self.grid, self.demand, self.flow, self.nodes, self.tracker = grid, demand, flow, nodes, tracker
        self.limits = Limits(grid)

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
        nothing = np.zeros((0, len(self.nodes)))
        return join(parts, {}) if parts else Pressed(probes.limit, nothing, np.zeros(0), nothing)

    def _climb(self, probes: Probes, sizes: Floats) -> Pressed:
        """Frank-Wolfe: head for the corner that the slopes point to, and stop short where the excess bends down."""
        limit, share = probes.limit, probes.share.astype(float)
        point = _injections(share, sizes)
        excess, slope = self._measure(limit, point)
        for climbs in range(MOST_CLIMBS + 1):
            corner = np.where(slope > 0, sizes[0], -sizes[1])
            promise = (slope * (corner - point)).sum(axis=1)
            # A point that stays far inside even by the promise cannot come to matter.
            rows = np.flatnonzero((promise > FLAT) & ((climbs < 2) | (excess + 3 * promise > -0.01)))
            if not len(rows) or climbs == MOST_CLIMBS:
                break
            reached, slope_there = self._measure(limit[rows], corner[rows])
            bend = excess[rows] + promise[rows] - reached
            short = bend > promise[rows] / 2
            inner = rows[short]
            corner[inner] = point[inner] + (promise[inner] / (2 * bend[short]))[:, None] * (corner - point)[inner]
            point[rows], excess[rows], slope[rows] = corner[rows], reached, slope_there
            if len(inner):
                excess[inner], slope[inner] = self._measure(limit[inner], point[inner])
        extent = np.where(point > 0, sizes[0], sizes[1])
        # At a corner that is a closed side of the box, the slope still says which side would be the worse.
        share = np.where(point != 0, point / np.maximum(extent, 1e-300), np.sign(slope) * (corner == 0))
        return Pressed(limit, share, excess + promise, slope)

    def _measure(self, limit: Indices, injections: Floats) -> tuple[Floats, Floats]:
        grid, limits, flow = self.grid, self.limits, self._solve(injections)
        case, shape = np.arange(len(limit)), flow.v.shape
        slopes = Slopes(np.zeros(shape, dtype=complex), np.zeros(shape), np.zeros(shape))
        voltage, rated = case[limit < 2 * grid.size], case[limit >= 2 * grid.size]
        slopes.v[voltage, limit[voltage] % grid.size] = np.append(-limits.low_slope, limits.high_slope)[limit[voltage]]
        end = limit[rated] - 2 * grid.size
        line, node = grid.ends.line[end], grid.ends.node[end]
        own = loading_slopes(grid, end, end_powers(grid, flow)[rated, end], flow.v[rated, node])
        slopes.s[rated, line], slopes.f[rated, line], slopes.v[rated, node] = own.s, own.f, own.v
        slope = -sensitivity(grid, flow, slopes, accuracy=1e-6).demand.real[:, self.nodes]
        slope[np.abs(slope) < 1e-10 * np.abs(slope).max(axis=1, keepdims=True)] = 0
        return limits.excess(flow)[case, limit], slope

    def _demands(self, injections: Floats) -> Complexes:
        demands = np.tile(self.demand, (len(injections), 1))
        np.subtract.at(demands.real, (slice(None), self.nodes), injections)
        return demands

    def _solve(self, injections: Floats) -> Flow:
        flow, converged = algorithm_1(self.grid, self._demands(injections), self.flow, most_sweeps=MOST_SWEEPS)
        if not converged.all():
            raise CollapseError
        return flow


def _injections(shares: Floats, sizes: Floats) -> Floats:
    return shares * np.where(shares > 0, sizes[0], sizes[1])
