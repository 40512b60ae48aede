"""Describe a dispatch, period by period."""

from collections.abc import Iterator

import numpy as np

from radial_opf.network.findings import Finding, finding, name_some
from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats
from radial_opf.opf.convex.program import Status
from radial_opf.opf.paper.auxiliary import auxiliary_at
from radial_opf.opf.physics.tree.load_flow import Flow, end_currents, heaviest_load_flow, relaxation_gap
from radial_opf.studies.optimisation import conditions
from radial_opf.studies.optimisation.dispatch import Dispatch
from radial_opf.studies.optimisation.plan import Period
from radial_opf.studies.optimisation.rows import Binding, Closest, Diagnosis, Dispatched, PaperSummary, Recovery
from radial_opf.studies.state.named_limits import NamedLimits
from radial_opf.studies.state.rows import Violation
from radial_opf.studies.state.tree import describe_state

REACHED = 1e-3  # A limit further off than this does not bind, whatever the solver left in its multiplier.


def dispatched(done: Dispatch) -> Iterator[Dispatched]:
    answer, point, found = done.answer, done.answer.point, done.conditions
    marginals = answer.marginals() if done.solved else None
    objective = None if point is None else answer.problem.objective_by_node(point.x, point.flow)
    for period, paper in zip(done.periods, _paper_summaries(done), strict=True):
        result: Dispatched = {
            "outcome": "infeasible",
            "objective": None,
            "losses_mw": None,
            "sources": [],
            "generators": [],
            "storage": [],
            "loads": [],
            "transformers": [],
            "buses": [],
            "branches": [],
            "binding": [],
            "conditions": None if found is None else conditions.describe(found, answer.problem, period),
            "recovery": None,
            "ar_opf": paper,
        }
        if done.solved and objective is not None:
            result.update(operating_point(done, period, marginals and period.part(marginals[0])))  # type: ignore[typeddict-item]
            result["outcome"], result["objective"] = "solved", float(period.part(objective).sum())
            result["binding"] = [] if marginals is None else _binding(done, period, marginals[1])
            result["recovery"] = _recovery(done, period)
        yield result


def operating_point(done: Dispatch, period: Period, prices: Floats | None = None) -> Closest:
    assert done.history is not None
    state = describe_state(period.reduced, _flow(done, period), period.fleet, done.history.power[period.index], prices)
    return {**done.history.rows(period), **state}


def diagnosis(done: Dispatch) -> Diagnosis:
    problem, point = done.answer.problem, done.answer.point
    violations = [] if done.history is None else done.history.violations()
    if point is None:
        share, flow = heaviest_load_flow(
            problem.grid, problem.demand(problem.controls.power(problem.controls.corner(0, 0)))
        )
        reason = (
            f"The voltage collapses: with idle devices, a load flow exists only up to {share:.0%} of the demand. "
            "The violations are those at that share."
        )
    else:
        flow, reason = point.flow, _reason(done, point.holds)
    for period in done.periods if flow is not None else ():
        assert flow is not None
        step = period.index if done.plan.linked else None
        violations += NamedLimits(period.reduced).violations(period.flow(flow), step)
    return {"proven": done.proven, "reason": reason, "violations": sorted(violations, key=_period_of)}


def bound_warnings(results: list[Dispatched]) -> Iterator[Finding]:
    names = list(dict.fromkeys(name for row in results if row["ar_opf"] for name in row["ar_opf"]["bounds_reached"]))
    if names:
        detail = f"p_bound_mw or q_bound_mvar held AR-OPF back on {name_some(names)}. Raise it, or leave it out."
        yield finding("bound_reached", detail, "/network", names[0])


def _period_of(violation: Violation) -> int:
    return violation["period"] or 0


def _flow(done: Dispatch, period: Period) -> Flow:
    assert done.answer.point is not None
    return period.flow(done.answer.point.flow)


def _reason(done: Dispatch, network_holds: bool) -> str:
    if done.devices_fail:
        return "Some devices cannot keep their own energy or ramp limits, whatever the network does."
    if done.proven and not done.answer.problem.controls.free.any():
        return "There is no power to control, and the load flow breaks limits."
    if done.proven:
        return "Even the convex relaxation, which contains every load flow, cannot hold the limits."
    if network_holds:
        return "AR-OPF's conservative limits cannot be held, but the true ones can. Use the default method."
    return "No search found set-points that hold the limits, but it is not proven that there are none."


def _binding(done: Dispatch, period: Period, multipliers: Floats) -> list[Binding]:
    problem, named, flow = done.answer.problem, NamedLimits(period.reduced), _flow(done, period)
    worth = named.by_element(period.limits(problem, multipliers), np.add)
    binds = worth > tolerances.WORTHLESS * problem.objective_scale
    if done.answer.refined is not None:  # AR-OPF's own limits bind before the true ones are reached.
        binds &= named.by_element(named.limits.excess(flow), np.maximum) > -REACHED
    chosen = np.flatnonzero(binds)[np.argsort(-worth[binds])]
    return [
        {**row, "worth": float(worth[limit]) * named.per_unit_of_field(limit)}
        for limit, row in zip(chosen.tolist(), named.rows(flow, chosen), strict=True)
    ]


def _recovery(done: Dispatch, period: Period) -> Recovery:
    paper, flow, gap = done.answer.paper, _flow(done, period), 0.0
    if paper is not None and paper.point is not None and paper.relaxed is not None:
        flow, gap = paper.point.flow, float(relaxation_gap(period.reduced.grid, period.flow(paper.relaxed.flow)).sum())
    return {"iterations": flow.iterations, "residual": flow.residual, "relaxation_gap": gap}


def _paper_summaries(done: Dispatch) -> Iterator[PaperSummary | None]:
    problem, paper = done.answer.problem, done.answer.paper
    if paper is None:
        yield from [None] * len(done.periods)
        return
    if paper.point is None or paper.relaxed is None or not paper.holds:
        for _ in done.periods:
            yield {
                "outcome": "infeasible" if paper.status is Status.INFEASIBLE else "unfinished",
                "objective": None,
                "voltage_gap_pu": None,
                "current_gap_percent": None,
                "bounds_reached": [],
            }
        return
    grid, flow = problem.grid, paper.point.flow
    bounds = auxiliary_at(grid, problem.demand(problem.controls.power(paper.point.x)), flow.v)
    objective = problem.objective_by_node(paper.point.x, flow)
    voltage_gap = grid.gain * (np.sqrt(np.abs(bounds.v_bar)) - np.sqrt(flow.v))
    current_gap = 100 * (bounds.end_currents(grid) - end_currents(grid, flow)) / grid.ends.rating
    worth = paper.relaxed.bound_multipliers * problem.flow_scale / problem.objective_scale
    reached = np.logical_or(*((worth > 100 * tolerances.WORTHLESS) & ~np.isnan([grid.p_bound, grid.q_bound])))
    for period in done.periods:
        rated = np.isfinite(period.reduced.grid.ends.rating).any()
        yield {
            "outcome": "solved",
            "objective": float(period.part(objective).sum()),
            "voltage_gap_pu": float(period.part(voltage_gap).max()),
            "current_gap_percent": float(period.part(current_gap).max()) if rated else None,
            "bounds_reached": [
                period.reduced.line_name(line) for line in np.flatnonzero(period.part(reached)).tolist()
            ],
        }
