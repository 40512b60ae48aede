"""Where more losses lower the objective it is concave, and has an optimum in many a corner. Find ones worth a try."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, squared
from radial_opf.opf.dispatch.refinement import Refined
from radial_opf.opf.dispatch.step import lagrangian_sensitivity
from radial_opf.opf.physics.tree.adjoint import Sensitivity
from radial_opf.opf.problem.problem import Problem

JUMPS = ((0, 1), (0, -1), (1, 0), (-1, 0), (-1, 1), (-1, -1))


def concave_part(problem: Problem, found: Refined) -> Problem | None:
    """The problem with only those trees left free where losses pay, each on its own. None if there are none.

    With a positive price on import, or losses or current as the objective, they pay too little to matter.
    """
    weights, controls, forest = problem.objective, problem.controls, problem.grid.forest
    wants_output = not weights.price.any() and (controls.devices.cost_p < 0).any()
    rewarded = (weights.price[forest.root_of] < 0) | wants_output | weights.deviation.any()
    if not rewarded.any():
        return None
    at_stake = forest.below(np.maximum(-_marginal(problem, found).f, 0) * problem.flow_scale**2)[forest.root_of]
    loose = np.tile((rewarded & (at_stake > _noticeable(problem, found)))[controls.devices.node], 3)
    part = dataclasses.replace(problem, controls=controls.uncoupled(found.point.x).pinned(~loose, found.point.x))
    return part if part.controls.free.any() else None


def best_of_each_tree(problem: Problem, first: Refined, second: Refined) -> Refined:
    """Trees do not interact, so each can take its set-points from whichever is better for it."""
    grid, limits = problem.grid, problem.limits
    before, after = (problem.objective_by_node(found.point.x, found.point.flow) for found in (first, second))
    broken = np.isin(grid.forest.root_of, grid.forest.root_of[limits.node[limits.broken(second.point.excess)]])
    taken = (grid.forest.below(before - after)[grid.forest.root_of] > _noticeable(problem, first) / 5) & ~broken
    kept = dataclasses.replace(first, rounds=first.rounds + second.rounds)
    if not taken.any():
        return kept
    point = problem.evaluate(np.where(np.tile(taken[problem.controls.devices.node], 3), second.point.x, first.point.x))
    multipliers = np.where(taken[limits.node], second.multipliers, first.multipliers)
    return kept if point is None or not point.holds else dataclasses.replace(kept, point=point, multipliers=multipliers)


def jumps(problem: Problem, found: Refined) -> Iterator[Floats]:
    """Set-points with a device of each tree sent across its range, where the losses that it adds outweigh its slope."""
    controls, grid, x = problem.controls, problem.grid, found.point.x
    devices, marginal, power = controls.devices, _marginal(problem, found), controls.power(x)
    curvature = grid.forest.along(marginal.f / found.point.flow.v[grid.forest.up])[devices.node]
    targets, gains = [], []
    for active, reactive in JUMPS:
        target = controls.tidy(x + 2 * controls.direction(active, reactive))
        moved = controls.power(target)
        change = devices.cost(moved) - devices.cost(power) + curvature * squared(moved - power)
        targets.append(target)
        gains.append((marginal.demand[devices.node].conj() * (moved - power)).real - change)
    best, gain = np.argmax(gains, axis=0), np.max(gains, axis=0)
    target = np.array(targets)[np.tile(best, 3), np.arange(len(x))]
    waiting = np.argsort(-gain)[: np.count_nonzero(gain > _noticeable(problem, found))]
    while len(waiting):
        leaders = np.unique(grid.forest.root_of[devices.node[waiting]], return_index=True)[1]
        yield np.where(np.isin(np.arange(len(x)) % devices.count, waiting[leaders]), target, x)
        waiting = np.delete(waiting, leaders)


def mirrored(problem: Problem, found: Refined) -> Floats:
    """Reactive power that circulates between devices burns about as much either way round."""
    x = found.point.x.copy()
    problem.controls.parts(x)[1][:] *= -1
    return x


def _marginal(problem: Problem, found: Refined) -> Sensitivity:
    return lagrangian_sensitivity(problem, found.point.flow, 1.0, found.multipliers, 1e-6)


def _noticeable(problem: Problem, found: Refined) -> float:
    size = max(abs(found.point.objective), 1e-2 * problem.objective_scale)
    return tolerances.NEARLY_SETTLED * size / len(problem.grid.forest.roots)
