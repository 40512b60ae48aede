"""The peers agree with each other and with the published optima, and their checks can fail."""

import copy
import json
from pathlib import Path

import pytest

from tests.peers.contract import period_networks
from tests.peers.feeders import DICKERT, feeder
from tests.peers.ipopt_opf import ipopt
from tests.peers.pandapower_flow import can_host, coupling_faults, faults, hosting_capacity, safety_faults
from tests.peers.pandapower_opf import runopp
from tests.peers.replay import Replay
from tests.peers.scenarios import OBJECTIVES, stressed, sunny_noon

CASES = sorted(path.parent for path in Path(__file__).parents[1].glob("cases/*/request.json"))
CABLE = {"length_km": 6, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.12, "c_nf_per_km": 280, "g_us_per_km": 4}
WINDINGS = {"sn_mva": 5, "vn_hv_kv": 112, "vn_lv_kv": 20.5, "vk_percent": 10, "vkr_percent": 0.6}
TAP = {"side": "lv", "position": 3, "neutral": 2, "min": 0, "max": 4, "step_percent": 1.5}
STORE = {"capacity_mwh": 1, "energy_mwh": 0.1, "charge_efficiency": 0.9, "discharge_efficiency": 0.8}
EVERY_FIELD = {
    "frequency_hz": 60,
    "buses": [{"id": "hv", "vn_kv": 110}, *({"id": name, "vn_kv": 20, "v_max_pu": 1.05} for name in "abcde")],
    "sources": [{"id": "grid", "bus": "hv", "v_pu": 1.01, "angle_deg": 20, "price_per_mwh": 90, "price_per_mw2h": 1}],
    "transformers": [
        {"id": "t", "hv_bus": "hv", "lv_bus": "a", "pfe_kw": 9, "i0_percent": 0.5, "shift_deg": 150, "tap": TAP}
        | WINDINGS
        | {"max_loading_percent": 70}
    ],
    "lines": [
        {"id": "ab", "from_bus": "b", "to_bus": "a", "max_i_a": 120} | CABLE,
        {"id": "cd", "from_bus": "c", "to_bus": "d"} | CABLE,
        {"id": "de", "from_bus": "d", "to_bus": "e", "in_service": False} | CABLE,
    ],
    "switches": [{"id": "bc", "from_bus": "b", "to_bus": "c"}],
    "shunts": [{"id": "capacitor", "bus": "c", "q_mvar": -0.2, "p_mw": 0.01}],
    "loads": [
        {"id": "town", "bus": "b", "p_mw": 1, "q_mvar": 0.3, "p_min_mw": 0.4, "shed_cost_per_mwh": 10},
        {"id": "off", "bus": "b", "p_mw": 9, "in_service": False},
        {"id": "dark", "bus": "e", "p_mw": 1},
    ],
    "generators": [
        {"id": "pv", "bus": "d", "p_max_mw": 5, "s_max_mva": 4, "min_power_factor": 0.9},
        {"id": "wind", "bus": "c", "p_max_mw": 2, "power_factor": -0.95, "ramp_up_mw_per_min": 0.01, "initial_p_mw": 0},
        {"id": "gas", "bus": "a", "p_max_mw": 1, "cost": {"per_h": 3, "points": [[0, 0], [0.5, -10], [1, 60]]}},
    ],
    "storage": [{"id": "battery", "bus": "d", "p_min_mw": -1, "p_max_mw": 1, "min_power_factor": 0.8} | STORE],
}


def with_figures(request: dict, set_points: dict) -> dict:
    """The full result that a faultless service would give for these set-points."""
    flow = Replay(request["network"]).run(set_points)
    ceilings = {bus["id"]: bus.get("v_max_pu", 1.1) for bus in request["network"]["buses"]}
    buses = [
        {"id": key, "v_pu": v, "angle_deg": flow.angle_deg[key]}
        | {"margin_low_pu": v - 0.9, "margin_high_pu": ceilings[key] - v}
        for key, v in flow.v_pu.items()
    ]
    branches = [
        {"id": key, "p_from_mw": b.s_from.real, "q_from_mvar": b.s_from.imag}
        | {"p_to_mw": b.s_to.real, "q_to_mvar": b.s_to.imag}
        | vars(b)
        for key, b in flow.branches.items()
    ]
    sources = [{"id": key, "p_mw": s.real, "q_mvar": s.imag} for key, s in flow.sources.items()]
    totals = {"outcome": "solved", "objective": flow.objectives["cost"], "losses_mw": flow.losses_mw}
    return set_points | totals | {"buses": buses, "branches": branches, "sources": sources}


