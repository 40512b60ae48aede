"""Ways of describing a network by phase: the unusual ones work, and the faulty ones are named."""

import copy

import numpy as np
import pytest

from radial_opf.examples import read_example
from radial_opf.network.findings import InvalidInputError
from radial_opf.network.schema import network_document
from radial_opf.network.validation import read_network
from radial_opf.tracker import StudyError
from tests.networks import answer, by_id, chain, line, mixed_network, tap, transformer

ZERO = {"r0_ohm_per_km": 0.9, "x0_ohm_per_km": 0.6}
ONE = {"conductors": [1]}


def street(**changes):
    """The shipped example. Each change is a list's name, with an underscore and a row's number or else new rows."""
    network = read_example("village_street")["network"]
    for key, change in changes.items():
        name, _, row = key.partition("_")
        if row:
            merged = network[name][int(row)] | change
            network[name][int(row)] = {field: value for field, value in merged.items() if value is not None}
        else:
            network[name] = network.get(name, []) + change if isinstance(change, list) else change
    return network


def flow(network):
    return answer({"kind": "load_flow", "network": network})


def refusal(network, **request):
    with pytest.raises(InvalidInputError) as raised:
        answer({"network": network, **request})
    return {(found["code"], found["pointer"].removeprefix("/network")): found for found in raised.value.findings}


def phase_pu(result, bus):
    return [row["v_pu"] for row in by_id(result["buses"])[bus]["conductors"]]


def test_the_example_is_curtailed_by_one_phase():
    result = answer(read_example("village_street"))
    assert [(row["id"], row["limit"], row["conductor"]) for row in result["binding"]] == [("street end", "v_max_pu", 1)]
    assert [row["id"] for row in result["generators"] if row["curtailment_mw"] > 1e-6] == ["roof 1"]
    assert (result["method"], result["conditions"]["guarantee"], result["warnings"]) == ("sequential", "none", [])


def test_what_has_no_meaning_says_so():
    assert "does not apply" in answer({"kind": "conditions", "network": street()})["conditions"]["reason"]
    result = answer({"network": street(), "options": {"lower_bound": True}})
    assert result["lower_bound"] is None
    assert [found["code"] for found in result["warnings"]] == ["no_lower_bound"]


def test_a_balanced_network_is_written_back_with_no_new_field():
    text = str(network_document(read_network(mixed_network(1))[0]))
    assert [word for word in ("model", "conductors", "winding", "vector_group") if word in text] == []
    network = read_network(street())[0]
    assert read_network(network_document(network))[0] == network


def test_what_is_assumed_is_warned_of():
    result = flow(street(lines_1={"r0_ohm_per_km": None}, transformers_0={"vector_group": None}))
    found = {(row["code"], row["id"]) for row in result["warnings"]}
    assert found == {("assumed_zero_sequence", "lane"), ("assumed_vector_group", "station")}
    assert [row["code"] for row in flow(street(transformers_0={"vector_group": "Yyn0"}))["warnings"]] == [
        "assumed_zero_sequence"
    ]


