"""Where more losses lower the objective it is concave, and has an optimum in many a corner. Find ones worth a try."""

from collections.abc import Iterator

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.adjoint import Sensitivity
from radial_opf.opf.arrays import Floats, squared
from radial_opf.opf.problem import Problem
from radial_opf.opf.refinement import Refined
from radial_opf.opf.step import lagrangian_sensitivity

JUMPS = ((0, 1), (0, -1), (1, 0), (-1, 0), (-1, 1), (-1, -1))


def may_have_others(problem: Problem, found: Refined) -> bool:
    """With a positive price on import, or losses or current as the objective, losses pay too little to matter."""
    weights, controls = problem.objective, problem.controls
    wants_output = not weights.price.any() and (controls.devices.cost_p < 0).any()
    if not controls.free.any() or not ((weights.price < 0).any() or wants_output or weights.deviation.any()):
        return False
    at_stake = np.maximum(-_marginal(problem, found).f, 0) @ problem.flow_scale**2
    return bool(at_stake > _noticeable(problem, found))


def jumps(problem: Problem, found: Refined) -> Iterator[Floats]:
    """Set-points with one device sent across its range, where the losses that it adds outweigh the slope against it."""
    controls, grid, x = problem.controls, problem.grid, found.point.x
    devices, marginal, power = controls.devices, _marginal(problem, found), controls.power(x)
    curvature = grid.forest.along(marginal.f / found.point.flow.v[grid.forest.up])[devices.node]
    targets, gains = [], []
    for active, reactive in JUMPS:
        target = controls.tidy(np.where(controls.coupled, x, x + 2 * controls.direction(active, reactive)))
        moved = controls.power(target)
        change = devices.cost(moved) - devices.cost(power) + curvature * squared(moved - power)
        targets.append(target)
        gains.append((marginal.demand[devices.node].conj() * (moved - power)).real - change)
    best, gain = np.argmax(gains, axis=0), np.max(gains, axis=0)
    for device in np.argsort(-gain)[: np.count_nonzero(gain > _noticeable(problem, found))]:
        yield np.where(np.arange(len(x)) % devices.count == device, targets[best[device]], x)


def mirrored(problem: Problem, found: Refined) -> Floats:
    """Reactive power that circulates between devices burns about as much either way round."""
    x = found.point.x.copy()
    problem.controls.parts(x)[1][:] *= -1
    return x


def _marginal(problem: Problem, found: Refined) -> Sensitivity:
    return lagrangian_sensitivity(problem, found.point.flow, 1.0, found.multipliers, 1e-6)


def _noticeable(problem: Problem, found: Refined) -> float:
    return tolerances.NEARLY_SETTLED * max(abs(found.point.objective), 1e-2 * problem.objective_scale)
