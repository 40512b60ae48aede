"""Find the parts of AR-OPF that cannot bind, so that the cone program can leave them out."""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Complexes, Mask
from radial_opf.opf.paper.tree_problem import TreeProblem
from radial_opf.opf.physics.tree.auxiliary import (
    HEADROOM,
    FlowRange,
    may_bind,
)


@dataclass(frozen=True)
class Screen:
    """What the program states: these limits, the bounds (12.g) on these lines, and own upper flows on those.

    Each line's lossless flow is at least `least` and its upper flow at most `most`, which often shows the term that
    a maximum in (11.d) or (11.e) takes. `ordered` says that the lossless flow is never above the upper one.
    `screened` marks the lines in trees where something may have been left out.
    """

    limits: Mask
    bounded: Mask
    barred: Mask
    least: Complexes
    most: Complexes
    ordered: bool
    screened: Mask


def everything(problem: TreeProblem) -> Screen:
    grid = problem.grid
    lines, unknown = ~grid.forest.is_root, np.full(grid.size, complex(np.inf, np.inf))
    return Screen(
        _stated(problem), lines, lines, -unknown, unknown, bool((grid.z.imag >= 0).all()), np.zeros_like(lines)
    )


def screen(problem: TreeProblem, reach: FlowRange) -> Screen:
    """A relaxation of AR-OPF with the same optimum, provided that its own optimum is tight in (10).

    Where burning power does not raise the objective there is no such hope, and the whole tree is stated.
    """
    grid, forest = problem.grid, problem.grid.forest
    if (grid.z.imag < 0).any():
        return everything(problem)
    limits = _stated(problem) & may_bind(problem.limits, reach)
    bounded = (reach.p_bound < HEADROOM * reach.most.real) | (reach.q_bound < HEADROOM * reach.most.imag)
    bounded &= ~forest.is_root
    needs_bar = bounded | reach.unsettled
    needs_bar[grid.ends.line[problem.limits.split(limits).current]] = True
    # Where power can only flow away from the source, the true flows are themselves the least upper flows.
    may_reverse = forest.any_below((reach.least.real < 0) | (reach.least.imag < 0))
    barred = forest.any_along(needs_bar) & may_reverse
    whole, full = forest.any_below(~problem.losses_cost & (grid.z.real > 0))[forest.root_of], everything(problem)
    return Screen(
        limits=np.where(whole[problem.limits.node], full.limits, limits),
        bounded=np.where(whole, full.bounded, bounded),
        barred=np.where(whole, full.barred, barred),
        least=np.where(whole, full.least, reach.least),
        most=np.where(whole, full.most, reach.most),
        ordered=True,
        screened=~whole,
    )


def _stated(problem: TreeProblem) -> Mask:
    """A bypassed branch has no flow to put a cone on. The load flow still checks its rating."""
    stated = problem.limits.movable.copy()
    problem.limits.split(stated).current[problem.grid.ends.share == 0] = False
    return stated
