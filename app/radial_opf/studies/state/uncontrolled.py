"""The network as it stands, with its devices left alone."""

from dataclasses import dataclass

from radial_opf.network.dispatchable import Fleet, fleet, uncontrolled_power
from radial_opf.opf.arrays import Complexes, totals
from radial_opf.opf.physics.model import State
from radial_opf.studies.state.view import View
from radial_opf.tracker import StudyError


@dataclass(frozen=True)
class Uncontrolled:
    """`power` is what each device feeds, and `fed` its sum at each port."""

    view: View
    fleet: Fleet
    power: Complexes
    fed: Complexes
    state: State


def uncontrolled(view: View) -> Uncontrolled:
    elements = view.dispatchable()
    devices, power = fleet(elements, view.ports(elements)), uncontrolled_power(elements)
    fed = totals(devices.devices.port, power, view.model.ports)
    state = view.model.load_flow(fed)
    if state is None:
        raise StudyError(
            "no_load_flow",
            "The load flow does not converge: load or generation is beyond what the network can carry. "
            "Check the units of powers, lengths and impedances.",
        )
    return Uncontrolled(view, devices, power, fed, state)
