"""What can be proven of a problem. R-OPF contains every load flow of a tree, and says nothing of another model."""

import numpy as np

from radial_opf.opf.arrays import Floats
from radial_opf.opf.convex.program import Status
from radial_opf.opf.paper.cone_program import solve_r_opf
from radial_opf.opf.paper.tree_problem import TreeProblem
from radial_opf.opf.problem.problem import Problem
from radial_opf.tracker import Tracker


def lower_bound(problem: Problem, tracker: Tracker) -> float | None:
    """No set-points that hold the limits have a lower objective. Infinite where there are none."""
    if problem.model.broken_at_a_source:
        return np.inf
    if not isinstance(problem, TreeProblem) or tracker.expired:
        return None
    status, relaxed = solve_r_opf(problem, np.zeros(problem.limits.size), tracker.remaining_s)
    if status is Status.INFEASIBLE:
        return np.inf
    if relaxed is None:
        return None
    # A solve of reduced accuracy is trusted only as far as Clarabel's reduced tolerance on the gap.
    doubt = 0.0 if status is Status.SOLVED else 5e-5 * problem.objective_scale
    return min(relaxed.bound, relaxed.objective) - doubt


def proves_infeasible(problem: Problem, tracker: Tracker) -> tuple[bool, Floats | None]:
    """Whether no set-points can hold. Otherwise, the relaxation's set-points if it has any."""
    if problem.model.broken_at_a_source:
        return True, None
    if not problem.controls.free.any() and (only := problem.evaluate(problem.controls.lower)) is not None:
        return not only.holds, None
    if not isinstance(problem, TreeProblem) or tracker.expired:
        return False, None
    status, relaxed = solve_r_opf(problem, -problem.limits.tolerance, tracker.remaining_s, cap_losses=True)
    return status is Status.INFEASIBLE, None if relaxed is None else relaxed.x
