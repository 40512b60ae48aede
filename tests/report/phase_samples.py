"""A small unbalanced request of every kind and outcome, and a feeder with every awkward shape."""

import functools

import radial_opf
from radial_opf.examples import read_example
from tests.report.samples import HORIZON

OVERHEAD = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.35, "r0_ohm_per_km": 0.6, "x0_ohm_per_km": 1.1, "max_i_a": 300}
LEAKAGE = {"vk_percent": 2, "vkr_percent": 1}
THIRD_LEAKAGE = {"vk_hv_percent": 2, "vkr_hv_percent": 1, "vk_lv_percent": 1.6, "vkr_lv_percent": 1}


def street(unbalance: float = 2, **roof: float) -> dict:
    """The bundled example. `roof` changes the PV unit on phase 1 at the street's end."""
    network = read_example("village_street")["network"]
    network["buses"][3]["max_unbalance_percent"] = unbalance
    network["generators"][1] |= roof
    return network


def _line(start: str, end: str, km: float, *conductors: int) -> dict:
    ends = {"id": f"{start}-{end}", "from_bus": start, "to_bus": end}
    return {**ends, "length_km": km, "conductors": list(conductors or (1, 2, 3)), **OVERHEAD}


def _unit(name: str, hv: tuple[str, float], lv: tuple[str, float], mva: float, **windings: object) -> dict:
    ends = {"hv_bus": hv[0], "vn_hv_kv": hv[1], "lv_bus": lv[0], "vn_lv_kv": lv[1]}
    return {"id": name, **ends, "sn_mva": mva, **LEAKAGE, **windings}


def odd_shapes() -> dict:
    """A bank of regulators, a third winding, a centre tap, a floating part, dead phases, and phases on two ways."""
    levels = dict.fromkeys(("head", "bank", "fork", "spur", "stub", "orphan", "detour", "far"), 12.47)
    levels |= {"mill": 4.16, "aux": 0.48, "pump": 0.48, "pole": 0.208, "house": 0.208, "island": 12.47}
    coils = [
        {"hv_winding": {"conductors": [n]}, "lv_winding": {"conductors": [n], "ratio": 1 + n / 100}} for n in (1, 2, 3)
    ]
    second_half = {"bus": "pole", "vn_kv": 0.12, "conductors": [0], "star_conductor": 2, **THIRD_LEAKAGE}
    centre_tap = {"hv_winding": {"conductors": [3]}, "lv_winding": {"conductors": [1]}, "tertiary_winding": second_half}
    third = {"bus": "aux", "vn_kv": 0.48, **THIRD_LEAKAGE}
    return {
        "name": "Odd shapes",
        "model": "unbalanced",
        "buses": [{"id": name, "vn_kv": kv} for name, kv in levels.items()],
        "sources": [{"id": "grid", "bus": "head"}],
        "lines": [
            _line("bank", "fork", 3),
            _line("fork", "spur", 2, 3),
            _line("spur", "stub", 1, 2, 3),
            _line("stub", "orphan", 1, 2),
            _line("fork", "far", 2, 1, 2),
            _line("fork", "detour", 1, 3),
            _line("detour", "far", 1.5, 3),
            _line("pole", "house", 0.03, 1, 2),
        ],
        "transformers": [
            *(_unit(f"reg {n}", ("head", 7.2), ("bank", 7.2), 2, **own) for n, own in enumerate(coils, start=1)),
            _unit("three", ("fork", 12.47), ("mill", 4.16), 1, tertiary_winding=third),
            _unit("floating", ("far", 12.47), ("pump", 0.48), 0.3, vector_group="Dd0"),
            _unit("service", ("spur", 7.2), ("pole", 0.12), 0.025, **centre_tap),
        ],
        "loads": [
            {"id": "mill", "bus": "mill", "p_mw": 0.5},
            {"id": "aux", "bus": "aux", "p_mw": 0.1},
            {"id": "farm", "bus": "far", "conductors": [1], "p_mw": 0.9},
            {"id": "pump", "bus": "pump", "conductors": [1, 2], "connection": "delta", "p_mw": 0.08},
            {"id": "oven", "bus": "house", "conductors": [2], "p_mw": 0.016},
        ],
    }


def requests() -> dict[str, dict]:
    def sunshine(field: str, *values: float) -> dict:
        profile = {"element": "generators", "id": "roof 1", "field": field, "values": values}
        return {"kind": "schedule", "network": street(), "horizon": HORIZON, "profiles": [profile]}

    charger = {"id": "charger", "bus": "street end", "conductors": [2], "max_export_mw": 0.02, "max_import_mw": 0.02}
    quiet = street(unbalance=1.2, p_max_mw=0.002)
    return {
        "opf": read_example("village_street"),
        "opf held by unbalance": {"network": street(unbalance=0.5), "method": "sequential"},
        "opf infeasible": {"network": street(unbalance=0.5, p_min_mw=0.015)},
        "load_flow": {"kind": "load_flow", "network": quiet},
        "load_flow broken": {"kind": "load_flow", "network": street(unbalance=1)},
        "load_flow odd": {"kind": "load_flow", "network": odd_shapes()},
        "conditions": {"kind": "conditions", "network": street()},
        "schedule": sunshine("p_max_mw", 0.001, 0.015, 0.004),
        "schedule infeasible": sunshine("p_min_mw", 0, 0.015, 0),
        "envelopes": {"kind": "envelopes", "network": quiet, "participants": [charger]},
        "envelopes infeasible": {"kind": "envelopes", "network": street(unbalance=1), "participants": [charger]},
        "hosting_capacity": {"kind": "hosting_capacity", "network": quiet, "conductors": [2]},
        "hosting_capacity broken": {"kind": "hosting_capacity", "network": street(unbalance=1)},
    }


@functools.cache
def solved(name: str) -> radial_opf.Solution:
    return radial_opf.solve(requests()[name])
