"""Clocks here count the job's own signs of life, so that no test depends on the machine's speed."""

import pytest

from radial_opf import tracker as clocks
from radial_opf.tracker import StudyError, Tracker
from tests.networks import answer, case, chain, expected
from tests.peers.pandapower_flow import faults, schedule_faults
from tests.peers.planted import planted
from tests.studies.test_schedule import schedule, sunny_day
from tests.studies.test_taps import tapped


@pytest.fixture
def looks(monkeypatch):
    """Every look at the clock takes a millisecond."""
    seen = []

    def monotonic():
        seen.append(None)
        return len(seen) / 1000

    real = clocks.time
    monkeypatch.setattr(clocks, "time", type("Clock", (), {"monotonic": monotonic, "perf_counter": real.perf_counter}))
    return seen


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize("method", ["ar_opf_refined", "sequential"])
@pytest.mark.parametrize("name", ["case33bw_pv", "ieee34_pv"])
def test_with_no_time_at_all_the_answer_is_a_useful_fallback_and_says_so(name, method):
    request = case(name) | {"method": method}
    result = answer(request, Tracker(0))
    assert faults(request, result) == []
    assert (result["fallback"], result["time_limit_reached"]) == (True, True)
    assert "is a fallback, not an optimum" in result["warnings"][codes(result).index("time_limit")]["detail"]
    assert result["objective"] < 0.5 * expected(name)["optimum"] < 0


def test_an_optimum_is_no_fallback():
    assert answer(case("case33bw_pv"))["fallback"] is False


def test_a_fallback_for_a_schedule_keeps_its_energies_and_generates():
    request = sunny_day(1, 50.0)
    request["network"] |= {"generators": request["network"]["generators"][:-1]}
    del request["network"]["storage"][1]["final_energy_mwh"]
    result = answer(request, Tracker(0))
    assert (schedule_faults(request, result), result["fallback"]) == ([], True)
    assert sum(row["p_mw"] for row in result["periods"][4]["generators"]) > 1


def test_a_bound_over_many_tap_positions_stops_at_the_limit(looks):
    request = {"network": tapped(4, 3), "options": {"lower_bound": True}}
    answer(request | {"options": {}}, Tracker(1000))
    allowed = 2 * len(looks)
    request["network"]["transformers"][0]["tap"] |= {"min": -20, "max": 20}
    looks.clear()
    result = answer(request, Tracker(allowed / 1000))
    assert faults(request, result) == []
    assert (result["time_limit_reached"], result["lower_bound"], "no_lower_bound" in codes(result)) == (
        True,
        None,
        True,
    )
    assert len(looks) < allowed + 20


@pytest.mark.parametrize("allowed", [0, 10, 40, 160])
def test_a_tap_search_that_is_cut_short_never_says_infeasible(looks, allowed):
    request = planted(19, most_steps=3)
    try:
        result = answer(request, Tracker(allowed / 1000))
    except StudyError as error:
        assert error.code == "time_limit"
    else:
        assert schedule_faults(request, result) == []


@pytest.mark.parametrize("fields", [{}, {"kind": "envelopes", "participants": [{"id": "a", "bus": "1"}]}])
def test_a_long_horizon_is_given_up_soon_after_the_limit(looks, fields):
    with pytest.raises(StudyError) as raised:
        answer(schedule(chain(1), 100_000) | fields, Tracker(0))
    assert raised.value.code == "time_limit"
    assert len(looks) < 1000 * clocks.OVERTIME_S + 20
