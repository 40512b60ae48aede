import math

import pytest
from hypothesis import given

from radial_opf.network.findings import InvalidInputError
from radial_opf.tracker import Tracker
from tests.networks import answer, battery, cable_tree, chain, examples, seeds
from tests.peers.ipopt_opf import ipopt
from tests.peers.pandapower_flow import schedule_faults
from tests.peers.scenarios import simbench_day


def profile(element, name, field, values):
    return {"element": element, "id": name, "field": field, "values": values}


def schedule(network, steps, *profiles, minutes=60, **fields):
    horizon = {"start": "2026-06-01T00:00:00Z", "step_minutes": minutes, "steps": steps}
    return {"kind": "schedule", "network": network, "horizon": horizon, "profiles": list(profiles), **fields}


def prices(*values):
    return profile("sources", "grid", "price_per_mwh", list(values))


def sunny_day(seed, noon_price):
    network, sun = (
        cable_tree(seed, km=3, most_buses=8, pv_mw=6),
        [max(math.sin(math.pi * (t - 1) / 6), 0) for t in range(8)],
    )
    last = network["buses"][-1]["id"]
    network["storage"] = [battery("far", last, s_max_mva=0.5), battery("near", "1", 1.0, final_energy_mwh=1.5)]
    profiles = [
        profile("generators", row["id"], "p_max_mw", [row["p_max_mw"] * s for s in sun])
        for row in network["generators"]
    ]
    ramps = {"ramp_up_mw_per_min": 0.002, "ramp_down_mw_per_min": 0.004, "initial_p_mw": 0.2}
    network["generators"].append({"id": "chp", "bus": last, "p_max_mw": 1.0, "cost": {"per_mwh": 70.0}, **ramps})
    voltage = profile("sources", "grid", "v_pu", [1 + 0.02 * s for s in sun])
    return schedule(network, 8, *profiles, voltage, prices(*(120 + (noon_price - 120) * s for s in sun)))


def test_a_simbench_day_is_safe_and_as_good_as_ipopt():
    request = simbench_day("1-LV-rural1--2-sw", batteries=3)
    result, peer = answer(request), ipopt(request)
    assert schedule_faults(request, result) == []
    assert result["objective"] <= peer.objective + 1e-3 * abs(peer.objective)
    assert any(period["binding"] for period in result["periods"])


@examples(9)
@given(seeds)
def test_random_days_with_curtailment_ramps_and_negative_prices(seed):
    request = sunny_day(seed, (30.0, 0.0, -60.0)[seed % 3])
    peer = ipopt(request)
    for method in ("ar_opf_refined", "sequential"):
        result = answer(request | {"method": method})
        assert schedule_faults(request, result) == []
        assert result["objective"] <= peer.objective + 1e-3 * abs(peer.objective)


def test_each_period_finds_its_own_optimum_where_prices_are_negative():
    request = simbench_day(steps=8, batteries=2, noon_price=-60.0) | {"method": "sequential"}
    result, peer = answer(request), ipopt(request)
    assert schedule_faults(request, result) == []
    assert result["objective"] <= peer.objective + 1e-4 * abs(peer.objective)


@pytest.mark.parametrize("noon_price", [30.0, -60.0])
def test_the_papers_method_schedules_too(noon_price):
    request = sunny_day(1, noon_price) | {"method": "ar_opf", "options": {"lower_bound": True}}
    result = answer(request)
    assert schedule_faults(request, result) == []
    assert result["lower_bound"] <= ipopt(request).objective


def test_arbitrage_pays_the_efficiencies():
    network = chain(1, km=1e-6) | {"storage": [battery("b", "1", 1.0, energy_mwh=0.0)]}
    result = answer(schedule(network, 2, prices(10.0, 100.0)))
    assert [period["storage"][0]["p_mw"] for period in result["periods"]] == pytest.approx([-1, 0.92 * 0.94], abs=1e-6)
    assert result["objective"] == pytest.approx(10 - 100 * 0.92 * 0.94, abs=1e-4)


