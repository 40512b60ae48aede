"""Operating envelopes: a fair box of injections, every point of which holds the limits.

Two steps alternate. Each watched limit is linearised at its worst point of the box, and the room under those planes
is shared out. When that settles, every limit not proven safe is searched, and any found broken is watched too.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from radial_opf.opf.arrays import Floats, Indices, Mask, join, select
from radial_opf.opf.capacity.fairness import Room, largest_total, level_out
from radial_opf.opf.capacity.worst_case import Box, CollapseError, Pressed, Probes
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Program

Fairness = Literal["proportional", "equal", "max_total"]
AT_MOST, NO_LIMIT = -1, -2
BACK_OFF = 2e-5
SETTLED = 2e-4
GROWTH = 4.0
NEAR, FAR = -0.02, -0.1  # In units of excess: where a limit starts to be watched, and where it is let go.
MOST_ADDED = 64
MOST_ROUNDS, OPEN_ROUNDS = 80, 15
RANDOM_CORNERS = 128


@dataclass(frozen=True)
class Envelopes:
    """Rows for export and import. `limit` indexes `Limits`, or is `AT_MOST` or `NO_LIMIT`.

    Unless `tight`, the sharing did not settle and the box was shrunk until it was safe.
    """

    sizes: Floats
    limit: Indices
    tight: bool


def envelopes(box: Box, most: Floats, fairness: Fairness) -> Envelopes:
    """The box's own load flow must hold every limit."""
    sharing = _Sharing(box, most, fairness)
    sizes, solvable = np.minimum(most, 0.01 * box.model.reach[box.ports] / len(box.ports)), np.zeros(most.shape)
    for _ in range(MOST_ROUNDS):
        try:
            sharing.watch_extremes(sizes)
            following, safe = sharing.share_out(sizes)
            settled = safe and sharing.settled(sizes, following)
            if settled and not sharing.watch_broken(sizes):
                return Envelopes(sizes, sharing.limiting(sizes), tight=True)
        except CollapseError:
            sizes = (sizes + solvable) / 2
            sharing.growth, sharing.leap = max(sharing.growth**0.5, 1.2), sharing.leap / 2
            continue
        solvable, sizes = sizes, sizes if settled else following
    return Envelopes(sharing.shrunk(solvable), np.where(most > 0, NO_LIMIT, AT_MOST), tight=False)


