import copy
import dataclasses
import itertools

import pytest
from hypothesis import given

from radial_opf.opf.convex import program
from radial_opf.opf.physics.tree import controlled
from radial_opf.tracker import StudyError, Tracker
from tests.networks import (
    CASE_NAMES,
    answer,
    battery,
    by_id,
    cable_tree,
    case,
    chain,
    examples,
    expected,
    mixed_network,
    seeds,
)
from tests.peers.feeders import feeder
from tests.peers.ipopt_opf import ipopt
from tests.peers.pandapower_flow import faults
from tests.peers.replay import Replay
from tests.peers.scenarios import stressed

METHODS = ["ar_opf_refined", "sequential", "ar_opf"]
OBJECTIVES = ["cost", "losses", "curtailment", "voltage_deviation", "current"]


def codes(result):
    return [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CASE_NAMES)
def test_reference_cases(name, method):
    request, known = case(name) | {"method": method}, expected(name)
    result = answer(request)
    assert result["outcome"] == (
        known.get("ar_opf_outcome", known["outcome"]) if method == "ar_opf" else known["outcome"]
    )
    if result["outcome"] == "infeasible":
        assert result["generators"] == result["storage"] == result["buses"] == []
        assert set(known.get("violated", ())) <= {row["id"] for row in result["infeasibility"]["violations"]}
        assert result["infeasibility"]["proven"] == (known["outcome"] == "infeasible")
        return
    assert faults(request, result) == []
    if method != "ar_opf":
        assert result["objective"] == pytest.approx(known["optimum"], rel=1e-4)
    if method != "sequential":
        values = {key: result["conditions"][key]["value"] for key in known.get("conditions", ())}
        assert values == pytest.approx(known.get("conditions", {}), rel=1e-6)
        if "ar_opf" in known:
            assert result["ar_opf"]["objective"] == pytest.approx(known["ar_opf"], rel=1e-6)
            assert result["objective"] <= result["ar_opf"]["objective"]


@examples(20)
@given(seeds)
def test_every_objective_on_random_networks_is_safe_and_as_good_as_ipopt(seed):
    request = {"network": mixed_network(seed, pv_mw=4), "objective": OBJECTIVES[seed % 5]}
    peer = ipopt(request)
    for method in METHODS[:2]:
        result = answer(request | {"method": method})
        if peer.solved:
            assert faults(request, result) == []
            assert result["objective"] <= peer.objective + 1e-4 * abs(peer.objective) + 1e-7
        elif result["outcome"] == "solved":
            assert faults(request, result) == []


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_papers_method_is_safe_for_every_objective(objective):
    request = {"network": mixed_network(2, pv_mw=4), "objective": objective, "method": "ar_opf"}
    assert faults(request, answer(request)) == []


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("price", [0.0, -40.0])
def test_prices_that_do_not_punish_losses(price, method):
    request = {"network": cable_tree(4, km=3), "method": method}
    request["network"]["sources"][0]["price_per_mwh"] = price
    request["network"]["generators"][0]["cost"] = {"per_mwh": -5.0}
    result = answer(request)
    assert faults(request, result) == []
    if method != "ar_opf":
        best = ipopt(request).objective
        assert result["objective"] <= best + 1e-4 * abs(best)
    if method != "sequential" and price < 0:
        assert result["recovery"]["relaxation_gap"] > 1e-4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("load_mw", "outcome"), [(1.0, "solved"), (5.0, "infeasible")])
def test_nothing_to_control(load_mw, outcome, method):
    network = chain(max_i_a=100.0) | {"loads": [{"id": "a", "bus": "3", "p_mw": load_mw}]}
    result = answer({"network": network, "method": method})
    assert result["outcome"] == outcome
    assert outcome == "solved" or result["infeasibility"]["proven"]


@pytest.mark.parametrize("method", METHODS)
def test_a_network_of_one_bus(method):
    network = chain(0) | {"generators": [{"id": "pv", "bus": "0", "p_max_mw": 2.0, "cost": {"per_mwh": 30.0}}]}
    assert answer({"network": network, "method": method})["objective"] == pytest.approx(-140)


def test_eliminating_passive_nodes_changes_nothing(monkeypatch):
    request = {"network": mixed_network(8, pv_mw=4), "method": "sequential"}
    whole = answer(request)
    monkeypatch.setattr(controlled, "WORTH_ELIMINATING", 1)
    reduced = answer(request)
    assert reduced["objective"] == pytest.approx(whole["objective"], rel=1e-6)
    assert reduced["refinement"] == whole["refinement"]


