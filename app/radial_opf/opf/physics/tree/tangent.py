"""The load flow equations (8), linearised at a load flow."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from radial_opf.opf.arrays import Floats, Indices, Mask
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Program, Rows, stack
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.load_flow import Flow


@dataclass(frozen=True)
class Change:
    """First-order changes of s, v and f, as expressions."""

    p: Affine
    q: Affine
    v: Affine
    f: Affine


class Tangent:
    def __init__(self, grid: Grid, flow: Flow) -> None:
        self.grid, self.flow = grid, flow
        self.v_up = flow.v[grid.forest.up]
        self.f_per_s = 2 * flow.s / self.v_up
        self.f_per_v = -flow.f / self.v_up
        # Leaves come first, so that eliminating in this order fills in nothing.
        self._place = 3 * np.arange(grid.size - 1, -1, -1)

    def change(self, p: Affine, q: Affine, v: Affine) -> Change:
        """The tangent plane of (8.c) gives f."""
        return Change(p, q, v, p * self.f_per_s.real + q * self.f_per_s.imag + v[self.grid.forest.up] * self.f_per_v)

    def residuals(self, change: Change, nodes: Indices) -> tuple[Affine, Affine, Affine]:
        """The balances (8.a), less the children's flows and the demand, and the voltage drop (8.b)."""
        grid, z, shunt = self.grid, self.grid.z[nodes], self.grid.shunt[nodes]
        p, q, v, f = change.p[nodes], change.q[nodes], change.v[nodes], change.f[nodes]
        v_up = change.v[grid.forest.up[nodes]] * ~grid.forest.is_root[nodes]
        return (
            p + f * -z.real + v * -shunt.real,
            q + f * -z.imag + v * -shunt.imag,
            v - v_up + p * (2 * z.real) + q * (2 * z.imag) + f * -grid.z_squared[nodes],
        )

    def end_change(self, change: Change, chosen: Indices) -> Affine:
        ends = self.grid.ends
        line, top, share = ends.line[chosen], ends.top[chosen], ends.share[chosen]
        signed = np.where(top, share, -share)
        series = change.p[line] * signed + change.q[line] * (1j * signed)
        return (
            series
            + change.f[line] * (share * self.grid.z[line] * ~top)
            + change.v[ends.node[chosen]] * ends.shunt[chosen]
        )

    def variables(self, program: Program, scale: Floats, kept: Mask) -> Change:
        """The change of state, with variables at the kept nodes alone.

        The kept nodes must include the roots, every node whose demand can change, and the forks between them. Any
        other node then depends only on the voltage of one kept node above it and the flow into one below it.
        """
        p, q, v = (program.variables(size, kept) for size in (scale, scale, np.full(len(scale), 0.1)))
        if kept.all():
            return self.change(p, q, v)
        forest, place = self.grid.forest, self._place
        above = forest.nearest_above(kept)
        kept_nodes = np.flatnonzero(kept)
        below = kept_nodes[np.searchsorted(kept_nodes, forest.nearest_above(forest.any_below(kept)))]
        units = np.zeros((3 * self.grid.size, 3))
        for kind in range(3):
            units[place[kept] + kind, kind] = 1
        response = self._factorise(kept).solve(units)
        response[np.abs(response) < 1e-14] = 0
        parts = (response[place + kind] for kind in range(3))
        return self.change(*(p[below] * part[:, 0] + q[below] * part[:, 1] + v[above] * part[:, 2] for part in parts))

    def _factorise(self, pinned: Mask) -> "sparse.linalg.SuperLU":
        """The Jacobian, with the equations of pinned nodes replaced by the identity."""
        forest, place, size = self.grid.forest, self._place, self.grid.size
        unknowns = [Affine([(place + kind, np.ones(size))], np.zeros(size)) for kind in range(3)]
        nodes, fixed = np.flatnonzero(~pinned), np.flatnonzero(pinned)
        children = forest.lines[~pinned[forest.up[forest.lines]]]
        rows = Rows()
        rows.reserve(3 * size)
        for kind, residual in enumerate(self.residuals(self.change(*unknowns), nodes)):
            rows.add(place[nodes] + kind, residual)
            rows.add(place[fixed] + kind, unknowns[kind][fixed])
            if kind < 2:
                rows.add(place[forest.up[children]] + kind, -unknowns[kind][children])
        return splu(stack([rows], 3 * size)[0], permc_spec="NATURAL", diag_pivot_thresh=0, panel_size=1, relax=1)
