"""Reduce a network to the arrays of the nodal model."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from radial_opf.network.circuits import columns
from radial_opf.network.dispatchable import ObjectiveName
from radial_opf.network.phases.assembly import Role
from radial_opf.network.phases.gauges import Gauges
from radial_opf.network.phases.outlets import Outlets
from radial_opf.network.phases.taps import phase_tap_groups
from radial_opf.network.phases.transformers import tap_factor
from radial_opf.network.phases.wiring import Wiring
from radial_opf.network.schema import PHASES, Network
from radial_opf.network.topology import Topology, adjacency
from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, totals
from radial_opf.opf.physics.nodal.circuit import Circuit
from radial_opf.opf.physics.nodal.load_flow import Equations
from radial_opf.opf.physics.nodal.matrices import Matrix, matrix, scaled
from radial_opf.opf.physics.nodal.objective import Objective
from radial_opf.opf.physics.nodal.parts import Boosts, Parts


class Phased:
    """What the periods and tap positions of a network have in common. `newcomers` get ports too."""

    def __init__(self, topology: Topology, newcomers: Sequence[Any] = ()) -> None:
        self.topology, network = topology, topology.network
        self.wiring = Wiring(topology)
        self.gauges = Gauges(self.wiring)
        self.outlets = Outlets(self.gauges, [*network.loads, *network.generators, *network.storage, *newcomers])
        self.load_ports, self.groups = self.outlets.ports_of(network.loads), phase_tap_groups(topology)
        self.circuit = self._circuit()
        self._forms: dict[ObjectiveName, Matrix] = {}

    def parts(self, network: Network, objective: ObjectiveName) -> Parts:
        """For the same elements, whose values may differ as profiles and taps change them. Shunts must not."""
        wiring, circuit = self.wiring, self.circuit
        turns = np.array(list(map(tap_factor, network.transformers))) / self._tap_factors
        if (turns != 1).any():
            circuit = circuit.with_turns(self._by_transformer(turns, 1.0))
        v_pu = np.append(columns(network.sources, "v_pu")[0], 0)[np.where(wiring.role == Role.SOURCE, wiring.owner, -1)]
        circuit = dataclasses.replace(circuit, emf=np.concatenate([np.zeros(wiring.nodes), wiring.emf * v_pu]))
        p, q, in_service = columns(network.loads, "p_mw", "q_mvar", "in_service")
        demand: Complexes = totals(self.load_ports, (p + 1j * q) * in_service, self.outlets.count)
        return Parts(
            Equations(circuit, self.outlets.legs(demand)),
            self.outlets.ports(demand),
            self.gauges.limits(network, circuit.island),
            self._objective(network, objective),
            self._boosts,
        )

    @cached_property
    def _tap_factors(self) -> Floats:
        return np.array(list(map(tap_factor, self.topology.network.transformers)))

    def _by_transformer(self, values: Any, otherwise: float) -> Any:
        """For each unknown, the value of the transformer whose tapped winding it has."""
        tapped = np.diff(self.circuit.tapped.indptr) > 0
        owner = np.append(np.zeros(self.wiring.nodes, dtype=np.intp), self.wiring.owner)
        return np.append(values, otherwise)[np.where(tapped, owner - len(self.topology.network.lines), -1)]

    @cached_property
    def _boosts(self) -> Boosts:
        count = len(self.topology.network.transformers)
        place, sense = np.full(count, -1), np.zeros(count)
        for group, members in enumerate(self.groups.members):
            for member in members:
                place[member.transformer] = group
                sense[member.transformer] = member.sense * np.sign(member.tap.step_percent)
        return Boosts(self._by_transformer(place, -1), self._by_transformer(sense, 0.0))

    def _circuit(self) -> Circuit:
        wiring, parent = self.wiring, self.topology.parent
        gauges, tapped_gauges = self.gauges.matrices()
        entries = wiring.incidence.tocoo()
        owner, touched = wiring.station[wiring.nodes + entries.row], wiring.station[entries.col]
        below = np.flatnonzero(parent >= 0)
        links = np.concatenate([np.column_stack([owner, touched]), np.column_stack([below, parent[below]])])
        busbar = parent < 0
        busbar[wiring.station[wiring.nodes :][wiring.role == Role.TRANSFORMER]] = True
        return Circuit(
            equations=wiring.equations(),
            emf=np.zeros(wiring.size, dtype=complex),
            gauges=gauges,
            block=np.concatenate([np.full(wiring.nodes, -1), wiring.block]),
            terminal_voltage=self._as_branch_rows(wiring.delivered),
            tapped=self._as_branch_rows(wiring.tapped),
            tapped_gauges=tapped_gauges,
            station=wiring.station,
            parent=parent,
            island=csgraph.connected_components(adjacency(links, len(parent)), directed=False)[1].astype(np.intp),
            busbar=busbar,
            hangs_on_parent=self._hanging(entries, owner, touched),
        )

    def _as_branch_rows(self, by_terminal: Matrix) -> Matrix:
        wiring, entries = self.wiring, (by_terminal @ self.wiring.gather).tocoo()
        return matrix(wiring.nodes + entries.row, entries.col, entries.data, (wiring.size, wiring.size))

    def _hanging(self, entries: Any, owner: Indices, touched: Indices) -> Mask:
        """A station's own branches must reach all its nodes, and notice when those all move together."""
        wiring, parent, own = self.wiring, self.topology.parent, owner == touched
        together = np.abs(totals(entries.row[own], entries.data[own], len(wiring.role)))
        hangs = totals(wiring.station[wiring.nodes :], together, len(parent)) > 1e-6
        hangs[wiring.station[np.setdiff1d(np.arange(wiring.nodes), entries.col[own])]] = False
        stray = ~own & (touched != parent[owner])
        hangs[owner[stray]] = hangs[touched[stray]] = False
        return hangs

    def _objective(self, network: Network, name: ObjectiveName) -> Objective:
        wiring, circuit, gauges = self.wiring, self.circuit, self.gauges
        costs = columns(network.sources, "cost_per_h", "price_per_mwh", "price_per_mw2h", "in_service")
        fixed, price, price_squared = costs[:-1] * costs[-1] * (name == "cost")
        deviation, gauge_island = np.zeros(circuit.gauges.shape[0]), np.zeros(circuit.gauges.shape[0], dtype=np.intp)
        if name == "voltage_deviation":
            deviation[: len(gauges.band_bus)] = 1 / np.bincount(gauges.band_bus)[gauges.band_bus]
            gauge_island[: len(gauges.band_bus)] = circuit.island[self.topology.node_of_bus[gauges.band_bus]]
        feeding = np.flatnonzero(wiring.role == Role.SOURCE)
        shape = len(network.sources), wiring.size
        return Objective(
            fixed=fixed,
            price=price,
            price_squared=price_squared,
            source_island=circuit.island[self.topology.source_nodes],
            source_branches=matrix(wiring.owner[feeding], wiring.nodes + feeding, np.ones(len(feeding)), shape),
            form=self.form(name),
            deviation=deviation,
            gauge_island=gauge_island,
        )

    def form(self, name: ObjectiveName) -> Matrix:
        """The losses of lines, transformers and groundings, or a third of the lines' squared currents in kA."""
        if name not in self._forms:
            wiring, form = self.wiring, Matrix((self.wiring.size, self.wiring.size), dtype=complex)
            if name == "losses":
                at_nodes = wiring.gather.T @ scaled(wiring.terminal_shunt, wiring.terminal_element >= 0)
                form = sparse.block_diag([at_nodes, scaled(wiring.impedance, wiring.role != Role.SOURCE)], format="csr")
            elif name == "current":
                ka = self.gauges.amperes[wiring.conductor_ends[:, 0]] / 1000 * (wiring.role == Role.LINE)
                form = sparse.diags_array(np.append(np.zeros(wiring.nodes), ka**2 / len(PHASES) + 0j), format="csr")
            self._forms[name] = Matrix((form + form.conj().T) / 2)
        return self._forms[name]
