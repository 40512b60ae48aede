"""The three methods."""

import dataclasses
from dataclasses import dataclass
from typing import Literal, NamedTuple

from radial_opf.opf.arrays import Floats
from radial_opf.opf.dispatch.proofs import proves_infeasible
from radial_opf.opf.dispatch.refinement import Refined
from radial_opf.opf.dispatch.search import better, local_optimum, search
from radial_opf.opf.dispatch.starts import start_near
from radial_opf.opf.paper.ar_opf import PaperAnswer, paper_method
from radial_opf.opf.paper.tree_problem import TreeProblem
from radial_opf.opf.problem.problem import Point, Problem
from radial_opf.tracker import Tracker

Method = Literal["ar_opf_refined", "ar_opf", "sequential"]


class Marginals(NamedTuple):
    """The price at each port, and the multiplier of each limit."""

    prices: Floats
    multipliers: Floats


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

    def marginals(self) -> Marginals | None:
        """They exist only at an optimum."""
        if self.refined is not None and self.refined.settled:
            state, multipliers = self.refined.point.state, self.refined.multipliers
            return Marginals(self.problem.model.response(state, 1.0, multipliers, 1e-6).slope.real, multipliers)
        if self.refined is None and self.paper is not None and self.paper.relaxed is not None:
            return Marginals(self.paper.relaxed.prices, self.paper.relaxed.multipliers)
        return None


def solve(problem: Problem, method: Method, tracker: Tracker, hint: Floats | None = None) -> Answer:
    """`hint` is a further place to start refinement from. Where the paper does not apply, refinement runs alone."""
    refined = None
    if not isinstance(problem, TreeProblem):
        method = "sequential"
    if method == "sequential" or (hint is not None and method != "ar_opf"):
        with tracker.stage("refinement"):
            refined = search(problem, None if hint is None else start_near(problem, hint, tracker), tracker)
    done = method == "sequential" and (tracker.expired or (refined and refined.settled and refined.point.holds))
    if done or not isinstance(problem, TreeProblem):
        return _concluded(Answer(problem, method, None, refined), tracker)
    if method == "sequential":
        method = "ar_opf_refined"

    paper = paper_method(problem, tracker, alone=method == "ar_opf")
    if method == "ar_opf" and paper.holds:
        return Answer(problem, method, paper, None)
    if refined is None or paper.point is not None:
        with tracker.stage("refinement"):
            again = search(problem, paper.point, tracker)
        refined = again if refined is None or again is None else better(refined, again)
    return _concluded(Answer(problem, method, paper, refined), tracker)


def _concluded(answer: Answer, tracker: Tracker) -> Answer:
    answer = _with_a_safe_point(answer, tracker)
    if (answer.point is not None and answer.point.holds) or tracker.expired:
        return answer
    with tracker.stage("proof"):
        return _prove_or_retry(answer, tracker)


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
