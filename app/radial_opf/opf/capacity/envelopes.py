"""Operating envelopes: a fair box of injections, every point of which holds the limits.

The box grows from a small one. Each watched limit is linearised at its worst point, and the room under those planes
is shared out. When that settles, every limit not proven safe is searched, and any found broken is watched too.
"""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.capacity.sharing import Fairness, Sharing
from radial_opf.opf.capacity.watch import Watch
from radial_opf.opf.capacity.worst_case import Box, OvershootError

AT_MOST, NO_LIMIT, COLLAPSE = -1, -2, -3
FIRST_SHARE = 0.01  # Of what the network can carry.
MOST_ROUNDS = 150
FIRST_CUT, MOST_CUTS = 1e-3, 30


@dataclass(frozen=True)
class Envelopes:
    """Rows for export and import. `limit` indexes `Limits`, or is `AT_MOST`, `NO_LIMIT` or `COLLAPSE`.

    Unless `tight`, the sharing did not settle and the box was shrunk until it was safe.
    """

    sizes: Floats
    limit: Indices
    tight: bool


def envelopes(box: Box, most: Floats, fairness: Fairness) -> Envelopes:
    """The box's own load flow must hold every limit."""
    watch = Watch(box)
    sharing = Sharing(watch, most, fairness)
    sizes = np.minimum(most, FIRST_SHARE * box.model.reach[box.ports] / len(box.ports))
    for _ in range(MOST_ROUNDS):
        box.tracker.advance()
        try:
            watch.add_extremes(sizes)
            safe = watch.press(sizes, from_below=fairness != "max_total")
            following = sharing.share_out(sizes)
            if not (safe and sharing.settled(sizes, following)):
                sizes = following
            elif not watch.add_broken(sizes):
                return Envelopes(sizes, _causes(sharing, sizes), tight=True)
            else:
                sharing.start_afresh(slower=False)
        except OvershootError as overshoot:
            sizes = watch.retreat(sizes, overshoot.point)
            sharing.start_afresh(slower=True)
    return Envelopes(_shrunk(watch, sizes), np.where(most > 0, NO_LIMIT, AT_MOST), tight=False)


def _causes(sharing: Sharing, sizes: Floats) -> Indices:
    watch = sharing.watch
    causes = np.concatenate([watch.probes.limit, np.full(len(watch.walls), COLLAPSE), [NO_LIMIT]])
    return np.where(sizes >= sharing.most, AT_MOST, causes[sharing.stopping_row(sizes)])


def _shrunk(watch: Watch, sizes: Floats) -> Floats:
    """Each cut is twice the last, up to a quarter of what is left."""
    for cut in np.minimum(FIRST_CUT * 2.0 ** np.arange(MOST_CUTS), 0.25):
        sizes = sizes * (1 - cut)
        try:
            if not watch.add_broken(sizes):
                return sizes
        except OvershootError:
            continue
    return np.zeros(sizes.shape)