FAULTS = {
    ("needs_unbalanced_model", "/loads/1/conductors"): {"model": "balanced"},
    ("needs_unbalanced_model", "/sources/0/sk_mva"): {"model": "balanced"},
    ("invalid_conductors", "/loads/1/conductors"): {"loads_1": {"connection": "delta"}},
    ("invalid_conductors", "/loads/0/conductors"): {"loads_0": {"conductors": [1, 1]}},
    ("invalid_conductors", "/loads/2/conductors"): {"loads_2": {"conductors": [2, 4]}},
    ("invalid_conductors", "/lines/0/to_conductors"): {"lines_0": {"to_conductors": [1, 2]}},
    ("invalid_conductors", "/lines/0/r0_ohm_per_km"): {"lines_0": {"conductors": [1, 2, 3, 4]}},
    ("missing_field", "/lines/0/x_ohm_per_km"): {"lines_0": {"x_ohm_per_km": None}},
    ("invalid_matrix", "/lines/0/x_matrix_ohm_per_km"): {"lines_0": {"x_matrix_ohm_per_km": [[1, 0], [0, 1]]}},
    ("invalid_value", "/lines/0/r_ohm_per_km"): {"lines_0": {"r_matrix_ohm_per_km": [[1]]}},
    ("same_bus", "/lines/0/to_bus"): {"lines_0": {"to_bus": "substation"}},
    ("invalid_value", "/sources/0/sk_mva"): {"sources_0": {"x_ohm": 3}},
    ("invalid_value", "/transformers/0/vector_group"): {"transformers_0": {"vector_group": "Dyn13"}},
    ("shift_mismatch", "/transformers/0/shift_deg"): {"transformers_0": {"shift_deg": 30}},
    ("shift_mismatch", "/transformers/0/vector_group"): {"transformers_0": {"vector_group": "Dyn6"}},
    ("invalid_value", "/transformers/0/lv_winding"): {"transformers_0": {"lv_winding": ONE}},
    ("invalid_conductors", "/transformers/0/lv_winding"): {"transformers_0": {"vector_group": None, "lv_winding": ONE}},
    ("invalid_value", "/transformers/0/hv_winding/r_ground_ohm"): {
        "transformers_0": {"hv_winding": {"r_ground_ohm": 1}}
    },
    ("missing_field", "/transformers/0/tap/side"): {"transformers_0": {"tap": tap(side="tertiary")}},
    ("invalid_value", "/loads/0/voltage_dependence/p_exponent"): {
        "loads_0": {"voltage_dependence": {"p_exponent": 1, "p_current_share": 0.5}}
    },
    ("loop", "/lines/2"): {"lines": [line("tie", "substation", "street end", **ONE)]},
    ("two_sources", "/sources/1"): {"sources": [{"id": "second", "bus": "church"}]},
    ("shift_mismatch", "/transformers/1"): {
        "transformers": [transformer("twin", "grid", "substation", 20, 0.4, 0.25, vector_group="Dyn11")]
    },
}


@pytest.mark.parametrize("fault", FAULTS, ids=" ".join)
def test_a_fault_is_named(fault):
    assert fault in refusal(street(**FAULTS[fault]))


@pytest.mark.parametrize("junk", [None, "x", -1, [], [[]], [1, "a"], [[1, 2], [3]], {}, {"conductors": 7}])
def test_junk_in_any_field_is_refused_or_solved(junk):
    third = {"bus": "church", "vn_kv": 0.4, "vk_hv_percent": 4, "vkr_hv_percent": 1, "vk_lv_percent": 4}
    whole = street(
        transformers=[transformer("three", "grid", "substation", tertiary_winding=third | {"vkr_lv_percent": 1})],
        lines_1={"conductors": [1], "to_conductors": [2], "r_matrix_ohm_per_km": [[1]], "x_matrix_ohm_per_km": [[1]]},
        loads_1={"connection": "wye", "star_conductor": 4, "voltage_dependence": {"v_min_pu": 0.9}},
        switches=[{"id": "s", "from_bus": "church", "to_bus": "street end", "conductors": [1], "to_conductors": [1]}],
    )
    for name, rows in whole.items():
        for place, row in enumerate(rows if isinstance(rows, list) else ()):
            for field in row:
                network = copy.deepcopy(whole)
                network[name][place][field] = junk
                assert refusal(network)


def test_a_loop_is_named_by_its_branches():
    (found,) = refusal(street(lines=[line("tie", "substation", "street end", **ONE)])).values()
    assert all(name in found["detail"] for name in ("'tie'", "'main'", "'lane'", "phase 1"))


