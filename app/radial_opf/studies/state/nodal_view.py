"""An unbalanced network, seen through the nodal model."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from radial_opf.network.dispatchable import Fleet, ObjectiveName
from radial_opf.network.findings import Finding, finding, json_pointer, name_some
from radial_opf.network.phases.phased import Phased
from radial_opf.network.schema import Connected
from radial_opf.network.tap_groups import TapGroups
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask
from radial_opf.opf.physics.model import State as LoadFlow
from radial_opf.opf.physics.nodal.load_flow import as_phasors
from radial_opf.opf.physics.nodal.model import NodalModel
from radial_opf.studies.state.nodal_limits import ConductorLimits
from radial_opf.studies.state.nodal_rows import describe_phasors
from radial_opf.studies.state.rows import Binding, LimitName, State, Violation
from radial_opf.studies.state.view import DEAD, Attached, View

WHOLE = 1 - 1e-9


class NodalView(View):
    model: NodalModel

    def __init__(
        self, topology: Topology, objective: ObjectiveName, newcomers: Sequence[Attached], phased: Phased | None = None
    ) -> None:
        self.topology, self.objective, self.newcomers = topology, objective, newcomers
        self.phased = phased or Phased(topology, newcomers)
        self.model = NodalModel(self.phased.parts(topology.network, objective))

    def changed(self, topology: Topology) -> "NodalView":
        same_shunts = topology.network.shunts is self.phased.topology.network.shunts
        return NodalView(topology, self.objective, self.newcomers, self.phased if same_shunts else None)

    def ports(self, rows: Sequence[Attached]) -> Indices:
        """One that lacks any of its phases has none."""
        ports = self.phased.outlets.ports_of(rows)
        return np.where(self.phased.outlets.supplied[ports] > WHOLE, ports, DEAD)

    def supplied(self, rows: Sequence[Connected]) -> Floats:
        outlets = self.phased.outlets
        share = outlets.supplied[outlets.ports_of(rows)]
        return np.where(share > WHOLE, 1, share) * self.topology.energised(rows)

    def tap_groups(self) -> TapGroups:
        return self.phased.groups

    def describe(self, state: LoadFlow, fleet: Fleet, power: Complexes, prices: Floats | None = None) -> State:
        return describe_phasors(self.phased, self.network, self.model.parts, as_phasors(state), prices)

    def limit_name(self, limit: int) -> tuple[str, LimitName]:
        setting = self._named.setting(limit)
        return setting.id, setting.field

    def violations(self, state: LoadFlow, period: int | None = None) -> list[Violation]:
        return self._named.violations(as_phasors(state), period)

    def binding(self, state: LoadFlow, multipliers: Floats, binds: Mask) -> list[Binding]:
        return self._named.binding(as_phasors(state), multipliers * binds)

    def supply_warnings(self) -> Iterator[Finding]:
        yield from super().supply_warnings()
        for list_name in ("loads", "generators", "storage"):
            rows = getattr(self.network, list_name)
            supplied = self.supplied(rows)
            if len(lacking := np.flatnonzero(self.topology.energised(rows) & (supplied < 1)).tolist()):
                names, effect = [rows[place].id for place in lacking], "They are off."
                if list_name == "loads":
                    unserved = sum(max(rows[place].p_mw, 0) * (1 - supplied[place]) for place in lacking)
                    effect = f"{unserved:.6g} MW of load is unserved."
                detail = f"No source reaches some conductors of {name_some(names)}. {effect} Check their conductors."
                yield finding("de_energised", detail, json_pointer("network", list_name, lacking[0]), names[0])

    @cached_property
    def _named(self) -> ConductorLimits:
        return ConductorLimits(self.phased.gauges, self.network, self.model.parts)
