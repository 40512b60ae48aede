"""Run a method on a plan, and decide what may be said of its answer. `opf` and `schedule` share this."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radial_opf.network.dispatchable import ObjectiveName
from radial_opf.network.findings import Finding, finding
from radial_opf.network.schema import schema
from radial_opf.opf.arrays import Indices
from radial_opf.opf.convex.program import Status
from radial_opf.opf.dispatch.methods import Answer, Method
from radial_opf.opf.dispatch.proofs import lower_bound, proves_infeasible
from radial_opf.opf.dispatch.starts import loosened
from radial_opf.opf.dispatch.taps import combinations, solve_with_taps
from radial_opf.opf.paper.conditions import Conditions
from radial_opf.opf.paper.tree_problem import TreeProblem
from radial_opf.opf.physics.model import State
from radial_opf.opf.problem.problem import Problem
from radial_opf.studies.optimisation import conditions
from radial_opf.studies.optimisation.plan import Period, Plan
from radial_opf.studies.optimisation.rows import Verdict
from radial_opf.studies.optimisation.set_points import DeviceHistory
from radial_opf.studies.study import JobRequest
from radial_opf.tracker import StudyError, Tracker

MOST_ENUMERATED_NODES = 30_000  # Tap combinations times nodes, for a proof that must cover them all.


@schema
class DispatchRequest(JobRequest):
    objective: ObjectiveName = "cost"
    """`cost` per hour; `losses` and `curtailment` in MW; `voltage_deviation`, the sum of (v_pu - 1)² over buses;
    `current`, the sum of lines' squared series currents in kA²."""
    method: Method = "ar_opf_refined"
    """`ar_opf_refined`: the paper's method, then refinement. `ar_opf`: the paper's alone. `sequential`: refinement
    alone, which is the fastest."""


@dataclass(frozen=True)
class Dispatch:
    """`devices_fail` means that the devices cannot keep their own energy or ramp limits, whatever the network."""

    plan: Plan
    offsets: Indices
    answer: Answer
    history: DeviceHistory | None
    conditions: Conditions | None
    devices_fail: bool
    proven: bool
    bound: float | None
    out_of_time: bool

    @cached_property
    def solved(self) -> bool:
        return self.answer.solved and self.history is not None and not self.history.violations()

    @cached_property
    def periods(self) -> list[Period]:
        return list(self.plan.periods(self.offsets))

    def state(self, period: Period) -> State:
        assert self.answer.point is not None
        return period.state(self.answer.point.state)

    def verdict(self) -> Verdict:
        hours = self.plan.hours if self.plan.linked else 1.0
        point, refined = self.answer.point, self.answer.refined
        objective = point.objective * hours if point is not None and self.solved else None
        bound = gap = None
        if objective is not None and self.bound is not None:
            bound = min(self.bound * hours, objective)
            gap = (objective - bound) / abs(objective) if objective else None
        return {
            "outcome": "solved" if self.solved else "infeasible",
            "objective": objective,
            "method": self.answer.method,
            "time_limit_reached": self.out_of_time,
            "refinement": None if refined is None else {"rounds": refined.rounds, "converged": refined.settled},
            "lower_bound": bound,
            "gap": gap,
        }

    def warnings(self, request: DispatchRequest) -> Iterator[Finding]:
        yield from self.periods[0].view.supply_warnings()
        yield from self.plan.groups.warnings
        refined, paper = self.answer.refined, self.answer.paper
        if self.solved and self.out_of_time:
            detail = "The time limit was reached. These set-points hold every limit, but may not be the best."
            yield finding("time_limit", detail, "/options/time_limit_s")
        elif self.solved and refined is not None and not refined.settled:
            detail = "Refinement did not converge. These set-points hold every limit, but may not be the best."
            yield finding("not_converged", detail, "/method")
        if self.answer.method != request.method:
            yield finding("fallback", "The sequential method could not finish, so the default one ran.", "/method")
        if self.solved and paper is not None and not paper.holds and paper.status is not Status.INFEASIBLE:
            yield finding("ar_opf_unfinished", "AR-OPF gave no checked answer, so this is refinement's.", "/method")
        if self.solved and request.options.lower_bound and self.bound is None:
            detail = "There is no lower bound: R-OPF did not finish, or the tap positions are too many to cover."
            yield finding("no_lower_bound", detail, "/options/lower_bound")


def dispatch(plan: Plan, request: DispatchRequest, tracker: Tracker) -> Dispatch:
    """Raises `StudyError` where there is neither a checked answer nor ground to call the network infeasible."""
    with tracker.stage("build"):
        widened = loosened(plan.controls, tracker)
        plan.controls = widened or plan.controls
        problem = plan.problem()
    found = None if request.method == "sequential" else _conditions(problem, tracker)
    tracker.advance(0.1)

    def build(offsets: Indices) -> Problem:
        return plan.problem(offsets) if offsets.any() else problem

    offsets, answer = solve_with_taps(build, plan.groups.taps, len(plan.views), request.method, tracker)
    out_of_time = tracker.expired or (answer.paper is not None and answer.paper.status is Status.OUT_OF_TIME)
    if answer.method != "sequential" and (found is None or offsets.any()):
        found = _conditions(answer.problem, tracker)
    history = None if answer.point is None else DeviceHistory(plan, plan.controls.power(answer.point.x))
    devices_fail = widened is not None or (not plan.linked and history is not None and bool(history.violations()))

    proven, bound = devices_fail, None
    others = _other_tap_positions(plan, offsets) if answer.proven or request.options.lower_bound else None
    if answer.proven and others is not None and not proven:
        with tracker.stage("proof"):
            proven = all(proves_infeasible(build(other), tracker)[0] for other in others)
    if answer.solved and request.options.lower_bound and others is not None:
        with tracker.stage("lower_bound"):
            bounds = [lower_bound(build(other), tracker) for other in (offsets, *others)]
        bound = None if None in bounds else min(value for value in bounds if value is not None)
    done = Dispatch(plan, offsets, answer, history, found, devices_fail, proven, bound, out_of_time)
    if not done.solved and not proven and not _looks_infeasible(answer):
        raise tracker.time_limit_error() if out_of_time else _numerical_failure(answer)
    return done


def _conditions(problem: Problem, tracker: Tracker) -> Conditions | None:
    return conditions.evaluate(problem, tracker, in_full=False) if isinstance(problem, TreeProblem) else None


def _other_tap_positions(plan: Plan, offsets: Indices) -> list[Indices] | None:
    """What a proof must also cover, or None where that is too much."""
    taps = plan.groups.taps
    count = math.prod((taps.high - taps.low + 1).tolist())
    if count == 1:
        return []
    if len(offsets) > 1 or count * plan.views[0].model.ports > MOST_ENUMERATED_NODES:
        return None
    return [other for other in combinations(taps) if not np.array_equal(other, offsets)]


def _looks_infeasible(answer: Answer) -> bool:
    if answer.method == "ar_opf" and answer.paper is not None and answer.paper.status is Status.INFEASIBLE:
        return True
    return answer.refined is not None and answer.refined.settled and not answer.refined.point.holds


def _numerical_failure(answer: Answer) -> StudyError:
    if answer.point is None:
        cause = "No set-points that were tried have a converged load flow. Check the units of powers and impedances."
    elif answer.method == "ar_opf":
        cause = "AR-OPF gave no set-points that pass the load flow. Use the default method."
    else:
        cause = "The solver did not converge. Look for extreme impedances, ratings or costs."
    return StudyError("numerical_failure", f"{cause} This does not show that the network is infeasible.")
