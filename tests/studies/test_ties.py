"""Among equal optima: the least curtailment and shedding, idle storage, the least reactive power, the fewest moves."""

import pytest

from tests.networks import answer, battery, by_id, chain, tap, transformer
from tests.peers.ipopt_opf import ipopt
from tests.peers.pandapower_flow import faults, schedule_faults
from tests.studies.test_schedule import prices, profile, schedule

METHODS = ["ar_opf_refined", "ar_opf", "sequential"]
REACTIVE = {"q_min_mvar": -2.0, "q_max_mvar": 3.0}


def feeder(price, pv_mw=3.0, km=1.0, **line_fields):
    network = chain(3, km, **line_fields)
    network["sources"][0]["price_per_mwh"] = price
    network["buses"] = [bus | {"v_max_pu": 1.05} for bus in network["buses"]]
    return network | {
        "generators": [{"id": "pv", "bus": "3", "p_max_mw": pv_mw, **REACTIVE}],
        "storage": [battery("battery", "2", s_max_mva=0.6)],
        "loads": [{"id": "mill", "bus": "1", "p_mw": 1.0, "p_min_mw": 0.2, "shed_cost_per_mwh": 0.0}],
    }


def set_points(request):
    result = answer(request)
    assert faults(request, result) == []
    return by_id(result["generators"] + result["storage"] + result["loads"]), result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("objective", ["cost", "curtailment"])
def test_with_nothing_binding_everything_is_left_alone(objective, method):
    rows, _ = set_points({"network": feeder(0.0), "objective": objective, "method": method})
    powers = [rows[name][field] for name in ("pv", "battery", "mill") for field in ("p_mw", "q_mvar")]
    assert powers == pytest.approx([3, 0, 0, 0, 1, 0], abs=1e-6)


@pytest.mark.parametrize("method", ["ar_opf_refined", "sequential"])
def test_at_a_price_of_zero_a_limit_curtails_no_more_than_it_must(method):
    network = feeder(0.0, pv_mw=12, km=6)
    rows, _ = set_points({"network": network, "method": method})
    least = ipopt({"network": network, "objective": "curtailment"}).objective
    assert least > 1
    assert rows["pv"]["curtailment_mw"] + rows["mill"]["curtailment_mw"] == pytest.approx(least, rel=1e-3)


def test_reactive_power_is_used_before_storage_and_only_as_far_as_needed():
    rows, result = set_points({"network": feeder(0.0, pv_mw=4.5, km=6), "objective": "curtailment"})
    assert (rows["pv"]["p_mw"], rows["battery"]["p_mw"]) == pytest.approx((4.5, 0), abs=1e-5)
    assert -2 < rows["pv"]["q_mvar"] < -0.1
    assert result["buses"][3]["margin_high_pu"] < 1e-5


@pytest.mark.parametrize("method", ["ar_opf_refined", "sequential"])
@pytest.mark.parametrize("bus", ["2", "3"])
def test_behind_a_full_line_a_battery_charges_rather_than_displace_a_plant(bus, method):
    network = feeder(100.0, pv_mw=6) | {"loads": [], "storage": [battery("battery", bus)]}
    network["lines"][0]["max_i_a"] = 100.0
    request = {"network": network, "method": method}
    rows, result = set_points(request)
    assert rows["battery"]["p_mw"] == pytest.approx(-0.5, abs=1e-4)
    assert result["objective"] == pytest.approx(ipopt(request).objective, rel=1e-5)


def test_neighbours_on_one_bus_do_not_feed_each_other_reactive_power():
    network = feeder(100.0) | {"storage": [], "loads": [{"id": "mill", "bus": "3", "p_mw": 1.0, "q_mvar": 0.2}]}
    network["generators"] = [
        {"id": "pv", "bus": "3", "p_max_mw": 1.0, "q_min_mvar": -0.1, "q_max_mvar": 3.0},
        {"id": "wind", "bus": "3", "p_max_mw": 1.0, "q_min_mvar": -3.0, "q_max_mvar": 0.1},
    ]
    rows, _ = set_points({"network": network})
    assert sum(abs(rows[name]["q_mvar"]) for name in ("pv", "wind")) == pytest.approx(0.2, abs=0.01)