def test_unlimited_written_as_a_huge_number_does_no_harm():
    request = case("case33bw_pv")
    request["network"]["generators"][0] |= {"p_max_mw": 1e9, "q_min_mvar": -1e9, "q_max_mvar": 1e9}
    request["network"]["generators"][1] |= {"q_min_mvar": None}
    for method in METHODS:
        assert faults(request, answer(request | {"method": method})) == []


def test_a_given_flow_bound_that_binds_is_reported_and_refined_away():
    network = chain(2) | {"storage": [battery("b", "2", 2.0, cost={"per_mwh": 300.0})]}
    network["lines"][0]["p_bound_mw"] = 1.0
    paper, refined = (answer({"network": network, "method": method}) for method in ("ar_opf", "ar_opf_refined"))
    assert paper["ar_opf"]["bounds_reached"] == ["l1"]
    assert codes(paper) == ["bound_reached"]
    assert paper["sources"][0]["p_mw"] == pytest.approx(1.0, abs=1e-4)
    assert refined["storage"][0]["p_mw"] == pytest.approx(-2.0)


class TestStorage:
    def solve(self, per_mwh, **fields):
        network = chain() | {"storage": [battery("b", "3", 1.0, cost={"per_mwh": per_mwh}, **fields)]}
        return answer({"network": network, "options": {"duration_minutes": 30}})

    def test_empty_cannot_discharge_and_full_cannot_charge(self):
        assert self.solve(0.0, energy_mwh=0.0)["storage"][0]["p_mw"] == pytest.approx(0, abs=1e-7)
        assert self.solve(500.0, energy_mwh=2.0)["storage"][0]["p_mw"] == pytest.approx(0, abs=1e-7)

    def test_it_sustains_its_set_point_for_the_duration(self):
        (row,) = self.solve(0.0, energy_mwh=0.3, min_energy_mwh=0.1)["storage"]
        assert (row["p_mw"], row["energy_mwh"]) == pytest.approx((0.2 * 0.94 / 0.5, 0.1), abs=1e-6)

    def test_an_output_that_it_cannot_sustain_is_infeasible(self):
        found = self.solve(0.0, energy_mwh=0.1, p_min_mw=0.5)["infeasibility"]
        assert found["proven"]
        assert [(row["id"], row["limit"]) for row in found["violations"]] == [("b", "min_energy_mwh")]

    @pytest.mark.parametrize("method", METHODS)
    def test_a_power_factor_limit_holds_in_both_directions(self, method):
        network = chain(km=8) | {"loads": [{"id": "a", "bus": "3", "p_mw": 0.0, "q_mvar": 1.0}]}
        network["storage"] = [battery("b", "3", 1.0, min_power_factor=0.8)]
        request = {"network": network, "objective": "losses", "method": method}
        result = answer(request)
        assert faults(request, result) == []
        assert abs(result["storage"][0]["p_mw"]) > 0.3


class TestExplanations:
    @pytest.mark.parametrize("method", METHODS)
    @pytest.mark.parametrize("name", ["case33bw_pv", "cigre_mv_der", "case33bw_undervoltage", "case33bw_losses"])
    def test_prices_and_worths_are_finite_differences(self, name, method):
        request = case(name) | {"method": method}
        result = answer(request)

        def slope(list_name, row_id, field, value, size):
            changes = ({list_name: [{"id": row_id, field: value + sign * size}]} for sign in (1, -1))
            up, down = (answer(request | {"updates": updates})["objective"] for updates in changes)
            return (up - down) / (2 * size)

        load = request["network"]["loads"][-3]
        price = by_id(result["buses"])[load["bus"]]["price_per_mwh"]
        assert price == pytest.approx(slope("loads", load["id"], "p_mw", load["p_mw"], 0.01), rel=0.02)
        assert bool(result["binding"]) == (name != "case33bw_losses")
        for row in result["binding"][:1]:
            list_name = {"max_i_a": "lines", "max_loading_percent": "transformers"}.get(row["limit"], "buses")
            found = slope(list_name, row["id"], row["limit"], row["value"], 1e-5 * row["value"])
            assert row["worth"] == pytest.approx(found if row["limit"] == "v_min_pu" else -found, rel=0.03)

    def test_the_lower_bound_is_below_the_optimum_and_meets_it_where_r_opf_is_exact(self):
        for name, exact in (("case33bw_undervoltage", True), ("case33bw_pv", False)):
            result = answer(case(name) | {"options": {"lower_bound": True}})
            assert result["lower_bound"] <= expected(name)["optimum"] + 1e-4
            assert (result["gap"] < 1e-5) == exact

    def test_the_closest_set_points_are_kept_apart_and_give_the_violations_reported(self):
        request = case("case33bw_too_weak")
        found = answer(request)["infeasibility"]
        true = Replay(request["network"]).run(found["closest"]).broken
        assert {("bus", row["id"]): row["reached"] for row in found["violations"]} == pytest.approx(true, abs=1e-7)
        uncontrolled = Replay(request["network"]).run().broken
        assert sum(true.values()) / len(true) >= sum(uncontrolled[key] for key in true) / len(true) - 1e-9

    def test_infeasibility_that_the_relaxation_hides_is_not_called_proven(self):
        network = chain(km=20) | {"loads": [{"id": "plant", "bus": "3", "p_mw": -3.0}]}
        network["generators"] = [{"id": "pv", "bus": "1", "p_max_mw": 0.1}]
        found = answer({"network": network})["infeasibility"]
        assert (found["proven"], found["violations"][0]["limit"]) == (False, "v_max_pu")

    def test_voltage_collapse_is_proven_and_located(self):
        network = chain(km=20) | {"loads": [{"id": "works", "bus": "3", "p_mw": 30.0}]}
        found = answer({"network": network})["infeasibility"]
        assert (found["proven"], found["closest"], found["violations"][0]["id"]) == (True, None, "3")

    def test_a_source_outside_its_buses_band_is_infeasible(self):
        request = copy.deepcopy(case("three_cables_1km"))
        request["network"]["buses"][0]["v_max_pu"] = 0.99
        found = answer(request)["infeasibility"]
        assert (found["proven"], [row["id"] for row in found["violations"]]) == (True, ["0"])


