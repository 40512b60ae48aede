"""Generators that hold a voltage. The model has none, so each is pinned at the Q that holds it in the file's case."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from radial_opf.formats.draft import MOST_NAMED, Outcome
from radial_opf.network.dispatchable import connected, fleet, uncontrolled_power
from radial_opf.network.findings import finding, name_some
from radial_opf.network.reduction import reduce_network
from radial_opf.network.schema import LARGEST, Network
from radial_opf.network.topology import radial_faults, trace
from radial_opf.opf.arrays import Complexes, Floats, Indices, totals
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.load_flow import algorithm_1

NOT_HELD = (
    "holds a voltage in the file, which no generator does here. An opf chooses its Q within its limits, "
    "and a load_flow takes the Q nearest 0."
)
HELD = (
    "holds a voltage in the file, and was pinned at the Q that holds it with the file's loads. "
    "That Q stays when they change."
)
TOLERANCE = 1e-9
PROBE = 1e-4  # The share of a node's reach by which its Q is moved to find the slopes.
# These three bound the time that an import can spend here.
MOST_STEPS, MOST_SWEEPS, MOST_STACKED_NODES = 15, 100, 300_000


def hold_voltages(outcome: Outcome, v_pu: Mapping[str, float]) -> Outcome:
    """`v_pu` has the set voltage of each such generator, by id."""
    network, warnings = outcome
    if not v_pu:
        return outcome
    with np.errstate(all="ignore"):
        q_mvar = _reactive_powers(network, v_pu)
    if q_mvar is not None:
        generators = [
            dataclasses.replace(row, q_min_mvar=q_mvar[row.id], q_max_mvar=q_mvar[row.id]) if row.id in q_mvar else row
            for row in network.generators
        ]
        network = dataclasses.replace(network, generators=generators)
    detail = f"{name_some(list(v_pu), MOST_NAMED)}: {NOT_HELD if q_mvar is None else HELD}"
    return network, [finding("approximated", detail, "", next(iter(v_pu))), *warnings]


def _reactive_powers(network: Network, v_pu: Mapping[str, float]) -> dict[str, float] | None:
    """None if the network is meshed, or if no load flow holds the voltages."""
    topology = trace(network)
    if next(radial_faults(topology), None) is not None:
        return None
    elements = connected(topology)
    grid, devices = reduce_network(topology).grid, fleet(elements, topology.node_of_bus[topology.buses_of(elements)])
    power = uncontrolled_power(devices.elements)
    # At a source the voltage is held already.
    holding = np.array([row.id in v_pu for row in devices.elements], dtype=bool)
    holding &= ~grid.forest.is_root[devices.devices.port]
    if not holding.any():
        return {}
    ids = [devices.elements[i].id for i in np.flatnonzero(holding)]
    nodes, first, group, sharing = np.unique(
        devices.devices.port[holding], return_index=True, return_inverse=True, return_counts=True
    )
    demand = grid.demand - totals(devices.devices.port, np.where(holding, power.real, power), grid.size)
    q = _newton(grid, demand, nodes, (np.array([v_pu[ids[i]] for i in first]) / grid.gain[nodes]) ** 2)
    return None if q is None else dict(zip(ids, (q / sharing)[group].tolist(), strict=True))


def _newton(grid: Grid, demand: Complexes, nodes: Indices, wanted: Floats) -> Floats | None:
    """Each step solves one stack of load flows: the present point, and a probe at each node."""
    count = len(nodes)
    if (count + 1) * grid.size > MOST_STACKED_NODES:
        return None
    q, probes = np.zeros(count), PROBE * grid.reach[nodes]
    for _ in range(MOST_STEPS):
        cases = np.tile(demand, (count + 1, 1))
        cases[:, nodes] -= 1j * (q + np.vstack([np.zeros(count), np.diag(probes)]))
        flow, converged = algorithm_1(grid, cases, most_sweeps=MOST_SWEEPS)
        if not converged.all():
            return None
        v = flow.v[:, nodes]
        if np.abs(wanted - v[0]).max() < TOLERANCE:
            return q if np.abs(q).max() < LARGEST else None
        try:
            q = q + np.linalg.solve((v[1:] - v[0]).T / probes, wanted - v[0])
        except np.linalg.LinAlgError:
            return None
    return None
