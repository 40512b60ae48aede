from collections import Counter

import pytest
from hypothesis import given

from radial_opf.tracker import StudyError
from tests.networks import answer, battery, by_id, case, chain, examples, mixed_network, seeds
from tests.peers.pandapower_flow import load_flow_faults
from tests.peers.replay import Replay


def load_flow(network, **request):
    return answer({"kind": "load_flow", "network": network, **request})


@examples(25)
@given(seeds)
def test_every_element_agrees_with_pandapower(seed):
    network = mixed_network(seed, pv_mw=3)
    result = load_flow(network)
    assert load_flow_faults(network, result) == []
    assert {row["id"] for row in result["violations"]} == {name for _, name in Replay(network).run().broken}


def test_switches_carry_what_balances_each_bus():
    network = mixed_network(5)
    network["switches"].append({"id": "s_twin", "from_bus": "bar", "to_bus": "0"})
    result = load_flow(network)
    branches, leaving = by_id(result["branches"]), Counter()
    for row in network["lines"] + network["transformers"] + network["switches"]:
        flow = branches[row["id"]]
        leaving[row.get("from_bus") or row["hv_bus"]] += complex(flow["p_from_mw"], flow["q_from_mvar"])
        leaving[row.get("to_bus") or row["lv_bus"]] += complex(flow["p_to_mw"], flow["q_to_mvar"])
    assert [leaving[bus] for bus in ("0", "bar", "hv2")] == pytest.approx([0, 0, -1.0], abs=1e-9)
    assert branches["s_twin"]["i_from_a"] == pytest.approx(branches["s_bar"]["i_from_a"])
    assert branches["s_bar"]["i_from_a"] > 1
    assert (branches["s_open"]["i_from_a"], branches["s_bar"]["loading_percent"]) == (0, None)


def test_buses_that_no_source_reaches_are_reported_with_their_load():
    result = load_flow(mixed_network(1))
    assert by_id(result["buses"])["island"]["v_pu"] is None
    (warning,) = result["warnings"]
    assert (warning["code"], warning["id"]) == ("de_energised", "island")
    assert "0.25 MW" in warning["detail"]


def test_devices_run_uncontrolled_unless_an_update_pins_them():
    network = chain(1, km=1e-6)
    network["generators"] = [{"id": "pv", "bus": "1", "p_max_mw": 2.0, "q_min_mvar": 0.1, "q_max_mvar": 0.5}]
    network["storage"] = [battery("battery", "1")]
    source = load_flow(network)["sources"][0]
    assert (source["p_mw"], source["q_mvar"]) == pytest.approx((-2.0, -0.1))
    pinned = {"storage": [{"id": "battery", "p_min_mw": -0.3, "p_max_mw": -0.3}]}
    assert load_flow(network, updates=pinned)["sources"][0]["p_mw"] == pytest.approx(-1.7)


def test_a_margin_is_the_rating_less_the_higher_current():
    row = load_flow(case("three_cables_20km")["network"])["branches"][0]
    assert row["i_from_a"] != pytest.approx(row["i_to_a"], abs=1)
    assert row["margin_a"] == pytest.approx(120 - max(row["i_from_a"], row["i_to_a"]))


def test_it_converges_up_to_the_nose_of_the_curve_and_fails_clearly_beyond():
    resistance, impedance = 0.3 * 10 / 400, abs(0.3 + 0.15j) * 10 / 400
    most_mw = 1 / (2 * (resistance + impedance))  # The closed form for one line at unity power factor.
    network = chain(1, km=10)
    network["loads"] = [{"id": "a", "bus": "1", "p_mw": 0.999 * most_mw}]
    assert load_flow(network)["violations"][0]["limit"] == "v_min_pu"
    network["loads"][0]["p_mw"] = 1.001 * most_mw
    with pytest.raises(StudyError, match="does not converge"):
        load_flow(network)
