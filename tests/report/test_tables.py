import codecs
import csv
import io
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import radial_opf
from radial_opf.report.spreadsheet import write_csv
from radial_opf.report.tables import NOT_AN_ANSWER
from tests.report import phase_samples
from tests.report.samples import feeder, renamed, solved

STRING = r'"(?:[^"]|""){1,255}"'


def cells(content: bytes, delimiter: str = ",") -> list[list[str]]:
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""), delimiter=delimiter))


def rows(content: bytes, delimiter: str = ",") -> list[dict[str, str]]:
    header, *body = cells(content, delimiter)
    return [dict(zip(header, row, strict=True)) for row in body]


def shown(cell: str) -> str:
    """What a spreadsheet shows. The only formula allowed is constant strings, joined."""
    if not cell.startswith(("=", "+", "-", "@")):
        return cell
    assert re.fullmatch(f"={STRING}(&{STRING})*", cell)
    return "".join(string[1:-1].replace('""', '"') for string in re.findall(STRING, cell))


def test_a_table_is_the_results_list_with_names():
    network = feeder()
    network["buses"][1]["name"] = "Müllerstraße"
    solution = radial_opf.solve(network)
    content = solution.table("buses")
    assert content.startswith(codecs.BOM_UTF8 + b"id,name,v_pu,")
    assert content.count(b"\r\n") == 4
    village, expected = rows(content)[1], dict(solution.result["buses"][1])
    assert (village.pop("id"), village.pop("name")) == (expected.pop("id"), "Müllerstraße")
    assert {key: float(value) for key, value in village.items()} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "name", ["007", "1-2", "1E5", "3/4", "MAR1", "Dez 24", "TRUE", "1" * 16, "=J1+K2", "-Q0", "@A"]
)
def test_an_id_that_excel_would_convert_is_a_constant(name):
    solution = radial_opf.solve(renamed(feeder(), {"farm": name}), kind="load_flow")
    assert rows(solution.table("buses"))[2]["id"] == f'="{name}"'


@pytest.mark.parametrize("name", ["17", "line_3", "Bus 4", "farm 2", "Øst"])
def test_an_ordinary_id_is_left_as_it_is(name):
    assert cells(write_csv(["id"], [[name]]))[1] == [name]


@given(st.text(st.sampled_from('=+-@",; a1&()é'), min_size=1, max_size=400))
@example("a;=1+1,=2+2")
@example("=" + "a" * 1000)
@settings(max_examples=150, deadline=None, derandomize=True)
def test_any_text_is_shown_as_sent_and_never_runs_even_if_split_on_the_wrong_separator(text):
    for decimal, right, wrong in (("point", ",", ";"), ("comma", ";", ",")):
        content = write_csv(["n", "id"], [[1, text]], decimal)
        assert shown(cells(content, right)[1][1]) == text
        assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells(content, wrong)[1])


def test_a_line_break_or_tab_in_a_name_starts_no_row_or_cell():
    assert cells(write_csv(["id"], [["a\r\n=1\t=2"]]))[1:] == [["a\\r\\n=1\\t=2"]]


def test_decimal_commas_come_with_semicolons():
    solar = rows(solved("opf").table("generators", "comma"), ";")[0]
    assert "." not in solar["q_mvar"]
    assert float(solar["q_mvar"].replace(",", ".")) == pytest.approx(solved("opf").result["generators"][0]["q_mvar"])


def test_tables_over_a_horizon_have_a_period_column():
    solution = solved("schedule")
    storage = rows(solution.table("storage"))
    assert [(row["period"], row["start"][11:]) for row in storage] == [
        ("0", "10:00:00+02:00"),
        ("1", "10:30:00+02:00"),
        ("2", "11:00:00+02:00"),
    ]
    energies = [period["storage"][0]["energy_mwh"] for period in solution.result["periods"]]
    assert [float(row["energy_mwh"]) for row in storage] == pytest.approx(energies)
    assert [row["period"] for row in rows(solved("envelopes partly infeasible").table("envelopes"))] == ["0", "2"]
    assert {row["period"] for row in rows(solved("schedule infeasible").table("violations"))} == {"1"}


def test_closest_set_points_are_kept_apart_and_marked_in_every_row():
    assert rows(solved("opf infeasible").table("generators")) == []
    for name, count in (("opf infeasible", 1), ("schedule infeasible", 3)):
        assert [row[0] for row in cells(solved(name).table("closest_generators"))[1:]] == [NOT_AN_ANSWER] * count


def test_a_table_that_the_job_lacks_is_refused_with_those_that_it_has():
    with pytest.raises(LookupError, match="It has capacities, violations, warnings"):
        solved("hosting_capacity").table("buses")


def test_a_balanced_networks_tables_keep_their_columns():
    headers = {
        ("opf", "buses"): "id,name,v_pu,angle_deg,margin_low_pu,margin_high_pu,price_per_mwh",
        ("opf", "branches"): "id,name,i_from_a,i_to_a,p_from_mw,q_from_mvar,p_to_mw,q_to_mvar,loading_percent,margin_a",
        ("opf", "binding"): "id,name,limit,value,reached,worth",
        ("load_flow broken", "violations"): "id,name,limit,value,reached,period",
    }
    assert {(job, name): ",".join(cells(solved(job).table(name))[0]) for job, name in headers} == headers
    with pytest.raises(LookupError):
        solved("opf").table("bus_conductors")


@pytest.mark.parametrize(("table", "owners"), [("bus_conductors", "buses"), ("branch_conductors", "branches")])
def test_a_table_by_conductor_has_every_figure_of_every_conductor(table, owners):
    solution = phase_samples.solved("load_flow odd")
    expected = [(row["id"], conductor) for row in solution.result[owners] for conductor in row["conductors"]]
    for row, (owner, conductor) in zip(rows(solution.table(table)), expected, strict=True):
        assert (row.pop("id"), row.pop("name")) == (owner, "")
        figures = {key: value for key, value in conductor.items() if value is not None}
        assert {key: float(cell) for key, cell in row.items() if cell} == pytest.approx(figures, rel=1e-9)


def test_tables_by_phase_name_the_worst_phase_and_the_conductor_of_a_limit():
    buses = {row["id"]: row for row in rows(phase_samples.solved("load_flow odd").table("buses"))}
    assert [buses[name]["worst_phase"] for name in ("far", "bank", "orphan", "island")] == ["1", "3", "", ""]
    schedule = phase_samples.solved("schedule")
    assert schedule.result["periods"][0]["binding"] == []
    assert [(row["period"], row["conductor"]) for row in rows(schedule.table("binding"))] == [("1", "1")]
    assert [row["period"] for row in rows(schedule.table("bus_conductors"))] == [*"0" * 12, *"1" * 12, *"2" * 12]
    infeasible = phase_samples.solved("opf infeasible")
    assert rows(infeasible.table("branch_conductors")) == []
    assert {row["warning"] for row in rows(infeasible.table("closest_branch_conductors"))} == {NOT_AN_ANSWER}


def test_an_id_stays_text_in_a_table_by_conductor():
    network = renamed(phase_samples.street(unbalance=1), {"street end": "=A1"})
    network["buses"][3]["name"] = "@B2"
    solution = radial_opf.solve(network, kind="load_flow")
    for row in (rows(solution.table("bus_conductors"))[-1], *rows(solution.table("violations"))):
        assert (row["id"], row["name"]) == ('="=A1"', '="@B2"')
