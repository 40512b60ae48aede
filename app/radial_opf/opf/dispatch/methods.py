"""The three methods, and the proofs that R-OPF gives."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np

from radial_opf.opf.arrays import Floats
from radial_opf.opf.convex.program import Status
from radial_opf.opf.dispatch.refinement import Refined
from radial_opf.opf.dispatch.search import better, local_optimum, search
from radial_opf.opf.dispatch.starts import start_near
from radial_opf.opf.dispatch.step import lagrangian_sensitivity
from radial_opf.opf.paper.ar_opf import PaperAnswer, paper_method
from radial_opf.opf.paper.cone_program import solve_r_opf
from radial_opf.opf.problem.problem import Point, Problem
from radial_opf.tracker import Tracker

Method = Literal["ar_opf_refined", "ar_opf", "sequential"]


@dataclass(frozen=True)
class Answer:
    """What a method found. `method` is the one that finished, and `proven` says that no set-points can hold."""

    problem: Problem
    method: Method
    paper: PaperAnswer | None
    refined: Refined | None
    proven: bool = False

    @property
    def point(self) -> Point | None:
        """The answer where `solved`, and otherwise the set-points that violate least."""
        if self.paper is not None and self.paper.holds:
            assert self.paper.point is not None
            if self.refined is None or self.paper.point.beats(self.refined.point):
                return self.paper.point
        return None if self.refined is None else self.refined.point

    @property
    def solved(self) -> bool:
        return self.point is not None and self.point.holds and not self.beyond_the_paper

    @property
    def beyond_the_paper(self) -> bool:
        """The paper's method alone was asked for, and has no answer."""
        return self.method == "ar_opf" and not (self.paper is not None and self.paper.holds)

    def beats(self, other: "Answer") -> bool:
        if self.solved != other.solved:
            return self.solved
        return self.point is not None and self.point.beats(other.point)

    def marginals(self) -> tuple[Floats, Floats] | None:
        """The price at each node and the multiplier of each limit. They exist only at an optimum."""
        if self.refined is not None and self.refined.settled:
            flow, multipliers = self.refined.point.flow, self.refined.multipliers
            return lagrangian_sensitivity(self.problem, flow, 1.0, multipliers, 1e-6).demand.real, multipliers
        if self.refined is None and self.paper is not None and self.paper.relaxed is not None:
            return self.paper.relaxed.prices, self.paper.relaxed.multipliers
        return None


def solve(problem: Problem, method: Method, tracker: Tracker, hint: Floats | None = None) -> Answer:
    """`hint` is a further place to start refinement from."""
    refined = None
    if method == "sequential" or (hint is not None and method != "ar_opf"):
        with tracker.stage("refinement"):
            refined = search(problem, None if hint is None else start_near(problem, hint, tracker), tracker)
    if method == "sequential":
        if tracker.expired or (refined is not None and refined.settled and refined.point.holds):
            return _with_a_safe_point(Answer(problem, method, None, refined), tracker)
        method = "ar_opf_refined"

    paper = paper_method(problem, tracker, alone=method == "ar_opf")
    if method == "ar_opf" and paper.holds:
        return Answer(problem, method, paper, None)
    if refined is None or paper.point is not None:
        with tracker.stage("refinement"):
            again = search(problem, paper.point, tracker)
        refined = again if refined is None or again is None else better(refined, again)
    answer = _with_a_safe_point(Answer(problem, method, paper, refined), tracker)
    if (answer.point is not None and answer.point.holds) or tracker.expired:
        return answer
    with tracker.stage("proof"):
        return _prove_or_retry(answer, tracker)


def lower_bound(problem: Problem, tracker: Tracker) -> float | None:
    """No set-points that hold the limits have a lower objective. Infinite where there are none."""
    if problem.limits.broken_at_a_source:
        return np.inf
    status, relaxed = solve_r_opf(problem, np.zeros(problem.limits.size), tracker.remaining_s)
    if status is Status.INFEASIBLE:
        return np.inf
    if relaxed is None:
        return None
    # A solve of reduced accuracy is trusted only as far as Clarabel's reduced tolerance on the gap.
    doubt = 0.0 if status is Status.SOLVED else 5e-5 * problem.objective_scale
    return min(relaxed.bound, relaxed.objective) - doubt


def proves_infeasible(problem: Problem, tracker: Tracker) -> tuple[bool, Floats | None]:
    """R-OPF contains every load flow, so its infeasibility is a proof. Otherwise, its set-points if it has any."""
    if problem.limits.broken_at_a_source:
        return True, None
    if not problem.controls.free.any() and (only := problem.evaluate(problem.controls.lower)) is not None:
        return not only.holds, None
    status, relaxed = solve_r_opf(problem, -problem.limits.tolerance, tracker.remaining_s, cap_losses=True)
    return status is Status.INFEASIBLE, None if relaxed is None else relaxed.x


def _prove_or_retry(answer: Answer, tracker: Tracker) -> Answer:
    proven, x = proves_infeasible(answer.problem, tracker)
    if x is None or (start := start_near(answer.problem, x, tracker)) is None:
        return dataclasses.replace(answer, proven=proven)
    again = local_optimum(answer.problem, start, tracker)
    return dataclasses.replace(answer, refined=again if answer.refined is None else better(answer.refined, again))


def _with_a_safe_point(answer: Answer, tracker: Tracker) -> Answer:
    """Out of time with nothing that holds, idle devices are worth one more load flow."""
    if tracker.expired and not (answer.point is not None and answer.point.holds):
        idle = answer.problem.evaluate(answer.problem.controls.corner(0, 0))
        if idle is not None and idle.holds:
            rounds = 0 if answer.refined is None else answer.refined.rounds
            return dataclasses.replace(answer, refined=Refined(idle, 0 * idle.excess, rounds, settled=False))
    return answer
