"""The method `ar_opf` on an unbalanced network: where it applies, its problem, and what is said of its bounds."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from radial_opf.network.findings import Finding, finding, name_some
from radial_opf.network.phases.circulant import count_uneven_legs, uneven_elements
from radial_opf.network.phases.positive import decoupled
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.paper.ar_opf import PaperAnswer
from radial_opf.opf.paper.by_sequences import SequenceAnswer, Shares
from radial_opf.opf.paper.positive_sequence import Decoupled, SequenceProblem
from radial_opf.opf.physics.limits import Kind
from radial_opf.studies.optimisation.plan import Period, Plan
from radial_opf.studies.optimisation.rows import SequenceSummary
from radial_opf.studies.state.nodal_view import NodalView

MOST_LEGS = 4000  # The bounds keep two dense matrices of this many rows and columns.
CURE = "Leave the method out, and refinement runs."


def sequence_errors(topology: Topology) -> Iterator[Finding]:
    by_reason: dict[str, list[str]] = defaultdict(list)
    for name, reason in uneven_elements(topology):
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        detail = f"The method 'ar_opf' needs a network that is alike in its three phases. {name_some(names)}: {reason}."
        yield finding("unsupported_method", f"{detail} {CURE}", "/method", names[0])
    if (legs := count_uneven_legs(topology)) > MOST_LEGS:
        detail = (
            f"The method 'ar_opf' bounds the unbalance of up to {MOST_LEGS} phases of devices, and here are {legs}."
        )
        yield finding("unsupported_method", f"{detail} {CURE}", "/method")


def sequence_problem(plan: Plan, offsets: Indices | Floats | None = None) -> SequenceProblem:
    def periods() -> list[Decoupled]:
        views = [view for view in plan.moved(offsets) if isinstance(view, NodalView)]
        return [decoupled(view.topology, view.phased.gauges, view.model.parts, plan.objective) for view in views]

    problem = plan.problem(offsets)
    return SequenceProblem(problem.model, problem.controls, periods)


def sequence_summary(paper: SequenceAnswer, period: Period) -> SequenceSummary:
    own, shares = paper.positive.periods[period.index], paper.shares[period.index]
    limits, margin = own.period.parts.limits, own.bounds.margin
    rated = limits.is_current & np.isfinite(limits.bound)
    return {
        "range_percent": 100 * shares.uneven,
        "three_phase_range_percent": 100 * shares.even,
        "voltage_margin_pu": float(margin[limits.kind <= Kind.HIGH_VOLTAGE].max()),
        "current_margin_percent": float(100 * (margin[rated] / limits.bound[rated]).max()) if rated.any() else None,
    }


def narrowing_warnings(paper: PaperAnswer | None) -> Iterator[Finding]:
    if isinstance(paper, SequenceAnswer) and set(paper.shares) != {Shares()}:
        detail = (
            "To bound the negative and zero sequences, AR-OPF held some devices to as little as "
            f"{min(map(min, paper.shares)):.0%} of their range. The default method needs no such bounds."
        )
        yield finding("ranges_narrowed", detail, "/method")