def test_phases_that_take_different_ways_form_no_loop():
    def network(ways):
        buses = [{"id": name, "vn_kv": 20} for name in ("0", "end", *set(ways))]
        lines = [
            line(f"{end}{phase}", way, end, conductors=[phase], **ZERO)
            for phase, way in enumerate(ways, start=1)
            for end in ("0", "end")
        ]
        loads = [{"id": "load", "bus": "end", "p_mw": 2}]
        return chain(0) | {"model": "unbalanced", "buses": buses, "lines": lines, "loads": loads}

    assert phase_pu(flow(network("abc")), "end") == pytest.approx(phase_pu(flow(network("aaa")), "end"), abs=1e-9)
    apart = network("abc") | {"generators": [{"id": "pv", "bus": "end", "p_max_mw": 500, **ONE}]}
    assert answer({"network": apart})["binding"][0]["limit"] == "v_max_pu"


def test_a_device_on_a_phase_that_is_not_there_is_unserved_by_name():
    network = street(lines_1={"conductors": [1, 2]}, loads=[{"id": "mill", "bus": "street end", "p_mw": 0.003}])
    result = answer({"network": network})
    loads, generators = by_id(result["loads"]), by_id(result["generators"])
    assert (loads["house 3"]["p_mw"], loads["mill"]["p_mw"], generators["roof 3"]["p_mw"]) == (
        0,
        pytest.approx(0.002),
        0,
    )
    details = [found["detail"] for found in result["warnings"] if found["code"] == "de_energised"]
    assert "'house 3', 'mill'. 0.003 MW" in details[0]
    assert "'roof 3'" in details[1]
    fed = sum(row["p_mw"] for row in result["sources"] + result["generators"])
    assert fed == pytest.approx(sum(row["p_mw"] for row in result["loads"]) + result["losses_mw"], abs=1e-9)


def test_a_switch_opens_one_conductor():
    switch = {"id": "fuses", "from_bus": "street end", "to_bus": "house", "conductors": [1, 3]}
    result = flow(street(buses=[{"id": "house", "vn_kv": 0.4}], switches=[switch], loads_3={"bus": "house"}))
    first, _, third = phase_pu(result, "street end")
    assert phase_pu(result, "house") == pytest.approx([first, third], abs=1e-9)
    amperes = [row["i_to_a"] for row in by_id(result["branches"])["fuses"]["conductors"]]
    assert amperes == pytest.approx([0, 2 / (third * 0.4 / 3**0.5)], abs=1e-6)


def test_an_explicit_neutral_is_the_same_as_its_zero_sequence_values():
    """With a neutral like the phases and no other way back, the zero sequence has four times the impedance."""
    four = {"conductors": [1, 2, 3, 4], "r0_ohm_per_km": None, "x0_ohm_per_km": None}
    explicit, folded = flow(street(lines_0=four, lines_1=four)), flow(street())
    assert phase_pu(explicit, "street end") == pytest.approx([*phase_pu(folded, "street end"), None], abs=1e-8)
    neutral = by_id(explicit["branches"])["lane"]["conductors"][3]
    assert neutral["i_to_a"] == pytest.approx(by_id(folded["branches"])["lane"]["i_neutral_a"], rel=1e-7)


@pytest.mark.parametrize(
    ("fields", "ohm"),
    [
        ({"vector_group": "Dyn5", "vk0_percent": 3, "vkr0_percent": 3}, 0.03 * 0.64),
        ({"vector_group": "Yzn5", "vk0_percent": 1, "vkr0_percent": 0}, 0.01j * 0.64),
        ({"vector_group": "Yyn0", "vk0_percent": 4, "vkr0_percent": 0, "xm0_percent": 30}, 0.32j * 0.64),
        ({"vk0_percent": 3, "vkr0_percent": 3, "lv_winding": {"r_ground_ohm": 0.1}}, 0.03 * 0.64 + 0.3),
    ],
)
def test_a_vector_group_has_its_zero_sequence_impedance(fields, ohm):
    result = flow(street(transformers_0=fields))
    rows = by_id(result["buses"])["substation"]["conductors"]
    kv = np.array([row["v_kv"] * np.exp(1j * np.radians(row["angle_deg"])) for row in rows])
    leaving = by_id(result["branches"])["main"]["conductors"]
    ka = (np.array([complex(row["p_from_mw"], row["q_from_mvar"]) for row in leaving]) / kv).conj()
    assert -kv.sum() / ka.sum() == pytest.approx(ohm, rel=1e-6)


