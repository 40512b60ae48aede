import math

import pytest

from radial_opf.network.findings import InvalidInputError
from radial_opf.network.schema import ROW_TYPES, network_document
from radial_opf.network.shape import adapter
from radial_opf.network.validation import read_network
from radial_opf.studies.intake import prepare
from tests.networks import answer, battery, by_id, case, chain, line, mixed_network, tap, transformer


def refusal(request, stored=lambda _: None):
    with pytest.raises(InvalidInputError) as raised:
        prepare(request, stored)
    return raised.value.findings


def places(findings):
    return {(found["code"], found["pointer"], found["id"]) for found in findings}


def test_one_reply_lists_every_kind_of_fault():
    network = chain(4)
    network["buses"][4]["vn_kv"] = 10.0
    network["buses"][1] |= {"v_min_pu": 1.2}
    network["lines"] += [line("ring", "0", "2"), line("l1", "1", "nowhere")]
    network["loads"] = [{"id": 7, "bus": "1", "p_mw": math.nan, "q_mvr": 1}, {"id": "b", "bus": "gone", "p_mw": "1"}]
    assert places(refusal({"network": network, "objective": "profit"})) == {
        ("invalid_value", "/objective", None),
        ("min_above_max", "/network/buses/1/v_min_pu", "1"),
        ("voltage_mismatch", "/network/lines/3/to_bus", "l4"),
        ("loop", "/network/lines/1", "l2"),
        ("duplicate_id", "/network/lines/5/id", "l1"),
        ("unknown_bus", "/network/lines/5/to_bus", "l1"),
        ("not_finite", "/network/loads/0/p_mw", "7"),
        ("unknown_field", "/network/loads/0/q_mvr", "7"),
        ("invalid_value", "/network/loads/1/p_mw", "b"),
        ("unknown_bus", "/network/loads/1/bus", "b"),
    }


@pytest.mark.parametrize(
    ("change", "known"),
    [
        ({"metod": "ar_opf"}, "method"),
        ({"options": {"time_limit": 1}}, "time_limit_s"),
        ({"updates": {"load": []}}, "loads"),
        ({"updates": {"lines": [{"id": "l1", "max_i_ka": 1}]}}, "max_i_a"),
        ({"kind": "loadflow"}, "load_flow"),
    ],
)
def test_an_unknown_name_gets_the_nearest_known_one(change, known):
    (found,) = refusal({"network": chain(), **change})
    assert repr(known) in found["detail"]


@pytest.mark.parametrize(
    ("list_name", "row", "code"),
    [
        ("lines", line("x", "1", "1"), "same_bus"),
        ("lines", line("x", "0", "1", r_ohm_per_km=0, x_ohm_per_km=0), "no_impedance"),
        ("transformers", transformer("x", "3", "hv"), "voltage_mismatch"),
        ("transformers", transformer("x", "hv", "3", tap=tap(5)), "tap_range"),
        ("transformers", transformer("x", "hv", "3", vkr_percent=9.0), "min_above_max"),
        ("switches", {"id": "x", "from_bus": "hv", "to_bus": "3"}, "voltage_mismatch"),
        ("loads", {"id": "x", "bus": "1", "p_mw": 1, "p_min_mw": 0.5}, "missing_field"),
        ("generators", {"id": "x", "bus": "1", "p_max_mw": -1}, "min_above_max"),
        ("generators", {"id": "x", "bus": "1", "p_min_mw": 2, "p_max_mw": 3, "s_max_mva": 1}, "no_operating_point"),
        ("generators", {"id": "x", "bus": "1", "p_max_mw": 1, "power_factor": 0}, "invalid_value"),
        (
            "generators",
            {"id": "x", "bus": "1", "p_max_mw": 2, "cost": {"points": [[0, 0], [1, 9], [2, 10]]}},
            "invalid_cost",
        ),
        ("generators", {"id": "x", "bus": "1", "p_max_mw": 2, "cost": {"per_mw2h": -1}}, "invalid_value"),
        ("storage", battery("x", "1", energy_mwh=5.0), "min_above_max"),
        ("storage", battery("x", "1", capacity_mwh=None), "missing_field"),
    ],
)
def test_a_faulty_element_is_named(list_name, row, code):
    network = chain()
    network["buses"].append({"id": "hv", "vn_kv": 110.0})
    network[list_name] = [*network.get(list_name, []), row]
    assert {(found["code"], found["id"]) for found in refusal({"network": network})} == {(code, "x")}


@pytest.mark.parametrize("document", [None, [], {}, {"network": 3}, {"network": {}}, {"network": {"buses": [1, None]}}])
def test_a_document_of_the_wrong_shape_is_refused(document):
    assert refusal(document)


def test_a_flood_of_faults_is_cut_short_and_says_so():
    found = refusal({"network": chain() | {"loads": [{}] * 200_000}})
    assert (len(found), found[0]["pointer"], found[-1]["code"]) == (1001, "/network/loads/0/id", "too_many_errors")


