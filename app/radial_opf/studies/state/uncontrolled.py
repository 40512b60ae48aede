"""The network as it stands, with its devices left alone."""

from dataclasses import dataclass

from radial_opf.network.dispatchable import Fleet, fleet, uncontrolled_power
from radial_opf.network.reduction import Reduced, reduce_network
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Complexes, totals
from radial_opf.opf.physics.tree.load_flow import Flow, load_flow
from radial_opf.tracker import StudyError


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
