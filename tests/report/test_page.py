import base64

import pytest

import radial_opf
from radial_opf.client.local import LocalSolution
from radial_opf.studies import intake
from tests.report import phase_samples
from tests.report.samples import MARKUP, Page, case, feeder, requests, solved, with_markup

STAMP = "Do not act on this."
EXPECTED = {
    "opf": ["Every limit holds, with", "The maximum voltage at farm", "of the global optimum", "Binding limits"],
    "opf infeasible": ["No set-points can hold the limits", "b17 minimum voltage 0.9500 pu 0.9136 pu 0.0364 pu under"],
    "opf collapsing": ["Infeasible", "The voltage collapses", "farm minimum voltage", "The network"],
    "load_flow": ["the network holds every limit", "Voltage along the feeders", "Most loaded branches"],
    "load_flow broken": ["the network breaks", "spur current rating 210.0 A", "A over"],
    "conditions": ["guarantees that AR-OPF is exact", "C4 holds", "0.00822 0.5 holds"],
    "schedule": ["in all 3 periods", "21 Jun 2026 10:00 UTC+02:00", "Energy at each", "The network at 21 Jun 10:30"],
    "schedule infeasible": ["In 1 period: 21 Jun 10:30", "Closest schedule", "Closest set-points at 21 Jun 10:30"],
    "envelopes": ["can act freely", "dairy farm the maximum voltage at farm its own request"],
    "envelopes infeasible": ["No envelope is safe:", "farm maximum voltage"],
    "envelopes over time": ["in each of 3 periods", "Envelopes over time", "Narrowest envelopes"],
    "envelopes partly infeasible": ["No envelope is safe in 1 of 3 periods", "limits broken", "Envelopes over time"],
    "hosting_capacity": ["of new generation", "Capacity against distance", "farm the maximum voltage at farm"],
    "hosting_capacity broken": ["There is no room for new generation", "farm maximum voltage"],
}


@pytest.mark.parametrize("name", requests())
def test_each_kind_says_what_happened_and_draws_it(name):
    page = Page(solved(name).report())
    assert [phrase for phrase in EXPECTED[name] if phrase not in page.text] == []
    assert page.find("svg", role="img")
    assert (STAMP in page.text) == (name in ("opf infeasible", "schedule infeasible"))


def test_the_verdict_comes_first_and_gives_the_results_figures():
    solution = solved("opf")
    text, result = Page(solution.report()).text, solution.result
    order = ["Curtailed", "Binding", "Smallest margins", "Guaranteed", "The network", "Voltage along the feeders"]
    order += ["Most loaded branches", "Set-points against availability", "Conditions for exactness"]
    assert sorted(order, key=text.index) == order
    solar, spur = result["generators"][0], result["branches"][1]
    assert f"{solar['p_mw']:.3f} of 6.000 MW, {solar['q_mvar']:.3f} Mvar" in text
    assert f"{spur['margin_a']:.1f} A to the rating of spur" in text
    assert f"{result['objective']:.2f} per hour" in text


def test_a_schedules_curtailment_is_an_energy():
    solution = solved("schedule")
    mwh = sum(period["generators"][0]["curtailment_mw"] for period in solution.result["periods"]) / 2
    assert f"{mwh:.3f} MWh of 5.000 MWh available" in Page(solution.report()).text


@pytest.mark.parametrize("name", ["opf infeasible", "schedule infeasible"])
def test_every_picture_of_an_infeasible_job_is_stamped(name):
    page = Page(solved(name).report())
    assert page.text.count(STAMP) == len(page.find("svg", role="img")) > 2


@pytest.mark.parametrize("name", requests())
def test_names_stay_text(name):
    page = Page(radial_opf.solve(with_markup(requests()[name])).report())
    plain = Page(solved(name).report())
    assert MARKUP in page.text
    assert {tag for tag, _ in page.elements} == {tag for tag, _ in plain.elements}
    assert {key for _, found in page.elements for key in found} == {key for _, found in plain.elements for key in found}