def test_a_fault_deep_in_a_long_list_keeps_its_place():
    loads = [{"id": i, "bus": "1", "p_mw": None if i == 4500 else 0.0} for i in range(5000)]
    assert places(refusal({"network": chain() | {"loads": loads}})) == {
        ("invalid_value", "/network/loads/4500/p_mw", "4500")
    }


def test_a_network_needs_a_source():
    assert places(refusal({"network": chain() | {"sources": []}})) == {("no_source", "/network/sources", None)}


def test_a_loop_names_its_branches_and_no_others():
    network = chain(5)
    network["switches"] = [{"id": "tie", "from_bus": "2", "to_bus": "5"}]
    (found,) = refusal({"network": network})
    assert {name for name in ("l1", "l2", "l3", "l4", "l5", "tie") if repr(name) in found["detail"]} == {
        "l3",
        "l4",
        "l5",
        "tie",
    }


def test_two_sources_in_one_tree_name_the_path_between_them():
    network = chain(4)
    network["sources"].append({"id": "other", "bus": "3"})
    (found,) = refusal({"network": network})
    assert found["code"] == "two_sources"
    assert all(repr(name) in found["detail"] for name in ("l1", "l2", "l3", "grid", "other"))
    assert "'l4'" not in found["detail"]


def test_parallel_transformers_must_share_their_phase_shift():
    network = mixed_network(1)
    network["transformers"][1]["shift_deg"] = 0.0
    assert [found["code"] for found in refusal({"network": network})] == ["shift_mismatch"]


def test_likely_unit_mistakes_are_warned_of_and_used_as_given():
    network = chain(max_i_a=0.4)
    network["loads"] = [{"id": "a", "bus": "0", "p_mw": 400.0}]
    result = answer({"kind": "load_flow", "network": network})
    assert places(result["warnings"]) == {
        ("suspect_unit", "/network/lines/0/max_i_a", "l1"),
        ("suspect_unit", "/network/loads/0/p_mw", "a"),
    }
    assert result["sources"][0]["p_mw"] == pytest.approx(400)


def test_a_network_reads_back_from_its_document():
    document = mixed_network(2)
    document["transformers"][0]["max_loading_percent"] = None
    network, warnings = read_network(document)
    assert read_network(network_document(network)) == (network, warnings)
    assert warnings == []


def test_every_field_is_described():
    for row_type in ROW_TYPES.values():
        assert all("description" in field for field in adapter(row_type).json_schema()["properties"].values())


class TestUpdates:
    stored = read_network(case("case33bw_pv")["network"])[0]

    def request(self, **updates):
        return {"kind": "load_flow", "network_id": "n", "updates": updates}

    def test_they_give_the_same_as_an_edited_network_and_leave_the_stored_one(self):
        before = network_document(self.stored)
        changes = {"lines": [{"id": "l36", "in_service": True}, {"id": "l27", "in_service": False}]}
        changes["loads"] = [{"id": "load3", "p_mw": 0.4}]
        edited = network_document(self.stored)
        for list_name, rows in changes.items():
            for row in rows:
                by_id(edited[list_name])[row["id"]].update(row)
        assert prepare(self.request(**changes), lambda _: self.stored).network == read_network(edited)[0]
        assert network_document(self.stored) == before

    def test_a_tap_changes_field_by_field(self):
        updates = {"transformers": [{"id": "t1", "tap": {"position": 3}}]}
        changed = prepare({"network": mixed_network(1), "updates": updates}).network.transformers[0].tap
        assert (changed.position, changed.max) == (3, 4)

    def test_faults_point_at_the_update(self):
        request = self.request(
            loads=[{"id": "ghost", "p_mw": 1}, {"id": "load1", "p_mw": math.inf}, {"p_mw": 1}, {"id": "load1"}],
            generators=[{"id": "pv32", "p_min_mw": 5}],
            lines=[{"id": "l1", "max_i_a": 100}, {"id": "l36", "in_service": True}],
        )
        assert places(refusal(request, lambda _: self.stored)) == {
            ("unknown_id", "/updates/loads/0/id", "ghost"),
            ("not_finite", "/updates/loads/1/p_mw", "load1"),
            ("missing_field", "/updates/loads/2/id", None),
            ("duplicate_id", "/updates/loads/3/id", "load1"),
            ("min_above_max", "/updates/generators/0/p_min_mw", "pv32"),
            ("loop", "/updates/lines/1/in_service", "l36"),
        }

    def test_a_stored_loop_is_a_warning_that_an_update_can_open(self):
        document = chain()
        document["switches"] = [{"id": "tie", "from_bus": "0", "to_bus": "3"}]
        meshed, warnings = read_network(document)
        assert [found["code"] for found in warnings] == ["loop"]
        assert [found["code"] for found in refusal(self.request(), lambda _: meshed)] == ["loop"]
        opened = prepare(self.request(switches=[{"id": "tie", "closed": False}]), lambda _: meshed)
        assert len(opened.topology.parent) == 4

    def test_an_unknown_network_is_named(self):
        assert places(refusal(self.request())) == {("unknown_network", "/network_id", "n")}
