"""A network model, and the way between it and the caller's elements. The studies know a network only through this."""

import abc
import itertools
from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from radial_opf.network.dispatchable import Fleet, connected
from radial_opf.network.findings import Finding, finding, name_some
from radial_opf.network.schema import Connected, Generator, Load, Network
from radial_opf.network.tap_groups import TapGroups
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask
from radial_opf.opf.physics.model import NetworkModel
from radial_opf.opf.physics.model import State as LoadFlow
from radial_opf.studies.state.rows import Binding, LimitName, State, Violation

DEAD = -1


class Attached(Protocol):
    """A device or a participant."""

    @property
    def bus(self) -> str: ...


class View(abc.ABC):
    """One period of a network. States and arrays over ports or limits are that period's alone."""

    topology: Topology
    model: NetworkModel

    @property
    def network(self) -> Network:
        return self.topology.network

    @abc.abstractmethod
    def changed(self, topology: Topology) -> "View":
        """With other values in the same elements, and so with the same ports and limits.

        A tap may stand between two positions, or just past its range, for the sake of measuring its slope.
        """

    @abc.abstractmethod
    def ports(self, rows: Sequence[Attached]) -> Indices:
        """The port of each of the network's devices, or of a newcomer that the view was made with, or `DEAD`."""

    @abc.abstractmethod
    def tap_groups(self) -> TapGroups:
        """The controllable taps."""

    @abc.abstractmethod
    def describe(self, state: LoadFlow, fleet: Fleet, power: Complexes, prices: Floats | None = None) -> State:
        """`power` is what the fleet feeds, and `prices` has an entry for each port."""

    @abc.abstractmethod
    def limit_name(self, limit: int) -> tuple[str, LimitName]:
        """The element that sets a limit, and its field."""

    @abc.abstractmethod
    def violations(self, state: LoadFlow, period: int | None = None) -> list[Violation]:
        """Every bus and branch outside a limit, the worst first."""

    @abc.abstractmethod
    def binding(self, state: LoadFlow, multipliers: Floats, binds: Mask) -> list[Binding]:
        """The elements of the limits that bind, each once, the most valuable first."""

    def supplied(self, rows: Sequence[Connected]) -> Floats:
        """The share of each device that a source reaches."""
        return self.topology.energised(rows).astype(float)

    def dispatchable(self) -> list[Generator | Load]:
        """The generators, storage and sheddable loads that are wholly supplied."""
        rows = connected(self.topology)
        return list(itertools.compress(rows, self.supplied(rows) == 1))

    def supply_warnings(self) -> Iterator[Finding]:
        network, node_of_bus = self.network, self.topology.node_of_bus
        dead = np.flatnonzero(node_of_bus < 0)
        if len(dead):
            names = [network.buses[bus].id for bus in dead]
            cut_off = [row for row in network.loads if node_of_bus[self.topology.bus_index[row.bus]] < 0]
            unserved = sum(max(row.p_mw, 0) for row in cut_off if row.in_service)
            detail = (
                f"No source reaches {name_some(names)}. "
                f"{unserved:.6g} MW of load is unserved, and devices there are off."
            )
            yield finding("de_energised", detail, f"/network/buses/{dead[0]}", names[0])
