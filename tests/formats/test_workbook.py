import io
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radial_opf.formats.registry import read_file
from radial_opf.formats.sheets.layout import COLUMNS
from radial_opf.formats.workbook import write_workbook
from radial_opf.network.validation import read_network
from tests.formats.pandapower_nets import VERSION_2_FILE
from tests.formats.sheet_files import SHEETS, as_document

CASES = sorted((Path(__file__).parents[1] / "cases").glob("*/request.json"))


def assert_round_trips(network):
    assert read_file(write_workbook(network)).network == network


def with_loads(*loads):
    return read_network(as_document(SHEETS) | {"loads": [{"bus": "3", "p_mw": 0.1} | load for load in loads]})[0]


def test_the_reference_cases_round_trip():
    assert len(CASES) >= 10
    for path in [*CASES, VERSION_2_FILE]:
        assert_round_trips(read_file(path.read_bytes()).network)


def test_nested_and_null_fields_round_trip():
    document = as_document(SHEETS) | {"name": "Feeder 7", "frequency_hz": 60}
    tap = {"side": "lv", "position": -1, "min": -2, "max": 2, "step_percent": 2.5, "controllable": True}
    document["transformers"][0] |= {"max_loading_percent": None, "tap": tap}
    device = {"bus": "3", "p_max_mw": 0.1}
    curve = {"points": [[0, 0], [1e-3 / 3, 1], [1, 1e4]]}
    document["generators"] = [device | {"id": "free", "cost": {}}, device | {"id": "curve", "cost": curve}]
    document["storage"] = [device | {"id": "battery", "capacity_mwh": 2, "energy_mwh": 0.1 + 0.2}]
    assert_round_trips(read_network(document)[0])


def test_text_stays_text():
    ids = ["007", "=1", "+1", "-1", "@SUM(A1)", "#N/A", "1,5", "TRUE", "none", "1e3", " a ", "a\r\nb", "_x0041_", "3.0"]
    network = with_loads(*({"id": text, "name": text} for text in ids))
    assert_round_trips(network)
    cells = openpyxl.load_workbook(io.BytesIO(write_workbook(network)))["loads"]["A"][1:]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells[:10]] == ids[:10]


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.text(min_size=1), st.floats(-1e12, 1e12), max_size=30))
def test_any_id_and_number_round_trips(powers):
    assert_round_trips(with_loads(*({"id": text, "q_mvar": value} for text, value in powers.items())))


@pytest.fixture
def template():
    return openpyxl.load_workbook(io.BytesIO(write_workbook(with_loads())))


def test_the_template_explains_every_column(template):
    explained = {(sheet, column) for sheet, column, _, meaning in template["guide"].values if meaning}
    assert template.sheetnames == [*COLUMNS, "guide"]
    assert {(name, cell.value) for name in COLUMNS for cell in template[name][1]} <= explained


def test_the_template_can_be_filled_in_by_another_program(template):
    template["generators"].append(["roof", None, 3, 0.2])
    saved = io.BytesIO()
    template.save(saved)
    imported = read_file(saved.getvalue())
    (generator,) = imported.network.generators
    assert (generator.id, generator.bus, generator.p_max_mw, imported.warnings) == ("roof", "3", 0.2, [])