def test_a_price_that_rises_with_import_does_not_hide_the_optima_of_a_negative_one():
    request = stressed(feeder("case16ci"), 395) | {"method": "sequential"}
    source = request["network"]["sources"][0]
    assert source["price_per_mwh"] < 0 < source["price_per_mw2h"]
    best = ipopt(request).objective
    assert answer(request)["objective"] <= best + 1e-4 * abs(best)


class TestWhenThingsGoWrong:
    @staticmethod
    def fail_solves(monkeypatch, count):
        solve, calls = program.Program.solve, itertools.count()

        def failing(self, *arguments, **options):
            solution = solve(self, *arguments, **options)
            return dataclasses.replace(solution, status=program.Status.FAILED) if next(calls) < count else solution

        monkeypatch.setattr(program.Program, "solve", failing)

    def test_a_failing_solver_is_never_called_infeasible(self, monkeypatch):
        self.fail_solves(monkeypatch, 10**9)
        with pytest.raises(StudyError) as raised:
            answer(case("case33bw_too_weak"))
        assert raised.value.code == "numerical_failure"

    def test_sequential_falls_back_to_the_default(self, monkeypatch):
        monkeypatch.setattr("radial_opf.opf.dispatch.refinement.solve_step", lambda *_: None)
        request = case("case33bw_pv") | {"method": "sequential"}
        result = answer(request)
        assert (result["method"], codes(result)) == ("ar_opf_refined", ["not_converged", "fallback"])
        assert result["objective"] == pytest.approx(expected("case33bw_pv")["ar_opf"], rel=1e-6)
        assert faults(request, result) == []

    def test_refinement_answers_where_ar_opf_fails(self, monkeypatch):
        self.fail_solves(monkeypatch, 2)
        result = answer(case("case33bw_pv"))
        assert (result["ar_opf"]["outcome"], codes(result)) == ("unfinished", ["ar_opf_unfinished"])
        assert result["objective"] == pytest.approx(expected("case33bw_pv")["optimum"], rel=1e-4)

    @pytest.mark.parametrize("method", METHODS[:2])
    @pytest.mark.parametrize("rounds", [0, 1, 2])
    def test_at_the_time_limit_the_best_checked_point_is_returned(self, rounds, method):
        class Expiring(Tracker):
            remaining_s = property(lambda _: 0.0 if heard.count("refinement") > rounds else 60.0)

        heard, request = [], case("case33bw_pv") | {"method": method}
        result = answer(request, Expiring(listener=lambda stage, _: heard.append(stage)))
        assert (result["time_limit_reached"], codes(result)) == (True, ["time_limit"])
        assert faults(request, result) == []

    def test_with_no_checked_point_the_time_limit_fails_the_job(self):
        with pytest.raises(StudyError) as raised:
            answer(case("three_cables_27km") | {"options": {"time_limit_s": 1e-9}})
        assert raised.value.code == "time_limit"
