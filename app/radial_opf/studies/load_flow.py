"""The job kind `load_flow`: the network as it stands, with nothing controlled."""

from dataclasses import dataclass
from typing import Any, Literal

from radial_opf.network.dispatchable import Fleet, fleet, uncontrolled_power
from radial_opf.network.reduction import Reduced, reduce_network
from radial_opf.network.schema import schema
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Complexes, totals
from radial_opf.opf.load_flow import Flow, load_flow
from radial_opf.studies.named_limits import NamedLimits
from radial_opf.studies.state import describe_state, supply_warnings
from radial_opf.studies.state_rows import Result, State, Violation
from radial_opf.studies.study import JobRequest, Study
from radial_opf.tracker import StudyError, Tracker


@schema
class LoadFlowRequest(JobRequest):
    """An AC load flow. Generators run at `p_max_mw` with the Q nearest zero, and storage idles."""

    kind: Literal["load_flow"]


class LoadFlowResult(Result, State):
    violations: list[Violation]
    """Limits that are broken, the worst first."""


@dataclass(frozen=True)
class Uncontrolled:
    """The network with its devices left alone."""

    reduced: Reduced
    fleet: Fleet
    power: Complexes
    demand: Complexes
    flow: Flow


def uncontrolled(topology: Topology) -> Uncontrolled:
    reduced, devices = reduce_network(topology), fleet(topology)
    power = uncontrolled_power(devices.elements)
    demand = reduced.grid.demand - totals(devices.devices.node, power, reduced.grid.size)
    flow = load_flow(reduced.grid, demand)
    if flow is None:
        raise StudyError(
            "no_load_flow",
            "The load flow does not converge: load or generation is beyond what the network can carry. "
            "Check the units of powers, lengths and impedances.",
        )
    return Uncontrolled(reduced, devices, power, demand, flow)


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
