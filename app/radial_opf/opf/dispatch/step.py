"""One round of refinement: the convex model of the problem at a load flow."""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Floats, Mask, totals
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Block, Program
from radial_opf.opf.physics.tree.adjoint import Sensitivity, Slopes, loading_slopes, sensitivity
from radial_opf.opf.physics.tree.load_flow import Flow, end_powers
from radial_opf.opf.physics.tree.tangent import Change, Tangent
from radial_opf.opf.problem.problem import Point, Problem

LEAST_CURVATURE = 3e-3  # Of the highest price.
WORTH_ELIMINATING = 150  # Nodes. With fewer, the extra factorisation costs more than it saves.


@dataclass(frozen=True)
class Weights:
    """Of the objective, of each unit by which a limit is broken, and of the squared length of the step.

    An infinite penalty makes the limits hard.
    """

    objective: float
    penalty: float
    damping: float


@dataclass(frozen=True)
class Step:
    """The model's optimum, and what it predicts there. `objective` is the weighted one, curvature included."""

    x: Floats
    objective: float
    excess: Floats
    multipliers: Floats


def kept_nodes(problem: Problem) -> Mask:
    """The nodes that need variables: roots, controlled nodes, and the forks between them."""
    forest, controls = problem.grid.forest, problem.controls
    controlled = np.zeros(forest.size, dtype=bool)
    controlled[controls.devices.node[controls.free_devices]] = controlled[controls.boosted] = True
    kept = forest.with_forks(controlled)
    return kept if np.count_nonzero(~kept) >= WORTH_ELIMINATING else np.ones_like(kept)


def lagrangian_sensitivity(
    problem: Problem, flow: Flow, weight: float, multipliers: Floats, accuracy: float
) -> Sensitivity:
    """With the optimum's multipliers and a weight of 1, its `demand` holds the marginal prices."""
    grid, limits = problem.grid, problem.limits
    per_p, per_v = _objective_slopes(problem, flow)
    low, high, current = limits.split(multipliers)
    rated = np.flatnonzero(current)
    line, node, worth = grid.ends.line[rated], grid.ends.node[rated], current[rated]
    ends = loading_slopes(grid, rated, end_powers(grid, flow)[rated], flow.v[node])
    slopes = Slopes(
        s=weight * per_p + totals(line, worth * ends.s, grid.size),
        v=weight * per_v + high * limits.high_slope - low * limits.low_slope + totals(node, worth * ends.v, grid.size),
        f=weight * problem.objective.per_f + totals(line, worth * ends.f, grid.size),
    )
    return sensitivity(grid, flow, slopes, accuracy)


def solve_step(
    problem: Problem,
    point: Point,
    kept: Mask,
    working: Mask,
    multipliers: Floats,
    weights: Weights,
    time_limit_s: float,
) -> Step | None:
    """Only the limits in `working` are imposed, and each may be broken at a price. None if the solver fails."""
    controls, program, tangent = problem.controls, Program(), Tangent(problem.grid, point.flow)
    x = controls.variables(program, point.x)
    move = x - point.x
    change = tangent.variables(program, problem.flow_scale, kept)
    _follow_the_load_flow(problem, program, tangent, change, move, kept)
    controls.minimise_cost(program, x, weights.objective)
    _minimise_network_objective(problem, program, point.flow, change, weights.objective)
    _add_curvature_of_losses(
        program, tangent, change, lagrangian_sensitivity(problem, point.flow, weights.objective, multipliers, 1e-3)
    )
    program.minimise_squares(weights.damping * problem.influence, move / controls.scale)
    elastic, count = np.isfinite(weights.penalty), np.count_nonzero(working)
    slack = program.variables(np.ones(count)) if elastic else Affine([], np.zeros(count))
    if elastic:
        program.at_least_zero(slack)
        program.minimise(slack * weights.penalty)
    blocks = _hold_limits(problem, program, point, tangent, change, working, slack)

    solution = program.solve(time_limit_s)
    if elastic and not solution.status.has_point:
        solution = program.solve(time_limit_s, careful=True)
    if not solution.status.has_point:
        return None
    y, flow = solution.y, point.flow
    s = flow.s + change.p.value(y) + 1j * change.q.value(y)
    excess = problem.limits.excess(Flow(s, np.maximum(flow.v + change.v.value(y), 1e-3), flow.f + change.f.value(y)))
    found = np.zeros(len(working))
    found[working] = np.concatenate([solution.dual(block) for block in blocks])
    excess[working] = slack.value(y) - problem.limits.back_off[working]
    objective = solution.objective - (weights.penalty * slack.value(y).sum() if elastic else 0)
    return Step(controls.tidy(x.value(y)), objective, excess, np.minimum(found, weights.penalty))


