"""The positive sequence of a network with circulant matrices, as a balanced network, and the way between the two."""

import dataclasses
from typing import Any

import numpy as np

from radial_opf.network.dispatchable import ObjectiveName
from radial_opf.network.phases.assembly import SEQUENCES, End
from radial_opf.network.phases.circulant import MATRICES, phase_places
from radial_opf.network.phases.conductors import source_ohm
from radial_opf.network.phases.gauges import Gauges
from radial_opf.network.phases.terminals import ports
from radial_opf.network.reduction import Reduced, network_objective, reduce_network
from radial_opf.network.schema import PHASES, Bus, Line, Source, Transformer, unchecked_copy
from radial_opf.network.topology import Topology, trace
from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.paper.positive_sequence import Decoupled
from radial_opf.opf.paper.sequence_bounds import ALONE, Triples
from radial_opf.opf.physics.limits import Kind
from radial_opf.opf.physics.nodal.parts import Parts
from radial_opf.opf.physics.tree.model import TreeModel

SEQUENCE_FIELDS = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "g_us_per_km")
WIDE_BAND = {"v_min_pu": 0.0, "v_max_pu": 10.0}


def positive_sequence(topology: Topology) -> Reduced:
    """Elements keep their places. A source's impedance becomes a further line, from a further bus."""
    network = topology.network
    live = topology.conductor_live.tolist()
    lines = [_line(line, used) for line, used in zip(network.lines, live, strict=False)]
    buses, sources = list(network.buses), list(network.sources)
    for place, source in enumerate(sources):
        bus = buses[topology.bus_index[source.bus]]
        if source.in_service and (ohm := _positive_ohm(source, bus)):
            inner = "emf"
            while (inner := f"{inner} {place}") in topology.bus_index:
                pass
            buses.append(unchecked_copy(bus, id=inner, **WIDE_BAND))
            sources[place] = unchecked_copy(source, bus=inner)
            line = Line(id=source.id, from_bus=bus.id, to_bus=bus.id, length_km=1.0)
            lines.append(unchecked_copy(line, from_bus=inner, r_ohm_per_km=ohm.real, x_ohm_per_km=ohm.imag))
    lists: dict[str, Any] = {
        "transformers": list(map(_transformer, network.transformers)),
        "switches": [row if phase_places(row) else unchecked_copy(row, closed=False) for row in network.switches],
    }
    return reduce_network(
        trace(unchecked_copy(network, model="balanced", buses=buses, sources=sources, lines=lines, **lists))
    )


def _line(line: Line, live: bool) -> Line:
    if not live or not (phases := phase_places(line)):
        return unchecked_copy(line, in_service=False)
    if line.r_matrix_ohm_per_km is None:
        return line
    own, other = phases[:2]
    given = [getattr(line, field) for field in MATRICES]
    values = [0.0 if rows is None else rows[own][own] - rows[own][other] for rows in given]
    return unchecked_copy(line, **dict(zip(SEQUENCE_FIELDS, values, strict=True)))


def _transformer(unit: Transformer) -> Transformer:
    hv_kv, lv_kv, *_ = (port.vn_kv * (port.winding.ratio or 1) for port in ports(unit))
    return unchecked_copy(unit, vn_hv_kv=hv_kv, vn_lv_kv=lv_kv)


def _positive_ohm(source: Source, bus: Bus) -> complex:
    ohm = complex(SEQUENCES[1] @ source_ohm(source, len(PHASES), bus.vn_kv / np.sqrt(3)) @ SEQUENCES[1].conj())
    return ohm if any((source.sk_mva, source.r_ohm, source.x_ohm)) else 0j


def decoupled(topology: Topology, gauges: Gauges, parts: Parts, objective: ObjectiveName) -> Decoupled:
    reduced, given = positive_sequence(topology), topology.network
    weights, node_of_bus = network_objective(reduced, objective), reduced.topology.node_of_bus
    if objective == "current":
        inside_sources = reduced.topology.conductor_nodes[len(given.lines) : len(reduced.network.lines)].max(axis=1)
        weights = dataclasses.replace(
            weights, per_f=weights.per_f * ~np.isin(np.arange(reduced.grid.size), inside_sources)
        )
    energised = np.flatnonzero(topology.node_of_bus >= 0)
    node_of_station = np.zeros(len(topology.parent), dtype=np.intp)
    np.maximum.at(node_of_station, topology.node_of_bus[energised], node_of_bus[energised])
    counterpart, unit = _counterparts(reduced, gauges, parts, node_of_station)
    tree, triples = TreeModel(reduced.grid, weights), _triples(gauges, parts.circuit.gauges.shape[0])
    return Decoupled(parts, triples, tree, node_of_station[parts.ports.station], counterpart, unit)


def _counterparts(reduced: Reduced, gauges: Gauges, parts: Parts, node_of_station: Indices) -> tuple[Indices, Floats]:
    wiring, limits, nodes = gauges.wiring, parts.limits, reduced.grid.size
    node = node_of_station[limits.station]
    counterpart, unit = node + nodes * (limits.kind == Kind.HIGH_VOLTAGE), 1 / reduced.grid.gain[node]
    on_a_phase = np.isin(wiring.terminal_conductor[gauges.rated], PHASES)
    terminals, currents = gauges.rated[on_a_phase], np.flatnonzero(limits.is_current)
    element, lines = wiring.terminal_element[terminals], len(wiring.topology.network.lines)
    conductor = element + (element >= lines) * (len(reduced.network.lines) - lines)
    end = np.searchsorted(reduced.conductors, conductor) + len(reduced.conductors) * wiring.terminal_end[terminals]
    counterpart[currents] = ALONE
    counterpart[currents[on_a_phase]] = 2 * nodes + end
    unit[currents[on_a_phase]] = gauges.amperes[terminals] / reduced.amperes[end]
    return counterpart, unit


def _triples(gauges: Gauges, count: int) -> Triples:
    """The bands of each bus, and the phase currents at each end of a branch. The unloaded voltages show their order."""
    wiring, label, phasor = gauges.wiring, np.full(count, ALONE), np.ones(count, dtype=complex)
    bands = slice(gauges.first_terminal)
    label[bands], phasor[bands] = gauges.band_bus, gauges.bands[:, : wiring.nodes] @ wiring.unloaded
    terminals = gauges.rated[np.isin(wiring.terminal_conductor[gauges.rated], PHASES)]
    end = len(End) * wiring.terminal_element[terminals] + wiring.terminal_end[terminals]
    label[gauges.first_terminal + terminals] = len(wiring.topology.network.buses) + end
    phasor[gauges.first_terminal + terminals] = wiring.unloaded[wiring.terminal_node[terminals]]
    return Triples(label, np.exp(1j * np.angle(phasor)))
