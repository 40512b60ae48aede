"""Check an import against the engine's own solution, so that nothing is misread without a word."""

from collections.abc import Iterator

import numpy as np

from radial_opf.formats.opendss.circuit import Circuit
from radial_opf.network.dispatchable import uncontrolled_power
from radial_opf.network.findings import Finding, finding
from radial_opf.network.phases.phased import Phased
from radial_opf.network.phases.wiring import Wiring
from radial_opf.network.schema import Generator, Load, Network
from radial_opf.network.topology import trace
from radial_opf.opf.arrays import Complexes, totals
from radial_opf.opf.physics.nodal.load_flow import as_phasors
from radial_opf.opf.physics.nodal.model import NodalModel
from radial_opf.tracker import StudyError

AGREEMENT_PU = 2e-5
CODE = "differs_from_file"


def disagreement(network: Network, circuit: Circuit) -> Iterator[Finding]:
    if not circuit.volts or not any(source.in_service for source in network.sources):
        return
    solved = _load_flow(network)
    if solved is None:
        yield finding(CODE, "OpenDSS solves this circuit, but the load flow here does not. Jobs on it may fail.")
        return
    wiring, ours = solved
    volts = [circuit.voltages(bus.id) for bus in network.buses]
    nodes = zip(wiring.bus.tolist(), wiring.conductor.tolist(), strict=True)
    theirs = np.array([volts[bus].get(conductor, np.nan) for bus, conductor in nodes], dtype=complex)
    error = ours - theirs / (1e3 * wiring.assembly.base_kv[wiring.bus])
    known = np.isfinite(error) & ~wiring.dead
    # Where nothing grounds a bus, only the voltages between its conductors mean anything.
    loose, count = known & wiring.floating, len(network.buses)
    shift = totals(wiring.bus[loose], error[loose], count) / np.bincount(wiring.bus[loose], minlength=count).clip(1)
    apart = np.where(known, np.abs(error - shift[wiring.bus] * loose), 0)
    if apart.max(initial=0) > AGREEMENT_PU:
        worst = int(apart.argmax())
        bus = network.buses[wiring.bus[worst]].id
        detail = (
            f"The load flow here differs from OpenDSS's by up to {apart[worst]:.1e} pu, at conductor "
            f"{wiring.conductor[worst]} of bus {bus!r}. Check the elements near it, and the other warnings."
        )
        yield finding(CODE, detail, "", bus)


def _load_flow(network: Network) -> tuple[Wiring, Complexes] | None:
    devices: list[Generator | Load] = [row for row in (*network.generators, *network.storage) if row.in_service]
    try:
        with np.errstate(all="ignore"):
            phased = Phased(trace(network))
            fed = totals(phased.outlets.ports_of(devices), uncontrolled_power(devices), phased.outlets.count)
            state = NodalModel(phased.parts(network, "cost")).load_flow(fed)
    except (StudyError, RuntimeError):  # The latter is a singular factorisation.
        return None
    return None if state is None else (phased.wiring, as_phasors(state).w[: phased.wiring.nodes])
