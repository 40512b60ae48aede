"""The paper's method: solve AR-OPF, then recover the load flow at its set-points by Algorithm 1."""

from dataclasses import dataclass

import numpy as np

from radial_opf.opf.arrays import Floats, Mask
from radial_opf.opf.convex.program import Status
from radial_opf.opf.paper.cone_program import Outcome, Relaxed, solve_ar_opf
from radial_opf.opf.paper.screening import everything, screen
from radial_opf.opf.paper.tree_problem import TreeProblem
from radial_opf.opf.physics.tree.auxiliary import FlowRange
from radial_opf.opf.physics.tree.load_flow import relaxation_gap
from radial_opf.opf.problem import directions
from radial_opf.opf.problem.problem import Point
from radial_opf.tracker import Tracker

LARGEST_FOR_CVXPY = 1000  # Nodes. Beyond, only the screened program is quick enough.
TIGHT = 1e-5  # Share of the largest flow that a tight optimum may burn, through the solver's own error.
MOST_TIGHTENINGS = 4


@dataclass(frozen=True)
class PaperAnswer:
    """`point` is the recovered load flow. Where the conditions fail it may, rarely, not hold."""

    status: Status
    relaxed: Relaxed | None = None
    point: Point | None = None

    @property
    def holds(self) -> bool:
        return self.point is not None and self.point.holds


def paper_method(problem: TreeProblem, tracker: Tracker, alone: bool) -> PaperAnswer:
    """`alone` means that no refinement follows. Then it has all the time, and tightens limits that were missed."""
    clock = tracker.part(1 if alone else 0.6)
    answer = _recover(problem, tracker, clock, alone)
    if answer.relaxed is None or not directions.both_at_once(problem.controls, answer.relaxed.x).any():
        return answer
    for fixed in directions.choices(problem, answer.relaxed.x):
        if clock.expired:
            return PaperAnswer(Status.OUT_OF_TIME)
        if (answer := _recover(fixed, tracker, clock, alone)).holds:
            break
    return answer


def _recover(problem: TreeProblem, tracker: Tracker, clock: Tracker, alone: bool) -> PaperAnswer:
    limits, margins = problem.limits, np.zeros(problem.limits.size)
    if limits.broken_at_a_source:
        return PaperAnswer(Status.INFEASIBLE)
    with tracker.stage("ar_opf"):
        reach = problem.flow_range
    answer = PaperAnswer(Status.FAILED)
    for _ in range(MOST_TIGHTENINGS if alone else 1):
        with tracker.stage("ar_opf"):
            status, relaxed = _solve(problem, reach, margins, clock, alone)
        tracker.advance(0.4)
        if relaxed is None:
            return answer if margins.any() else PaperAnswer(status)
        with tracker.stage("recovery"):
            point = problem.evaluate(directions.one_way(problem.controls, relaxed.x), relaxed.flow)
        answer = PaperAnswer(status, relaxed, point)
        if point is None or point.holds or directions.both_at_once(problem.controls, relaxed.x).any():
            break
        margins += 2 * np.maximum(point.excess, 0)
    return answer


def _solve(problem: TreeProblem, reach: FlowRange, margins: Floats, clock: Tracker, alone: bool) -> Outcome:
    """Try the ways of stating and solving it until one gives a firm answer."""
    if alone and len(problem.grid.forest.lines) and problem.grid.size <= LARGEST_FOR_CVXPY:
        from radial_opf.opf.paper.paper_model import solve_paper_model  # cvxpy takes most of a second to import.

        status, relaxed = solve_paper_model(problem, reach, margins, clock.remaining_s)
        if status in (Status.SOLVED, Status.INFEASIBLE):
            return status, relaxed

    stated, careful = screen(problem, reach), alone
    while not clock.expired:
        status, relaxed = solve_ar_opf(problem, reach, stated, margins, clock.remaining_s, careful)
        if relaxed is not None and not _is_tight(problem, relaxed, stated.screened):
            stated = everything(problem)
        elif status in (Status.FAILED, Status.LIKELY_INFEASIBLE) and not careful:
            careful = True
        else:
            return status, relaxed
    return Status.OUT_OF_TIME, None


def _is_tight(problem: TreeProblem, relaxed: Relaxed, lines: Mask) -> bool:
    return bool(
        relaxation_gap(problem.grid, relaxed.flow)[lines].sum()
        <= TIGHT * problem.flow_scale[problem.grid.forest.roots].sum()
    )