def test_a_real_difference_in_cost_is_not_taken_for_a_tie():
    network = feeder(0.0)
    network["generators"].append({"id": "diesel", "bus": "1", "p_max_mw": 1.0, "cost": {"per_mwh": 0.05}})
    network["generators"].append({"id": "dear", "bus": "1", "p_max_mw": 1.0, "cost": {"per_mwh": 300.0}})
    rows, _ = set_points({"network": network})
    assert [rows[name]["p_mw"] for name in ("pv", "diesel", "dear")] == pytest.approx([3, 0, 0], abs=1e-4)


def test_a_device_at_the_source_is_left_alone_when_losses_count():
    network = feeder(100.0) | {"storage": [battery("battery", "0", s_max_mva=0.6)]}
    network["generators"].append({"id": "wind", "bus": "0", "p_max_mw": 2.0, **REACTIVE})
    rows, _ = set_points({"network": network, "objective": "losses"})
    powers = [rows[name][field] for name in ("wind", "battery") for field in ("p_mw", "q_mvar")]
    assert powers == pytest.approx([2, 0, 0, 0], abs=1e-6)


def test_the_free_hours_of_a_schedule_curtail_nothing():
    request = schedule(feeder(0.0), 4, prices(0, 0, 80, 0))
    result = answer(request)
    assert schedule_faults(request, result) == []
    assert [period["generators"][0]["p_mw"] for period in result["periods"]] == pytest.approx([3] * 4, abs=1e-4)
    assert result["objective"] == pytest.approx(ipopt(request).objective, rel=1e-5)


def tapped_feeder(pv_mw):
    network = feeder(0.0, pv_mw, km=6) | {"storage": [], "loads": []}
    network["generators"] = [{"id": "pv", "bus": "3", "p_max_mw": pv_mw}]
    network["buses"].append({"id": "hv", "vn_kv": 110.0})
    network["sources"][0]["bus"] = "hv"
    return network | {"transformers": [transformer("t", "hv", "0", mva=25.0, tap=tap(controllable=True))]}


def test_a_tap_moves_to_spare_curtailment_and_no_further():
    request = {"network": tapped_feeder(6.0)}
    rows, result = set_points(request)
    assert rows["pv"]["p_mw"] == pytest.approx(6.0)
    position = result["transformers"][0]["tap_position"]
    request["network"]["transformers"][0]["tap"] = tap(position - 1)
    assert ipopt(request | {"objective": "curtailment"}).objective > 0.01


def test_over_a_day_a_tap_moves_only_when_it_must():
    sun = profile("generators", "pv", "p_max_mw", [0.0, 6.0, 1.0, 6.0, 0.0])
    result = answer(schedule(tapped_feeder(6.0), 5, sun, objective="curtailment"))
    positions = [period["transformers"][0]["tap_position"] for period in result["periods"]]
    assert result["objective"] == pytest.approx(0, abs=1e-5)
    assert positions[1:] == [positions[1]] * 4


def test_a_cost_beside_the_default_price_is_warned_of():
    network = feeder(1.0)
    del network["sources"][0]["price_per_mwh"]
    assert answer({"network": network})["warnings"] == []
    network["generators"][0]["cost"] = {"per_mwh": 12.0}
    (warning,) = answer({"network": network})["warnings"]
    assert (warning["code"], warning["id"], "'pv'" in warning["detail"]) == ("default_price", "grid", True)
    assert answer({"network": network, "objective": "losses"})["warnings"] == []
    network["sources"][0]["price_per_mwh"] = 5.0
    assert answer({"network": network})["warnings"] == []