def test_a_name_cannot_reverse_the_text_around_it():
    html = radial_opf.solve(feeder() | {"name": "a\u202eb\x00"}, kind="load_flow").report()
    assert "<h1>a\\u202eb\\x00</h1>" in html


def test_the_page_holds_its_tables_and_links_to_nothing_else():
    solution = solved("schedule")
    page = Page(solution.report())
    addresses = [found[key] for _, found in page.elements for key in ("href", "src") if key in found]
    assert all(address.startswith("data:") for address in addresses)
    link = page.find("a", download="storage.csv")[0]["href"]
    assert base64.b64decode(link.partition(",")[2]) == solution.table("storage")


def test_a_network_that_only_ar_opf_refuses_is_not_said_to_break_limits():
    text = Page(radial_opf.solve(case("three_cables_27km"), method="ar_opf").report()).text
    assert "The paper's method alone finds no set-points" in text
    assert "Broken" not in text
    assert STAMP in text


def test_taps_and_lost_supply_are_reported():
    network = case("cigre_mv_der")["network"]
    tap = {"side": "hv", "position": 0, "min": -2, "max": 2, "step_percent": 1.25, "controllable": True}
    network["transformers"][0]["tap"] = tap
    network["lines"][11]["in_service"] = False
    solution = radial_opf.solve(network, method="sequential")
    text = Page(solution.report()).text
    assert f"t0 -2 to 2 0 {solution.result['transformers'][0]['tap_position']}" in text
    assert "162 kW of load not served" in text
    assert "Not drawn: 2 buses with no supply" in text


@pytest.mark.parametrize("kind", ["opf", "load_flow", "conditions", "hosting_capacity"])
def test_a_lone_bus_has_a_report(kind):
    network = {"name": "Lone", "buses": [{"id": "a", "vn_kv": 20}], "sources": [{"id": "grid", "bus": "a"}]}
    solution = radial_opf.solve(network, kind=kind)
    assert solution.summary().splitlines()[1] in Page(solution.report()).text


@pytest.mark.parametrize("name", ["opf", "schedule"])
@pytest.mark.parametrize(
    ("asked", "answered"), [(requests, solved), (phase_samples.requests, phase_samples.solved)], ids=["tree", "nodal"]
)
def test_a_fallback_is_not_passed_off_as_an_optimum_and_an_older_result_still_opens(asked, answered, name):
    job, result = intake.prepare(asked()[name]), answered(name).result
    fallback = LocalSolution("", job, result | {"fallback": True, "time_limit_reached": True})
    older = LocalSolution("", job, {key: value for key, value in result.items() if key != "fallback"})
    words = "A fallback after the time limit: safe, but not an optimum."
    for text in (Page(fallback.report()).text, " ".join(fallback.summary().split())):
        assert f"{words} Every limit holds" in text
        assert f"Optimality {words}" in text
        assert "local optimum" not in text
    for text in (Page(older.report()).text, older.summary()):
        assert "Refined to a local optimum" in text
        assert "fallback" not in text


@pytest.mark.parametrize("model", ["balanced", "unbalanced"])
def test_an_envelope_that_voltage_collapse_limits_is_marked_at_its_participant(model):
    network = feeder(p_max_mw=0) | {"model": model}
    network["buses"] = [bus | {"v_min_pu": 0.1} for bus in network["buses"]]
    network["lines"] = [line | {"max_i_a": None} for line in network["lines"]]
    smelter = {"id": "smelter", "bus": "farm", "max_import_mw": 500}
    solution = radial_opf.solve(network, kind="envelopes", participants=[smelter])
    (envelope,), text = solution.result["envelopes"], Page(solution.report()).text
    assert (envelope["import_limit"], envelope["import_limited_by"]) == ("voltage_collapse", None)
    assert "Held back for 1 participant, by voltage collapse." in solution.summary()
    assert "smelter: voltage collapse" in text
    assert "smelter farm its own request voltage collapse" in text