@pytest.mark.parametrize("case", CASES, ids=lambda path: path.name)
def test_ipopt_reproduces_the_reference_optimum(case):
    request, expected = (json.loads((case / name).read_text()) for name in ("request.json", "expected.json"))
    answer = ipopt(request)
    assert answer.solved == (expected["outcome"] == "solved")
    if answer.solved:
        assert answer.objective == pytest.approx(expected["optimum"], rel=1e-5)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_ipopt_and_pandapower_model_every_field_alike(objective):
    answer = ipopt({"network": EVERY_FIELD, "objective": objective})
    replay = Replay(EVERY_FIELD)
    flow = replay.run(answer.result)
    assert flow.objectives[objective] == pytest.approx(answer.objective, rel=1e-6, abs=1e-9)
    assert list(safety_faults(replay, EVERY_FIELD, answer.result, flow, 0.25)) == []


def test_runopp_reaches_ipopts_optimum():
    request = sunny_noon(feeder(DICKERT[0]))
    assert Replay(request["network"]).run().broken
    assert runopp(request).objective == pytest.approx(ipopt(request).objective, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "at", "field", "change", "named"),
    [
        ("generators", 0, "p_mw", 0.5, "branch t reaches"),
        ("generators", 1, "q_mvar", 0.001, "wind passes its fixed power factor"),
        ("storage", 0, "p_mw", 1.5, "battery passes its highest active power"),
        ("loads", 0, "p_mw", -0.7, "load town is served"),
        ("buses", 2, "v_pu", 1e-5, "reports v_pu"),
        ("buses", 2, "angle_deg", 0.01, "reports angle_deg"),
        ("branches", 0, "i_to_a", 0.1, "reports i_to_a"),
        ("sources", 0, "q_mvar", 0.001, "reports q_mvar"),
    ],
)
def test_a_tampered_result_is_caught(name, at, field, change, named):
    request = {"network": EVERY_FIELD}
    result = with_figures(request, ipopt(request).result)
    assert faults(request, result) == []
    result[name][at][field] += change
    assert any(named in fault for fault in faults(request, result))


def test_a_schedule_at_negative_prices_keeps_its_energy_and_ramps():
    prices = {"element": "sources", "id": "grid", "field": "price_per_mwh", "values": [-50, -50, -50, 120]}
    request = {"network": EVERY_FIELD, "horizon": {"steps": 4, "step_minutes": 60}, "profiles": [prices]}
    answer = ipopt(request)
    periods, replay = answer.result["periods"], Replay(EVERY_FIELD)
    flows = [
        replay.run(period, period=network) for period, network in zip(periods, period_networks(request), strict=True)
    ]
    assert sum(flow.objectives["cost"] for flow in flows) == pytest.approx(answer.objective, rel=1e-6)
    assert list(coupling_faults(request, periods)) == []

    tampered = copy.deepcopy(periods)
    tampered[0]["generators"][1]["p_mw"] = 1.0
    tampered[3]["storage"][0]["p_mw"] += 0.01
    found = " ".join(coupling_faults(request, tampered))
    assert "wind ramps" in found
    assert "battery ends with" in found


@pytest.mark.parametrize("direction", ["generation", "load"])
def test_hosting_capacity_sits_just_under_a_limit(direction):
    replay = Replay(EVERY_FIELD | {"generators": []})
    capacity = hosting_capacity(replay, "d", direction, 0.95)
    assert can_host(replay, "d", capacity, direction, 0.95)
    assert not can_host(replay, "d", 1.001 * capacity, direction, 0.95)


def test_a_seed_fixes_a_scenario_whose_limits_bind():
    request = stressed(feeder(DICKERT[0]), 3)
    assert request == stressed(feeder(DICKERT[0]), 3)
    assert Replay(request["network"]).run().broken
