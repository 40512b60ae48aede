"""An optimal power flow (9), and a choice of set-points judged by its load flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Mask, totals
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.limits import Limits
from radial_opf.opf.physics.tree.load_flow import Flow, load_flow
from radial_opf.opf.problem.controls import SMALLEST_SCALE, Controls


@dataclass(frozen=True)
class Objective:
    """The network's part of (9.a), as weights for each node. The devices carry their own costs.

    `price` and `price_squared` act on a root's import, and `deviation` on the square of its distance from 1 pu.
    """

    fixed: Floats
    price: Floats
    price_squared: Floats
    per_f: Floats
    per_v: Floats
    deviation: Floats

    def by_node(self, grid: Grid, flow: Flow) -> Floats:
        p = flow.s.real
        value = self.fixed + (self.price + self.price_squared * p) * p + self.per_f * flow.f + self.per_v * flow.v
        return value + self.deviation * (grid.gain * np.sqrt(flow.v) - 1) ** 2


@dataclass(frozen=True)
class Point:
    """Set-points with their converged load flow. Only one that `holds` may leave the service as an answer."""

    x: Floats
    flow: Flow
    objective: float
    excess: Floats
    holds: bool

    @property
    def violation(self) -> float:
        return float(np.maximum(self.excess, 0).sum())

    def beats(self, other: "Point | None", by: float = 0.0) -> bool:
        if other is None or self.holds != other.holds:
            return other is None or self.holds
        if self.holds:
            return self.objective < other.objective - by * abs(other.objective)
        return self.violation < other.violation * (1 - by)


@dataclass(frozen=True)
class Problem:
    grid: Grid
    controls: Controls
    objective: Objective

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.grid)

    def demand(self, power: Complexes) -> Complexes:
        return self.grid.demand - totals(self.controls.devices.node, power, self.grid.size)

    def evaluate(self, x: Floats, start: Flow | None = None) -> Point | None:
        """The one gate to an answer: None where the load flow does not converge."""
        controls, power = self.controls, self.controls.power(x)
        boost = totals(controls.boosted, controls.parts(x)[3], self.grid.size) if len(controls.boosted) else None
        flow = load_flow(self.grid, self.demand(power), start, boost)
        if flow is None:
            return None
        excess = self.limits.excess(flow)
        holds = not self.limits.broken(excess).any() and controls.keeps_coupling(x)
        return Point(x, flow, float(self.objective_by_node(x, flow).sum()), excess, holds)

    def objective_by_node(self, x: Floats, flow: Flow) -> Floats:
        devices = self.controls.devices
        device_costs = totals(devices.node, devices.cost(self.controls.power(x)), self.grid.size)
        return self.objective.by_node(self.grid, flow) + device_costs

    @cached_property
    def flow_scale(self) -> Floats:
        """Each line's largest likely flow. Flows span five orders of magnitude, so each is measured in its own."""
        grid, controls = self.grid, self.controls
        local = (
            np.abs(grid.demand) + np.abs(grid.shunt) + totals(controls.devices.node, controls.power_scale, grid.size)
        )
        return np.maximum(grid.forest.below(local), 100 * SMALLEST_SCALE)

    @cached_property
    def influence(self) -> Floats:
        """Each control's share of all the power in play, so that a small device is damped no more than a large one."""
        return np.minimum(self.controls.scale / self.flow_scale[self.grid.forest.roots].sum(), 1) * self.controls.free

    @cached_property
    def objective_scale(self) -> float:
        """About how far the objective can move."""
        weights, devices, flow = self.objective, self.controls.devices, self.flow_scale
        power = self.controls.power_scale
        network = np.abs(weights.price) @ flow + (weights.price_squared + 0.1 * np.abs(weights.per_f)) @ flow**2
        network += 0.1 * np.abs(weights.per_v).sum() + 1e-3 * weights.deviation.sum()
        own = (np.abs(devices.cost_p) + np.abs(devices.cost_q)) @ power
        own += (devices.cost_p_squared + devices.cost_q_squared) @ power**2
        own += np.abs(devices.segments.slope) @ power[devices.segments.device]
        return float(network + own) or 1.0

    @cached_property
    def losses_cost(self) -> Mask:
        """The lines where burning power raises the objective. Theorem I, part 2, needs that of all."""
        weights, grid = self.objective, self.grid
        roots = grid.forest.root_of
        least_price = weights.price[roots] - 2 * weights.price_squared[roots] * self.flow_scale[roots]
        return (least_price > 0) | (weights.per_f > 0) | grid.forest.is_root
