"""A problem on the tree model, opened up: the paper's programs are written in that model's variables."""

from dataclasses import dataclass
from functools import cached_property

from radial_opf.opf.arrays import Complexes, Floats, Mask
from radial_opf.opf.physics.model import NetworkModel
from radial_opf.opf.physics.tree.auxiliary import FlowRange, flow_range_between
from radial_opf.opf.physics.tree.controlled import ControlledTree
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.limits import TreeLimits
from radial_opf.opf.physics.tree.model import TreeModel
from radial_opf.opf.physics.tree.objective import Objective
from radial_opf.opf.problem.controls import Controls
from radial_opf.opf.problem.problem import Problem


@dataclass(frozen=True)
class TreeProblem(Problem):
    model: TreeModel

    @property
    def grid(self) -> Grid:
        return self.model.grid

    @property
    def limits(self) -> TreeLimits:
        return self.model.limits

    @property
    def objective(self) -> Objective:
        return self.model.objective

    @property
    def flow_scale(self) -> Floats:
        assert isinstance(self.controlled, ControlledTree)
        return self.controlled.flow_scale

    def demand(self, power: Complexes) -> Complexes:
        return self.grid.demand - self.fed(power)

    @cached_property
    def flow_range(self) -> FlowRange:
        lowest, highest = self.controls.power_range
        return flow_range_between(self.grid, self.demand(highest), self.demand(lowest))

    @cached_property
    def losses_cost(self) -> Mask:
        """The lines where burning power raises the objective. Theorem I, part 2, needs that of all."""
        weights, grid = self.objective, self.grid
        roots = grid.forest.root_of
        least_price = weights.price[roots] - 2 * weights.price_squared[roots] * self.flow_scale[roots]
        return (least_price > 0) | (weights.per_f > 0) | grid.forest.is_root


def problem_on(model: NetworkModel, controls: Controls) -> Problem:
    """A `TreeProblem` wherever the paper applies."""
    return TreeProblem(model, controls) if isinstance(model, TreeModel) else Problem(model, controls)