def test_where_nothing_grounds_a_bus_power_flows_between_its_phases():
    network = street(transformers_0={"vector_group": "Dd0"})
    result = answer({"network": network})
    assert {row["id"] for row in result["loads"] + result["generators"] if row["p_mw"]} == {"bakery", "barn roof"}
    assert [found["code"] for found in result["warnings"]] == ["de_energised"] * 2
    assert answer({"kind": "hosting_capacity", "network": network})["capacities"][-1]["p_mw"] > 0.01


def test_a_lone_bus_and_a_source_out_of_service():
    network = chain(0) | {"model": "unbalanced", "generators": [{"id": "pv", "bus": "0", "p_max_mw": 1, **ONE}]}
    network["sources"].append({"id": "spare", "bus": "0", "in_service": False, "cost_per_h": 5})
    assert answer({"network": network})["objective"] == pytest.approx(-100)
    assert answer({"kind": "hosting_capacity", "network": network})["capacities"][0]["p_mw"] is None
    network["sources"][0]["v_pu"] = 1.2
    assert answer({"network": network})["infeasibility"]["proven"]


def test_a_load_beyond_collapse_has_no_load_flow():
    with pytest.raises(StudyError, match="does not converge"):
        flow(street(loads_1={"p_mw": 0.5}))


def test_newton_finds_the_load_flow_just_short_of_collapse():
    """One resistance feeds at most V^2 / 4R, at half of the voltage."""
    network = chain(1, x_ohm_per_km=0, r_ohm_per_km=10, r0_ohm_per_km=10, x0_ohm_per_km=0, **ONE)
    network |= {"model": "unbalanced", "loads": [{"id": "a", "bus": "1", "p_mw": 0.9999 * 400 / 3 / 40, **ONE}]}
    assert phase_pu(flow(network), "1") == pytest.approx([0.505], abs=1e-8)


def test_single_phase_newcomers_need_the_unbalanced_model():
    participants = [{"id": "a", "bus": "1", **ONE}]
    assert ("needs_unbalanced_model", "/conductors") in refusal(chain(), kind="hosting_capacity", **ONE)
    assert ("needs_unbalanced_model", "/participants/0/conductors") in refusal(
        chain(), kind="envelopes", participants=participants
    )


def behind_a_resistance(p_mw, **law):
    """One pu of power drops 0.075 pu of voltage."""
    network = chain(1, x_ohm_per_km=0, r_ohm_per_km=10, r0_ohm_per_km=10, x0_ohm_per_km=0, **ONE)
    load = {"id": "a", "bus": "1", "p_mw": p_mw, "voltage_dependence": {"v_min_pu": 0.9, **law}, **ONE}
    return phase_pu(flow(network | {"model": "unbalanced", "loads": [load]}), "1")[0]


def test_a_load_near_a_jump_keeps_the_side_that_it_starts_on():
    current = {"p_current_share": 1.0, "p_outside": "rated_power"}
    assert behind_a_resistance(1.3, **current, start_pu=[0.95]) == pytest.approx(1 - 0.075 * 1.3)
    assert behind_a_resistance(1.3, **current, start_pu=[0.85]) == pytest.approx(1 / (1 + 0.075 * 1.3 / 0.81))


def test_a_load_that_hunts_across_a_jump_is_held_on_one_side():
    """It falls below the edge with the power that it has above, and rises above with the impedance below."""
    v = behind_a_resistance(1.475, p_exponent=1.9, p_outside="rated_impedance")
    above, below = (1 - v) / 0.075 / v**0.9, (1 - v) / 0.075 / v
    assert (above if v < 0.9 else below) == pytest.approx(1.475)
