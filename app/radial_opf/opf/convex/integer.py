"""Solve a linear program with yes-or-no choices in it, by HiGHS."""

import math
from typing import NamedTuple

import highspy
import numpy as np

from radial_opf.opf.arrays import Floats
from radial_opf.opf.convex.program import Program, stack

# Its answer is only a proposal, so a good one soon beats the proven best. Counting nodes keeps it repeatable.
SETTINGS: dict[str, bool | int | float] = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.05,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
MOST_NODES, LONGEST_S = 200, 30.0


class Chosen(NamedTuple):
    y: Floats
    objective: float


def solve_with_choices(
    program: Program, time_limit_s: float, below: float = math.inf, effort: int = 1
) -> Chosen | None:
    """None if it found no point with an objective `below` that. The program has no cones and no squares."""
    assert not program.cone_groups
    matrix, constant = stack([program.zero, program.nonnegative], program.width)
    _, gradient, offset = program.objective()
    whole = np.zeros(program.width, dtype=bool)
    whole[program.choice_columns] = True

    stated = highspy.HighsLp()
    stated.num_row_, stated.num_col_ = matrix.shape
    stated.col_cost_ = gradient
    stated.col_lower_, stated.col_upper_ = np.where(whole, 0, -np.inf), np.where(whole, 1, np.inf)
    stated.row_lower_ = -constant
    stated.row_upper_ = np.where(np.arange(len(constant)) < program.zero.count, -constant, np.inf)
    stated.a_matrix_.start_, stated.a_matrix_.index_ = matrix.indptr, matrix.indices
    stated.a_matrix_.value_ = matrix.data
    stated.integrality_ = [highspy.HighsVarType(int(is_whole)) for is_whole in whole]

    solver = highspy.Highs()
    limits = {
        "time_limit": min(time_limit_s, LONGEST_S),
        "objective_bound": below - offset,
        "mip_max_nodes": effort * MOST_NODES,
    }
    for name, value in (SETTINGS | limits).items():
        solver.setOptionValue(name, value)
    solver.passModel(stated)
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    y = np.array(solver.getSolution().col_value)
    objective = float(gradient @ y + offset)
    return Chosen(y, objective) if objective < below else None
