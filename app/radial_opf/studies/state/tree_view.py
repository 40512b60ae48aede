"""A balanced radial network, seen through the tree model."""

from collections.abc import Sequence
from functools import cached_property

from radial_opf.network.dispatchable import Fleet, ObjectiveName
from radial_opf.network.reduction import network_objective, reduce_network
from radial_opf.network.tap_groups import TapGroups, tap_groups
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask
from radial_opf.opf.physics.model import State as LoadFlow
from radial_opf.opf.physics.tree.load_flow import as_flow
from radial_opf.opf.physics.tree.model import TreeModel
from radial_opf.studies.state.rows import Binding, LimitName, State, Violation
from radial_opf.studies.state.tree_limits import NamedLimits
from radial_opf.studies.state.tree_rows import describe_state
from radial_opf.studies.state.view import Attached, View


class TreeView(View):
    model: TreeModel

    def __init__(self, topology: Topology, objective: ObjectiveName) -> None:
        self.topology, self.objective, self.reduced = topology, objective, reduce_network(topology)
        self.model = TreeModel(self.reduced.grid, network_objective(self.reduced, objective))

    def changed(self, topology: Topology) -> "TreeView":
        return TreeView(topology, self.objective)

    def ports(self, rows: Sequence[Attached]) -> Indices:
        return self.topology.node_of_bus[[self.topology.bus_index[row.bus] for row in rows]]

    def tap_groups(self) -> TapGroups:
        return tap_groups(self.topology)

    def describe(self, state: LoadFlow, fleet: Fleet, power: Complexes, prices: Floats | None = None) -> State:
        return describe_state(self.reduced, as_flow(state), fleet, power, prices)

    def limit_name(self, limit: int) -> tuple[str, LimitName]:
        setting = self._named.setting(limit)
        return setting.id, setting.field

    def violations(self, state: LoadFlow, period: int | None = None) -> list[Violation]:
        return self._named.violations(as_flow(state), period)

    def binding(self, state: LoadFlow, multipliers: Floats, binds: Mask) -> list[Binding]:
        return self._named.binding(as_flow(state), multipliers * binds)

    @cached_property
    def _named(self) -> NamedLimits:
        return NamedLimits(self.reduced, self.model.limits)