def _follow_the_load_flow(
    problem: Problem, program: Program, tangent: Tangent, change: Change, move: Affine, kept: Mask
) -> None:
    forest, controls, scale = problem.grid.forest, problem.controls, problem.flow_scale
    nodes, equation = np.flatnonzero(kept), np.cumsum(kept) - 1
    children = forest.lines[kept[forest.up[forest.lines]]]
    parents, at = forest.up[children], controls.devices.node[controls.free_devices]
    fed = controls.power(move)[controls.free_devices] / scale[at]
    active, reactive, drop = tangent.residuals(change, nodes)
    for own, flow, injected in ((active, change.p, fed.real), (reactive, change.q, fed.imag)):
        onward = (equation[parents], flow[children] / -scale[parents])
        program.equal_zero(own / scale[nodes], onward, (equation[at], injected))
    program.equal_zero(drop * 10, (equation[controls.boosted], controls.parts(move)[3] * -10))


def _objective_slopes(problem: Problem, flow: Flow) -> tuple[Floats, Floats]:
    objective, gain = problem.objective, problem.grid.gain
    per_p = objective.price + 2 * objective.price_squared * flow.s.real
    return per_p, objective.per_v + objective.deviation * gain * (gain - 1 / np.sqrt(flow.v))


def _minimise_network_objective(problem: Problem, program: Program, flow: Flow, change: Change, weight: float) -> None:
    objective, (per_p, per_v) = problem.objective, _objective_slopes(problem, flow)
    now = objective.by_node(problem.grid, flow)
    program.minimise(Affine([], weight * now))
    for part, slope in ((change.p, per_p), (change.v, per_v), (change.f, objective.per_f)):
        if slope.any():
            program.minimise(part * (weight * slope))
    program.minimise_squares(weight * objective.price_squared, change.p)
    program.minimise_squares(weight * objective.deviation * problem.grid.gain / (4 * flow.v**1.5), change.v)


def _add_curvature_of_losses(program: Program, tangent: Tangent, change: Change, cost: Sensitivity) -> None:
    """What the tangent plane of f misses, at what f costs.

    Behind a binding limit losses cost nothing, or even pay. A small cost is kept there, which makes the model convex
    and keeps its steps from wandering where the objective is flat.
    """
    least = LEAST_CURVATURE * np.abs(cost.demand).max() * np.abs(tangent.grid.z)
    weight = np.maximum(cost.f, least) / tangent.v_up
    v_up, ratio = change.v[tangent.grid.forest.up], tangent.flow.s / tangent.v_up
    program.minimise_squares(weight, change.p + v_up * -ratio.real)
    program.minimise_squares(weight, change.q + v_up * -ratio.imag)


def _hold_limits(
    problem: Problem, program: Program, point: Point, tangent: Tangent, change: Change, working: Mask, slack: Affine
) -> list[Block]:
    limits, ends = problem.limits, problem.grid.ends
    low, high, rated = (np.flatnonzero(part) for part in limits.split(working))
    allowed = slack - limits.back_off[working]
    voltages = len(low) + len(high)
    slopes = np.concatenate([-limits.low_slope[low], limits.high_slope[high]])
    excess = change.v[np.concatenate([low, high])] * slopes + point.excess[working][:voltages]
    voltage_block = program.at_least_zero(allowed[:voltages] - excess)

    v = point.flow.v[ends.node[rated]]
    per_rating = 1 / (ends.rating[rated] * np.sqrt(v))
    power = (tangent.end_change(change, rated) + end_powers(problem.grid, point.flow)[rated]) * per_rating
    loading = np.maximum(limits.split(point.excess)[2][rated] + 1, 1)
    radius = allowed[voltages:] + change.v[ends.node[rated]] * (loading / (2 * v)) + 1
    cones = program.norm_at_most(radius, power.real, power.imag)
    return [voltage_block, Block(cones.group, cones.rows[:, 0])]
