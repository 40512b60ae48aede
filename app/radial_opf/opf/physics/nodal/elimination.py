"""Write the unknowns between controlled stations as linear functions of those at them."""

import numpy as np
from scipy.sparse import csgraph

from radial_opf.opf.arrays import Mask
from radial_opf.opf.physics.nodal.matrices import Matrix, factorised, matrix

NEGLIGIBLE = 1e-11
ILL_POSED = 1e5  # The unknowns come scaled, so an honest coefficient is near 1.


def expansion(jacobian: Matrix, kept: Mask) -> Matrix | None:
    """The matrix from the kept unknowns to all, by which the other equations hold. None where they settle nothing.

    The rest falls into regions that each touch a few kept unknowns, so one solve serves a column of every region.
    """
    own, rest = np.flatnonzero(kept), np.flatnonzero(~kept)
    if not len(rest):
        return matrix(own, own, np.ones(len(own)), jacobian.shape)
    rows = jacobian[rest]
    inner, border = rows[:, rest], rows[:, own].tocoo()
    count, region = csgraph.connected_components(inner, directed=False)
    pairs, pair = np.unique(region[border.row].astype(np.int64) * len(own) + border.col, return_inverse=True)
    pair_region, pair_column = np.divmod(pairs, len(own))
    rank = np.arange(len(pairs)) - np.searchsorted(pair_region, pair_region)
    column = np.zeros((count, rank.max(initial=0) + 1), dtype=np.intp)
    column[pair_region, rank] = pair_column
    right = np.zeros((len(rest), column.shape[1]), order="F")
    right[border.row, rank[pair]] = -border.data
    try:
        found = factorised(inner).solve(right)
    except RuntimeError:
        return None
    sizes = np.abs(found)
    if not sizes.max() < ILL_POSED:
        return None
    row, place = np.nonzero(sizes > NEGLIGIBLE)
    return matrix(
        np.concatenate([own, rest[row]]),
        np.concatenate([np.arange(len(own)), column[region[row], place]]),
        np.concatenate([np.ones(len(own)), found[row, place]]),
        (len(kept), len(own)),
    )
