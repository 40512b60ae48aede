import json
import math

import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize, json_serialize

from radial_opf.formats.registry import read_file
from tests.formats.outcomes import by_id, refusal, solve, warned
from tests.formats.power_grid_model_grids import every_component


def encoded(document):
    return json.dumps(document).encode()


def assert_agrees(document, result, tolerance_pu):
    theirs = PowerGridModel(json_deserialize(json.dumps(document))).calculate_power_flow(error_tolerance=1e-10)
    buses = {row["id"]: row for row in result["buses"]}
    for node in theirs["node"]:
        ours = buses[str(node["id"])]
        assert (ours["v_pu"] is not None) == node["energized"]
        if node["energized"]:
            assert ours["v_pu"] == pytest.approx(node["u_pu"], abs=tolerance_pu)
            lag = math.remainder(math.radians(ours["angle_deg"]) - node["u_angle"], math.tau)
            assert lag == pytest.approx(0, abs=tolerance_pu)
    return theirs


def test_every_component_matches_its_own_load_flow():
    document = every_component()
    imported = read_file(encoded(document))
    assert imported.format == "power-grid-model"
    result = solve(imported.network)
    theirs = assert_agrees(document, result, 1e-6)  # A link has about this much impedance there, and none here.
    loadings = by_id(result["branches"], "i_from_a")
    for line in theirs["line"]:
        assert (loadings[f"line_{line['id']}"] or 0) == pytest.approx(line["i_from"], abs=1e-3)


def test_a_tap_moved_by_an_update_matches_one_moved_in_the_file():
    document = every_component()
    network = read_file(encoded(document)).network
    numbered_downwards = document["data"]["transformer"][1]
    numbered_downwards["tap_pos"] = -6
    updates = {"transformers": [{"id": f"transformer_{numbered_downwards['id']}", "tap": {"position": -6}}]}
    assert_agrees(document, solve(network, updates=updates), 1e-6)


def test_a_constant_current_load_is_approximated_closely_and_named():
    document = every_component()
    load = document["data"]["sym_load"][2]
    load["type"] = 2
    imported = read_file(encoded(document))
    assert "constant current" in warned(imported, f"sym_load_{load['id']}")
    assert_agrees(document, solve(imported.network), 1e-5)


@pytest.mark.parametrize("compact", [False, True])
def test_what_its_serialiser_writes_reads_the_same(compact):
    document = every_component()
    written = json_serialize(json_deserialize(json.dumps(document)), use_compact_list=compact)
    ours, expected = (solve(read_file(data).network)["buses"] for data in (written.encode(), encoded(document)))
    assert by_id(ours, "v_pu") == pytest.approx(by_id(expected, "v_pu"))


def test_the_earlier_layout_reads_the_same():
    document = every_component()
    assert read_file(encoded(document["data"])).network == read_file(encoded(document)).network


def test_sensors_are_named_as_left_out():
    document = every_component()
    sensor = document["data"]["sym_voltage_sensor"][0]["id"]
    assert "left out" in warned(read_file(encoded(document)), f"sym_voltage_sensor_{sensor}")


def test_faults_and_asymmetric_lines_are_refused_by_name():
    document = every_component()
    line = document["data"]["line"][1]
    del line["r1"]
    document["data"]["asym_line"] = [{"id": 7}]
    message = refusal(encoded(document))
    assert f"Component line, row 2, id {line['id']}: r1 has no value" in message
    assert "'asym_line_7': is given by phase. Import the file with ?model=unbalanced" in message


def test_only_an_input_dataset_is_taken():
    assert "Send the input dataset" in refusal(encoded(every_component() | {"type": "sym_output"}))
