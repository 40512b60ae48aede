"""Which elements treat the three phases alike, so that the sequences decouple."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import numpy as np

from radial_opf.network.phases.outlets import Outlet
from radial_opf.network.phases.terminals import line_conductors, ports
from radial_opf.network.schema import PHASES, Line, Shunt, Source, Switch, Transformer
from radial_opf.network.topology import Topology

MATRICES = ("r_matrix_ohm_per_km", "x_matrix_ohm_per_km", "c_matrix_nf_per_km", "g_matrix_us_per_km")
ALIKE = 1e-6  # Of a matrix's largest entry.
NOT_THREE_PHASE = "not on all three phases"


def uneven_elements(topology: Topology) -> Iterator[tuple[str, str]]:
    """The id of each energised element that couples the sequences, and why. Devices may be on any phases."""
    network, lines = topology.network, len(topology.network.lines)
    groups: list[tuple[Sequence[Any], Any, Any]] = [
        (network.sources, topology.energised(network.sources), _wye_fault),
        (network.lines, topology.conductor_live[:lines], _line_fault),
        (network.transformers, topology.conductor_live[lines:], _transformer_fault),
        (network.switches, topology.switch_live, _passage_fault),
        (network.shunts, topology.energised(network.shunts), _wye_fault),
    ]
    for rows, live, fault in groups:
        yield from ((row.id, reason) for row in compress(rows, live) if (reason := fault(row)))


def count_uneven_legs(topology: Topology) -> int:
    """The legs that the bounds on the sequences must follow: none while every device is on three phases."""
    network = topology.network
    devices = [*network.loads, *network.generators, *network.storage]
    sizes = [len(outlet.conductors) for outlet in set(map(Outlet.of, compress(devices, topology.energised(devices))))]
    return sum(sizes) if set(sizes) - {len(PHASES)} else 0


def phase_places(branch: Line | Switch) -> list[int]:
    """Where the phases are among its conductors. A neutral's wire or grounding has none."""
    return [place for place, ends in enumerate(_passages(branch)) if not set(ends).isdisjoint(PHASES)]


def _passages(branch: Line | Switch) -> list[tuple[int, int]]:
    if isinstance(branch, Line):
        return list(zip(*line_conductors(branch), strict=True))
    start = branch.conductors or PHASES
    return list(zip(start, branch.to_conductors or start, strict=True))


def _on_each_phase(conductors: Sequence[int] | None, star: int | None = None) -> bool:
    return sorted(conductors or PHASES) == list(PHASES) and star not in PHASES


def _wye_fault(row: Source | Shunt) -> str | None:
    return None if _on_each_phase(row.conductors, row.star_conductor) else NOT_THREE_PHASE


def _passage_fault(branch: Line | Switch) -> str | None:
    passages = _passages(branch)
    ends = zip(*(passages[place] for place in phase_places(branch)), strict=True)
    return None if all(map(_on_each_phase, ends)) else NOT_THREE_PHASE


def _line_fault(line: Line) -> str | None:
    """Moving each phase on to the next one's place must change no matrix."""
    if (fault := _passage_fault(line)) or line.r_matrix_ohm_per_km is None:
        return fault
    order, phases = np.arange(len(line.r_matrix_ohm_per_km)), phase_places(line)
    order[phases] = np.roll(phases, 1)
    for field in MATRICES:
        if (given := getattr(line, field)) is not None:
            values = np.array(given)
            if np.abs(values[order][:, order] - values).max() > ALIKE * np.abs(values).max():
                return f"{field} differs between the phases, as on an untransposed line"
    return None


def _transformer_fault(unit: Transformer) -> str | None:
    if not all(_on_each_phase(port.conductors, port.winding.star_conductor) for port in ports(unit)):
        return NOT_THREE_PHASE
    return None if unit.tertiary_winding is None else "a third winding, which AR-OPF has no model of"
