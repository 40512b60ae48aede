"""The job kind `load_flow`: the network as it stands, with nothing controlled."""

from typing import Any, Literal

from radial_opf.network.schema import schema
from radial_opf.network.topology import Topology
from radial_opf.studies.state.named_limits import NamedLimits
from radial_opf.studies.state.rows import Result, State, Violation
from radial_opf.studies.state.tree import describe_state, supply_warnings
from radial_opf.studies.state.uncontrolled import uncontrolled
from radial_opf.studies.study import JobRequest, Study
from radial_opf.tracker import Tracker


@schema
class LoadFlowRequest(JobRequest):
    """An AC load flow. Generators run at `p_max_mw` with the Q nearest zero, and storage idles."""

    kind: Literal["load_flow"]


class LoadFlowResult(Result, State):
    violations: list[Violation]
    """Limits that are broken, the worst first."""


def run(request: LoadFlowRequest, topology: Topology, tracker: Tracker) -> dict[str, Any]:
    with tracker.stage("load_flow"):
        case = uncontrolled(topology)
    with tracker.stage("result"):
        return {
            **describe_state(case.reduced, case.flow, case.fleet, case.power),
            "violations": NamedLimits(case.reduced).violations(case.flow),
            "warnings": list(supply_warnings(case.reduced)),
        }


STUDY = Study("load_flow", LoadFlowRequest, LoadFlowResult, run, effort=lambda _, network: len(network.buses) / 20)
