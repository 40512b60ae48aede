"""The paper's three networks, with what it leaves open filled in."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandapower.networks

from radial_opf.opf.physics.tree.forest import Forest
from radial_opf.studies import intake
from tests.peers.from_pandapower import from_pandapower

CASES = Path(__file__).resolve().parents[2] / "tests" / "cases"
BAND = {"v_min_pu": 0.95, "v_max_pu": 1.05}
BOUND_SHARE = 1.1
SMALLEST_BOUND = 1e-9  # The schema wants a positive bound, also where there is no load downstream.


@dataclass(frozen=True)
class Benchmark:
    """`network` has its generators at 100 %. `injection` turns that factor into the MW that the paper quotes."""

    name: str
    variant: str
    network: dict
    rating_a: float
    measure: str
    injection: Callable[[float], float]

    def at(self, factor: float) -> dict:
        generators = [row | {"p_max_mw": factor * row["p_max_mw"]} for row in self.network["generators"]]
        return self.network | {"generators": generators}


def three_cables(length_km: float) -> dict:
    """Table I."""
    network = _case("three_cables_1km")
    for line in network["lines"]:
        line["length_km"] = length_km
        del line["p_bound_mw"], line["q_bound_mvar"]
    return network


def ieee34(with_transformer: bool) -> Benchmark:
    network = _case("ieee34_pv")
    network["generators"] = [
        {"id": f"pv{row['bus']}", "bus": row["bus"], "p_max_mw": row["p_mw"]} for row in network["loads"]
    ]
    if not with_transformer:
        network["buses"] = [bus | {"vn_kv": 24.9} for bus in network["buses"]]
        network |= {"transformers": [], "switches": [{"id": "832-888", "from_bus": "832", "to_bus": "888"}]}
    load = sum(row["p_mw"] for row in network["loads"])
    variant = "with its transformer" if with_transformer else "all at 24.9 kV"
    return Benchmark("IEEE 34", variant, _bounded(network), 104.34, "net injection", lambda factor: (factor - 1) * load)


def cigre(with_transformers: bool) -> Benchmark:
    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    net.line.loc[net.switch.element[~net.switch.closed], "in_service"] = False
    net.switch["closed"] = True
    network = from_pandapower(net)
    network["generators"] += [
        {"id": f"battery{row.Index}", "bus": f"b{row.bus}", "p_max_mw": abs(row.p_mw)}
        for row in net.storage.itertuples()
    ]
    if not with_transformers:
        sources = [{"id": f"grid{row['id']}", "bus": row["lv_bus"]} for row in network["transformers"]]
        buses = [bus for bus in network["buses"] if bus["vn_kv"] == 20]
        network |= {"buses": buses, "sources": sources, "transformers": []}
    capacity = sum(row["p_max_mw"] for row in network["generators"])
    variant = "with its transformers" if with_transformers else "20 kV part"
    return Benchmark("CIGRE MV", variant, _bounded(network), 974.2786, "generation", lambda factor: factor * capacity)


def _case(name: str) -> dict:
    return json.loads((CASES / name / "request.json").read_bytes())["network"]


def _bounded(network: dict) -> dict:
    """With the voltage band of Section VII.B, and bounds (12.g) at 110 % of the load downstream."""
    network["buses"] = [bus | BAND for bus in network["buses"]]
    topology = intake.prepare({"network": network}).topology
    load = 0j * topology.parent
    for row in network["loads"]:
        load[topology.node_of_bus[topology.bus_index[row["bus"]]]] += complex(row["p_mw"], row["q_mvar"])
    downstream = BOUND_SHARE * Forest(topology.parent).below(load)[topology.conductor_nodes.max(axis=1)]
    for branch, bound in zip([*network["lines"], *network["transformers"]], downstream.tolist(), strict=True):
        branch |= {"p_bound_mw": max(bound.real, SMALLEST_BOUND), "q_bound_mvar": max(bound.imag, SMALLEST_BOUND)}
    return network
