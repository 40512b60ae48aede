"""A balanced radial network gives the same answers through the tree model and the nodal one."""

import pytest
from hypothesis import given

from radial_opf.tracker import Tracker
from tests.networks import answer, by_id, case, chain, examples, mixed_network, seeds
from tests.peers.pandapower_flow import faults
from tests.peers.planted import planted
from tests.studies.test_ties import feeder

OBJECTIVES = ["cost", "losses", "curtailment", "voltage_deviation", "current"]


def both(network, **request):
    return [answer({"network": network | {"model": model}, **request}) for model in ("balanced", "unbalanced")]


def assert_same_rows(tree, nodal, fields, **tolerance):
    for one, other in zip(tree, nodal, strict=True):
        assert {field: other[field] for field in fields} == pytest.approx({f: one[f] for f in fields}, **tolerance)


def calm(seed):
    """With its limits unbroken while the devices are left alone."""
    network = mixed_network(seed, pv_mw=0.3)
    network["buses"] = [bus | {"v_min_pu": 0.9, "v_max_pu": 1.1} for bus in network["buses"]]
    return network


@examples(10)
@given(seeds)
def test_load_flows(seed):
    tree, nodal = both(mixed_network(seed), kind="load_flow")
    assert nodal["losses_mw"] == pytest.approx(tree["losses_mw"], abs=1e-7)
    assert_same_rows(tree["sources"], nodal["sources"], ["id", "p_mw", "q_mvar"], abs=1e-7)
    assert_same_rows(tree["buses"], nodal["buses"], list(tree["buses"][0]), abs=1e-7)
    assert_same_rows(tree["branches"], nodal["branches"], list(tree["branches"][0]), abs=1e-4)
    broken = [{(row["id"], row["limit"]) for row in result["violations"]} for result in (tree, nodal)]
    assert broken[0] == broken[1]


@pytest.mark.parametrize(("seed", "objective"), list(enumerate(OBJECTIVES * 2)))
def test_optima(seed, objective):
    tree, nodal = both(mixed_network(seed, pv_mw=4), objective=objective, method="sequential")
    assert nodal["outcome"] == tree["outcome"] == "solved"
    assert nodal["objective"] == pytest.approx(tree["objective"], rel=1e-4, abs=1e-6)
    if objective == "cost":
        assert_same_rows(tree["buses"], nodal["buses"], ["price_per_mwh"], abs=0.5)
        for name, row in by_id(tree["binding"]).items():
            worth = sum(other["worth"] for other in nodal["binding"] if other["id"] == name)
            assert worth == pytest.approx(row["worth"], rel=0.02)


@pytest.mark.parametrize("seed", [0, 1])
def test_schedules_with_taps(seed):
    network = mixed_network(seed, pv_mw=4)
    for unit in network["transformers"][:2]:
        unit["tap"] |= {"controllable": True, "max_moves": 3}
    profiles = [
        {"element": "sources", "id": "grid", "field": "price_per_mwh", "values": [20, 150]},
        {"element": "shunts", "id": "capacitor", "field": "q_mvar", "values": [-0.3, 0]},
        {"element": "lines", "id": "l1", "field": "max_i_a", "values": [150, 90]},
        {"element": "sources", "id": "grid", "field": "v_pu", "values": [1.0, 1.03]},
    ]
    horizon = {"start": "2026-06-01T10:00:00Z", "step_minutes": 60, "steps": 2}
    tree, nodal = both(network, kind="schedule", horizon=horizon, profiles=profiles, method="sequential")
    assert nodal["objective"] == pytest.approx(tree["objective"], rel=1e-4)


@pytest.mark.parametrize("direction", ["generation", "load"])
def test_hosting_capacities(direction):
    tree, nodal = both(calm(3), kind="hosting_capacity", direction=direction, power_factor=0.95)
    assert max(row["p_mw"] or 0 for row in tree["capacities"]) > 1
    for one, other in zip(tree["capacities"], nodal["capacities"], strict=True):
        assert other["p_mw"] == (one["p_mw"] and pytest.approx(one["p_mw"], rel=5e-4))
        assert other["limit"] == one["limit"]


@pytest.mark.parametrize("fairness", ["proportional", "equal", "max_total"])
def test_envelopes(fairness):
    network = calm(5)
    asks = {"max_export_mw": 6.0, "max_import_mw": 4.0}
    participants = [{"id": bus["id"], "bus": bus["id"], **asks} for bus in [*network["buses"][1:5], {"id": "lv2"}]]
    tree, nodal = both(network, kind="envelopes", participants=participants, fairness=fairness)
    totals = [sum(row["export_mw"] + row["import_mw"] for row in found["envelopes"]) for found in (tree, nodal)]
    assert totals[1] == pytest.approx(totals[0], rel=2e-3)
    if fairness != "max_total":
        assert_same_rows(tree["envelopes"], nodal["envelopes"], ["export_mw", "import_mw"], rel=2e-3)


@pytest.mark.parametrize("pv_mw", [3.0, 4.5])
def test_ties_are_broken_alike(pv_mw):
    tree, nodal = both(feeder(0.0, pv_mw, km=6))
    for name in ("generators", "storage", "loads"):
        assert_same_rows(tree[name], nodal[name], ("p_mw", "q_mvar"), abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_known_feasible_tap_positions_are_found(seed):
    request = planted(seed, most_steps=2)
    tree, nodal = both(request.pop("network"), **request)
    assert nodal["objective"] == pytest.approx(tree["objective"], rel=1e-3, abs=1e-5)


def test_out_of_time_there_is_a_safe_fallback():
    request = case("case33bw_pv")
    result = answer({"network": request["network"] | {"model": "unbalanced"}}, Tracker(0))
    assert (result["fallback"], faults(request, result)) == (True, [])
    assert result["objective"] < 0


def test_a_load_beyond_voltage_collapse_is_infeasible():
    for result in both(chain(2, km=20) | {"loads": [{"id": "smelter", "bus": "2", "p_mw": 30.0}]}):
        assert (result["outcome"], result["infeasibility"]["closest"]) == ("infeasible", None)
        assert "collapses" in result["infeasibility"]["reason"]