def test_at_negative_prices_a_full_battery_wastes_energy_only_in_turns():
    network = chain(1, km=1e-6) | {"storage": [battery("b", "1", 1.0, energy_mwh=2.0)]}
    request = schedule(network, 6, prices(*[-100.0] * 6))
    result = answer(request)
    assert schedule_faults(request, result) == []
    assert result["objective"] == pytest.approx(-100 * 3 * (1 - 0.92 * 0.94), rel=1e-3)


def test_periods_keep_their_length_across_daylight_saving():
    request = schedule(chain(), 4)
    request["horizon"] |= {"start": "2026-10-25T01:00:00+02:00", "time_zone": "Europe/Berlin"}
    periods = answer(request)["periods"]
    assert [period["start"][11:] for period in periods] == [
        "01:00:00+02:00",
        "02:00:00+02:00",
        "02:00:00+01:00",
        "03:00:00+01:00",
    ]
    assert [period["end"] for period in periods[:-1]] == [period["start"] for period in periods[1:]]


def violations(result):
    assert (result["outcome"], result["periods"]) == ("infeasible", [])
    return {(row["period"], row["id"], row["limit"]) for row in result["infeasibility"]["violations"]}


@pytest.mark.parametrize(("capacity", "feasible"), [(4.0, True), (0.5, False)])
def test_a_peak_beyond_the_battery_names_its_period_and_limit(capacity, feasible):
    network = chain(1, max_i_a=60.0) | {"loads": [{"id": "a", "bus": "1", "p_mw": 0.5}]}
    network["storage"] = [battery("b", "1", 2.0, capacity_mwh=capacity, energy_mwh=0.2)]
    result = answer(schedule(network, 4, profile("loads", "a", "p_mw", [0.5, 0.5, 3.0, 0.5])))
    assert result["outcome"] == "solved" if feasible else violations(result) == {(2, "l1", "max_i_a")}
    assert feasible or result["infeasibility"]["proven"]


def test_an_unreachable_final_energy_is_named():
    result = answer(schedule(chain() | {"storage": [battery("b", "1", capacity_mwh=9.0, final_energy_mwh=8.0)]}, 3))
    assert violations(result) == {(2, "b", "final_energy_mwh")}
    assert result["infeasibility"]["proven"]


def test_a_ramp_that_cannot_follow_availability_is_named():
    unit = {"id": "g", "bus": "1", "p_max_mw": 3.0, "initial_p_mw": 3.0, "ramp_down_mw_per_min": 0.01}
    result = answer(schedule(chain() | {"generators": [unit]}, 1, profile("generators", "g", "p_max_mw", [0.0])))
    assert violations(result) == {(0, "g", "ramp_down_mw_per_min")}


def test_faulty_profiles_are_listed_together():
    network = chain() | {"generators": [{"id": "g", "bus": "1", "p_max_mw": 1.0}]}

    def pointers(*profiles):
        with pytest.raises(InvalidInputError) as raised:
            answer(schedule(network, 2, *profiles))
        return [found["pointer"] for found in raised.value.findings]

    faulty = prices(1.0), profile("loads", "g", "p_mw", [1, 1]), profile("generators", "g", "bus", [1, 1]), prices(1, 2)
    assert pointers(*faulty) == ["/profiles/0/values", "/profiles/1/id", "/profiles/2/field", "/profiles/3/field"]
    assert pointers(prices(1, 2), profile("generators", "g", "p_max_mw", [1, -1])) == ["/profiles/1/values/1"]


def test_it_reports_progress_and_can_be_stopped():
    heard = []
    answer(sunny_day(1, 30.0), Tracker(listener=lambda stage, share: heard.append(share or 0)))
    assert heard == sorted(heard)
    assert len(set(heard)) > 3

    def cancel(stage, _):
        if stage == "refinement":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        answer(sunny_day(1, 30.0), Tracker(listener=cancel))
