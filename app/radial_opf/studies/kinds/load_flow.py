"""The job kind `load_flow`: the network as it stands, with nothing controlled."""

from typing import Any, Literal

from radial_opf.network.schema import schema
from radial_opf.network.topology import Topology
from radial_opf.studies.state.rows import Result, State, Violation
from radial_opf.studies.state.uncontrolled import uncontrolled
from radial_opf.studies.state.views import view_of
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
        case = uncontrolled(view_of(topology))
    with tracker.stage("result"):
        return {
            **case.view.describe(case.state, case.fleet, case.power),
            "violations": case.view.violations(case.state),
            "warnings": list(case.view.supply_warnings()),
        }


STUDY = Study("load_flow", LoadFlowRequest, LoadFlowResult, run, effort=lambda _, network: len(network.buses) / 20)
