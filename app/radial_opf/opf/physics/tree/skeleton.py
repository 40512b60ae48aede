"""The tree that joins some nodes, on which losses give a quadratic model of how injections there interact."""

import numpy as np

from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Program
from radial_opf.opf.physics.tree.forest import Forest


class Skeleton:
    """Each edge stands for a chain of lines. Injections and edge weights have a row for each case."""

    def __init__(self, forest: Forest, nodes: Indices) -> None:
        marked = np.zeros(forest.size, dtype=bool)
        marked[nodes] = True
        kept = forest.with_forks(marked)
        number = np.cumsum(kept) - 1
        self.whole, self.kept, self.place = forest, np.flatnonzero(kept), number[nodes]
        self.forest = Forest(np.where(forest.is_root, -1, number[forest.nearest_above(kept)[forest.up]])[kept])

    def edges(self, by_line: Floats) -> Floats:
        path = self.whole.along(by_line)[:, self.kept]
        return path - path[:, self.forest.up]

    def flows(self, injections: Floats) -> Floats:
        at_nodes = np.zeros((len(injections), self.forest.size))
        np.add.at(at_nodes.T, self.place, injections.T)
        return self.forest.below(at_nodes)

    def minimise_squared_flows(self, program: Program, injections: Affine, weights: Floats, scale: Floats) -> None:
        """`injections` holds the cases end to end, and `scale` the size of each node's injection."""
        cases, forest = len(weights), self.forest
        first = forest.size * np.arange(cases)[:, None]
        size = np.tile(np.maximum(self.flows(scale[None])[0], 1e-9), cases)
        flows, at = program.variables(size), (first + self.place).ravel()
        children, parents = (first + forest.lines).ravel(), (first + forest.up[forest.lines]).ravel()
        program.equal_zero(flows / size, (parents, flows[children] / -size[parents]), (at, injections / -size[at]))
        program.minimise_squares(weights.ravel(), flows)
