"""Solve a linear program with yes-or-no choices in it, by HiGHS."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from radial_opf.opf.arrays import Floats
from radial_opf.opf.convex.program import Program, stack

# Its answer is only a proposal, so a good one soon beats the proven best. Counting nodes keeps it repeatable.
MOST_NODES, GAP, LONGEST_S = 300, 0.02, 30.0


class Chosen(NamedTuple):
    y: Floats
    objective: float


def solve_with_choices(program: Program, time_limit_s: float) -> Chosen | None:
    """None if it found no point. The program has no cones and no squares."""
    assert not program.cone_groups
    matrix, constant = stack([program.zero, program.nonnegative], program.width)
    _, gradient, offset = program.objective()
    whole = np.zeros(program.width, dtype=bool)
    whole[program.choice_columns] = True
    found = milp(
        gradient,
        constraints=LinearConstraint(
            matrix, -constant, np.where(np.arange(len(constant)) < program.zero.count, -constant, np.inf)
        ),
        integrality=whole,
        bounds=Bounds(np.where(whole, 0, -np.inf), np.where(whole, 1, np.inf)),
        options={"time_limit": min(time_limit_s, LONGEST_S), "node_limit": MOST_NODES, "mip_rel_gap": GAP},
    )
    return None if found.x is None else Chosen(found.x, found.fun + offset)
