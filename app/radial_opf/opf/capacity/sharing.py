"""The next box: the room under the watched limits' planes, shared out by a rule of fairness."""

from functools import partial
from typing import Literal

import numpy as np

from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.capacity.fairness import Room, largest_total, level_out
from radial_opf.opf.capacity.watch import BACK_OFF, Watch
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Program

Fairness = Literal["proportional", "equal", "max_total"]
SETTLED = 2e-4  # Share of a size.
AT_PAR = 50  # Sizes that trade for each other at par are only as still as the solver is exact: this much less so.
GROWTH, SLOWEST_GROWTH = 4.0, 1.5
LEAP = 0.1  # Of what a port can carry.
CONTRACTION = 0.5
LEAST_DAMPING, MOST_DAMPING = 1e-3, 10.0
SHORTEST_STRIDE = 1 / 8


class Sharing:
    """Full steps converge fast where the planes are true. Where steps stop shrinking, it grows more careful.

    It then damps `max_total`. If a step also undoes the last one, it shortens its stride, and no longer reconsiders
    a limit that all feeders share.
    """

    def __init__(self, watch: Watch, most: Floats, fairness: Fairness) -> None:
        self.watch, self.box, self.most, self.fairness = watch, watch.box, most, fairness
        # How fast a size may grow past what is watched: by a factor, or from nothing to a leap.
        self._growth, self._leap = GROWTH, LEAP * self.box.model.reach[self.box.ports]
        self._damping, self._stride = LEAST_DAMPING, 1.0
        self._last_step = np.zeros(most.shape)
        self._shared: Indices = np.zeros(0, dtype=np.intp)
        self._worth: dict[int, float] = {}

    def share_out(self, sizes: Floats) -> Floats:
        watch, serial = self.watch, self.watch.serial
        most = np.minimum(self.most, np.maximum(self._growth * sizes, np.minimum(sizes.max() + 1e-9, self._leap)))
        linear = Room(*watch.planes(sizes), watch.local(), most.ravel())
        if self.fairness == "max_total":
            curvature = partial(self._add_curvature, sizes.sum(axis=0))
            wanted, worth = largest_total(linear, sizes.ravel(), self._damping, curvature, self.box.tracker.remaining_s)
            self._worth = dict(zip(serial.tolist(), worth.tolist(), strict=True))
        else:
            unit = self.most.ravel() if self.fairness == "proportional" else np.ones(self.most.size)
            wanted, shared = level_out(linear, unit, np.isin(serial, self._shared) & (self._stride < 1))
            self._shared = serial[shared]
        wanted = wanted.reshape(sizes.shape)
        self._take_care(wanted - sizes, still_growing=bool(((wanted >= most) & (most < self.most)).any()))
        close = np.abs(wanted - sizes) <= SETTLED * sizes
        return np.where(close | (self._stride == 1), wanted, sizes + self._stride * (wanted - sizes))

    def grow_slower(self) -> None:
        self._growth, self._leap = max(self._growth**0.5, SLOWEST_GROWTH), self._leap / 2
        self._last_step = np.zeros(self.most.shape)

    def settled(self, sizes: Floats, following: Floats) -> bool:
        step = (following - sizes) / self._stride
        change = float((np.abs(step) / (sizes + 1e-2 * sizes.max() + 1e-6)).max())
        if self.fairness == "max_total" and abs(step.sum()) < SETTLED / 10 * sizes.sum():
            change /= AT_PAR
        return change <= SETTLED and np.array_equal(following == self.most, sizes == self.most)

    def stopping_row(self, sizes: Floats) -> Indices:
        """For each size, the plane that it shares in and that would stop it first, or one past the last."""
        use, room = self.watch.planes(sizes)
        spare = np.maximum(room - use @ sizes.ravel(), 0)[:, None] + BACK_OFF
        if self.fairness != "max_total":
            use = use * (self.watch.local() | np.isin(self.watch.serial, self._shared)[:, None])
        return np.vstack([use / spare, np.full(sizes.size, 1e-300)]).argmax(axis=0).reshape(sizes.shape)

    def _take_care(self, step: Floats, still_growing: bool) -> None:
        last, self._last_step = self._last_step, step
        if still_growing or not last.any() or np.abs(step).sum() < CONTRACTION * np.abs(last).sum():
            return
        self._damping = min(2 * self._damping, MOST_DAMPING)
        if (step * last).sum() < -CONTRACTION * np.linalg.norm(step) * np.linalg.norm(last):
            self._stride = max(self._stride / 2, SHORTEST_STRIDE)

    def _add_curvature(self, scale: Floats, program: Program, change: Affine) -> None:
        """Of the limits that bound last time. Without it the total, being nearly flat, swings between corners."""
        probes = self.watch.probes
        worth = np.array([self._worth.get(serial, 0.0) for serial in self.watch.serial[: len(probes.limit)].tolist()])
        binding = np.flatnonzero(worth > 1e-6 * scale.sum())
        share, participant = probes.share[binding].ravel(), np.tile(np.arange(len(scale)), len(binding))
        moved = change[participant + len(scale) * (share < 0)] * share
        weights = worth[binding, None] * np.maximum(probes.bend[binding], 0)
        self.box.group.minimise_squared_flows(program, moved, weights, scale)
