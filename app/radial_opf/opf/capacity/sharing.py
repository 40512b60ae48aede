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
WIDENING = 1.3  # Less than a swing takes away, so that swings die out.


class Sharing:
    """Full steps converge fast where the planes are true. Where steps stop shrinking, it grows more careful.

    It then damps `max_total`. A size whose step undoes its last one gets a shorter reach, as in a bisection, and a
    limit that all feeders share is from then on not reconsidered.
    """

    def __init__(self, watch: Watch, most: Floats, fairness: Fairness) -> None:
        self.watch, self.box, self.most, self.fairness = watch, watch.box, most, fairness
        # How fast a size may grow past what is watched: by a factor, or from nothing to a leap.
        self._growth, self._leap = GROWTH, LEAP * self.box.model.reach[self.box.ports]
        self._damping, self._reach = LEAST_DAMPING, np.full(most.shape, np.inf)
        self._last_step = np.zeros(most.shape)
        self._shared: Indices = np.zeros(0, dtype=np.intp)
        self._worth: dict[int, float] = {}

    def share_out(self, sizes: Floats) -> Floats:
        ceiling = np.minimum(self.most, np.maximum(self._growth * sizes, np.minimum(sizes.max() + 1e-9, self._leap)))
        use, room = self.watch.planes(sizes)
        linear = Room(use, room, self.watch.local(), np.minimum(ceiling, sizes + self._reach).ravel())
        wanted, floor = self._shares(linear, sizes.ravel()), (sizes - self._reach).ravel()
        held = np.where(wanted < floor, floor, 0)
        if held.any() and (use @ held <= room).all():
            rest = Room(use, room - use @ held, linear.local, linear.most * (held == 0))
            wanted = held + self._shares(rest, sizes.ravel() * (held == 0))
        following = wanted.reshape(sizes.shape)
        self._take_care(sizes, following - sizes, bool(((following >= ceiling) & (ceiling < self.most)).any()))
        return following

    def start_afresh(self, slower: bool) -> None:
        """After a retreat, or a limit newly found, the earlier steps say nothing."""
        if slower:
            self._growth, self._leap = max(self._growth**0.5, SLOWEST_GROWTH), self._leap / 2
        self._damping, self._last_step = LEAST_DAMPING, np.zeros(self.most.shape)
        self._reach = np.full(self.most.shape, np.inf)

    def settled(self, sizes: Floats, following: Floats) -> bool:
        step = following - sizes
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

    def _shares(self, linear: Room, near: Floats) -> Floats:
        serial = self.watch.serial
        if self.fairness == "max_total":
            curvature = partial(self._add_curvature, near.reshape(self.most.shape).sum(axis=0))
            sizes, worth = largest_total(linear, near, self._damping, curvature, self.box.tracker.remaining_s)
            self._worth = dict(zip(serial.tolist(), worth.tolist(), strict=True))
            return sizes
        unit = self.most.ravel() if self.fairness == "proportional" else np.ones(self.most.size)
        sizes, shared = level_out(linear, unit, np.isin(serial, self._shared) & np.isfinite(self._reach).any())
        self._shared = serial[shared]
        return sizes

    def _take_care(self, sizes: Floats, step: Floats, still_growing: bool) -> None:
        last, self._last_step = self._last_step, step
        swings = (step * last < 0) & (np.abs(step) > np.maximum(CONTRACTION * np.abs(last), SETTLED * sizes))
        held_back = (step * last > 0) & (np.abs(step) >= 0.99 * self._reach)
        self._reach = np.where(swings, CONTRACTION * np.abs(step), self._reach * np.where(held_back, WIDENING, 1))
        if last.any() and not still_growing and np.abs(step).sum() > CONTRACTION * np.abs(last).sum():
            self._damping = min(2 * self._damping, MOST_DAMPING)

    def _add_curvature(self, scale: Floats, program: Program, change: Affine) -> None:
        """Of the limits that bound last time. Without it the total, being nearly flat, swings between corners."""
        probes = self.watch.probes
        worth = np.array([self._worth.get(serial, 0.0) for serial in self.watch.serial[: len(probes.limit)].tolist()])
        binding = np.flatnonzero(worth > 1e-6 * scale.sum())
        share, participant = probes.share[binding].ravel(), np.tile(np.arange(len(scale)), len(binding))
        moved = change[participant + len(scale) * (share < 0)] * share
        weights = worth[binding, None] * np.maximum(probes.bend[binding], 0)
        self.box.group.minimise_squared_flows(program, moved, weights, scale)