class _Sharing:
    def __init__(self, box: Box, most: Floats, fairness: Fairness) -> None:
        self.box, self.most, self.fairness = box, most, fairness
        self.watched = box.unpressed(box.first_probes(np.zeros(box.limits.size, dtype=bool)))
        self.shared = np.zeros(0, dtype=bool)
        self.worth = np.zeros(0)
        self.rounds = 0
        # How fast a size may grow past what is watched: by a factor, or from nothing to a leap.
        self.growth, self.leap = GROWTH, 0.1 * box.model.reach[box.ports]
        self.present = box.model.excess(box.state)
        # A limit that is already at its edge can be aimed no further in than it is.
        self.aim = np.maximum(-BACK_OFF, self.present)

    def watch_extremes(self, sizes: Floats) -> None:
        """Watch the limits that come closest when everyone exports, or everyone imports."""
        shares = np.array([[1.0], [-1.0]]) * np.ones(sizes.shape)
        seen = set(zip(self.watched.limit.tolist(), self._direction(self.watched), strict=True))
        for share, excess in zip(shares, self.box.excess_at(shares, sizes), strict=True):
            limit = np.flatnonzero(self.box.model.peaks(excess) & (excess > np.maximum(NEAR, self.present + 1e-9)))
            probes = Probes(limit[np.argsort(-excess[limit])], np.tile(share, (len(limit), 1)))
            keys = enumerate(zip(probes.limit.tolist(), self._direction(probes), strict=True))
            fresh = [place for place, key in keys if key not in seen]
            self._watch(select(probes, np.array(fresh[:MOST_ADDED], dtype=np.intp)))

    def watch_broken(self, sizes: Floats) -> bool:
        """Search the whole box, and say whether a limit was found broken."""
        box = self.box
        pressed = box.press(box.first_probes(box.doubtful(sizes)), sizes, keep_above=0)
        pressed = select(pressed, self._broken(pressed.limit, pressed.excess))
        corners = np.random.default_rng(self.rounds).choice([-1.0, 1.0], (RANDOM_CORNERS, len(box.ports)))
        excess = box.excess_at(corners, sizes)
        limit = np.flatnonzero(self._broken(np.arange(box.limits.size), excess.max(axis=0)))
        found = Probes(
            np.append(pressed.limit, limit), np.concatenate([pressed.share, corners[excess.argmax(axis=0)[limit]]])
        )
        self._watch(select(found, np.unique(found.limit, return_index=True)[1]))
        return len(found.limit) > 0

    def share_out(self, sizes: Floats) -> tuple[Floats, bool]:
        """The next sizes, and whether the watched limits hold at these."""
        self.rounds += 1
        self.box.tracker.advance()
        watched = self.box.press(Probes(self.watched.limit, self.watched.share), sizes)
        kept = (watched.excess > FAR) | (self.rounds > OPEN_ROUNDS)
        self.watched = watched = select(watched, kept)
        self.shared, self.worth = self.shared[kept], self.worth[kept]
        use = self._use()
        room = np.maximum(self.aim[watched.limit] - watched.excess + use @ sizes.ravel(), 0)
        most = np.minimum(self.most, np.maximum(self.growth * sizes, np.minimum(sizes.max() + 1e-9, self.leap)))
        linear = Room(use, room, self._local(), most.ravel())
        if self.fairness == "max_total":
            damping = min(1e-3 * 2 ** max(self.rounds - OPEN_ROUNDS / 2, 0), 10)
            curvature = partial(self._add_curvature, sizes.sum(axis=0))
            following, self.worth = largest_total(
                linear, sizes.ravel(), damping, curvature, self.box.tracker.remaining_s
            )
        else:
            unit = self.most.ravel() if self.fairness == "proportional" else np.ones(self.most.size)
            # Who shares a limit is judged afresh while the planes are rough, and then kept, so that it cannot cycle.
            following, self.shared = level_out(linear, unit, self.shared & (self.rounds > OPEN_ROUNDS))
        following = following.reshape(sizes.shape)
        if self.rounds > OPEN_ROUNDS and self.rounds % 2:
            following = (following + sizes) / 2
        return following, not self._broken(watched.limit, watched.excess).any()

    def settled(self, sizes: Floats, following: Floats) -> bool:
        change = float((np.abs(following - sizes) / (sizes + 1e-2 * sizes.max() + 1e-6)).max())
        if self.fairness == "max_total" and abs((following - sizes).sum()) < SETTLED / 10 * sizes.sum():
            change /= 50  # Sizes that trade for each other at par are only as still as the solver is exact.
        return change <= SETTLED and np.array_equal(following == self.most, sizes == self.most)

    def limiting(self, sizes: Floats) -> Indices:
        """For each size, the limit that it shares in and that would stop it first."""
        use = self._use()
        if self.fairness != "max_total":
            use = use * (self._local() | self.shared[:, None])
        spare = np.maximum(-self.watched.excess, BACK_OFF)[:, None]
        pressure = np.concatenate([use / spare, np.full((1, sizes.size), 1e-300)])
        limit = np.append(self.watched.limit, NO_LIMIT)[pressure.argmax(axis=0)].reshape(sizes.shape)
        return np.where(sizes >= self.most, AT_MOST, limit)

    def shrunk(self, sizes: Floats) -> Floats:
        for cut in 1e-3 * 2.0 ** np.arange(10):
            try:
                if not self.watch_broken(sizes * (1 - cut)):
                    return sizes * (1 - cut)
            except CollapseError:
                continue
        return np.zeros(sizes.shape)

    def _add_curvature(self, scale: Floats, program: Program, change: Affine) -> None:
        """Of the limits that bound last time. Without it the total, being nearly flat, swings between corners."""
        binding = np.flatnonzero(self.worth > 1e-6 * scale.sum())
        share, participant = self.watched.share[binding].ravel(), np.tile(np.arange(len(scale)), len(binding))
        moved = change[participant + len(scale) * (share < 0)] * share
        weights = self.worth[binding, None] * np.maximum(self.watched.bend[binding], 0)
        self.box.group.minimise_squared_flows(program, moved, weights, scale)

    def _broken(self, limit: Indices, excess: Floats) -> Mask:
        return excess > np.where(self.present > -BACK_OFF, self.box.limits.tolerance, 0)[limit]

    def _use(self) -> Floats:
        """The rise of each watched excess for each MW of each export limit, then of each import limit."""
        share, slope = self.watched.share, self.watched.slope
        return np.maximum(np.concatenate([slope * np.maximum(share, 0), slope * np.minimum(share, 0)], axis=1), 0)

    def _local(self) -> Mask:
        return np.tile(self.box.group.sharing(self.watched.limit), 2)

    def _watch(self, probes: Probes) -> None:
        self.watched = join([self.watched, self.box.unpressed(probes)], {})
        self.shared = np.append(self.shared, np.zeros(len(probes.limit), dtype=bool))
        self.worth = np.append(self.worth, np.zeros(len(probes.limit)))

    def _direction(self, probes: Probes | Pressed) -> list[bool]:
        """A current is watched once for each way that it can be pressed."""
        behind = self.box.group.sharing(probes.limit)
        return (((probes.share * behind).sum(axis=1) > 0) & self.box.limits.is_current[probes.limit]).tolist()
