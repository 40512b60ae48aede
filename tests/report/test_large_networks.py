"""The tree stays readable: nothing overlaps, and what is folded away is counted and never hides a broken limit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import radial_opf
from radial_opf.report.drawing.layout import MOST_RUNS, Trees, lay_out
from radial_opf.studies import intake
from tests.report.samples import Page

LINE = {"length_km": 0.01, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "max_i_a": 300}
STATION = {"sn_mva": 0.4, "vn_hv_kv": 20, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1}


def tree_of(parents: list[int]) -> dict:
    return {
        "buses": [{"id": n, "vn_kv": 20} for n in range(len(parents) + 1)],
        "sources": [{"id": "grid", "bus": 0}],
        "lines": [{"id": f"l{n}", "from_bus": up, "to_bus": n, **LINE} for n, up in enumerate(parents, start=1)],
    }


def town(stations: int = 100, houses: int = 49) -> dict:
    """Five feeders of substations, each with a street of houses."""
    network = tree_of([max(n - 4, 0) for n in range(stations)]) | {"transformers": []}
    for station in range(1, stations + 1):
        ids = [f"{station}/{house}" for house in range(houses)]
        network["buses"] += [{"id": name, "vn_kv": 0.4} for name in ids]
        network["transformers"].append({"id": f"t{station}", "hv_bus": station, "lv_bus": ids[0], **STATION})
        network["lines"] += [
            {"id": b, "from_bus": ids[max(n - 2, 0)], "to_bus": b, **LINE} for n, b in enumerate(ids[1:])
        ]
    return network


@given(st.lists(st.floats(0, 0.999), max_size=60))
@settings(max_examples=60, deadline=None, derandomize=True)
def test_no_node_or_line_of_the_tree_lies_on_another(shares):
    network = tree_of([int(share * (n + 1)) for n, share in enumerate(shares)])
    trees = Trees(intake.prepare({"network": network}).topology)
    places = lay_out(trees, np.zeros(trees.forest.size)).places
    taken = set(places.values())
    assert len(taken) == len(shares) + 1
    for node in trees.forest.lines.tolist():
        (left, top), (column, row) = places[trees.forest.parent[node]], places[node]
        assert column == left + 1
        assert row >= top
        assert not taken & {(left, passed) for passed in range(top + 1, row + 1)}


def test_five_thousand_buses_fold_at_their_substations_with_a_close_up_of_the_worst():
    network = town() | {"loads": [{"id": "forge", "bus": "37/48", "p_mw": 0.3}]}
    solution = radial_opf.solve(network, kind="load_flow")
    page, worst = Page(solution.report()), solution.result["violations"][0]
    assert "5,001 buses" in page.text
    assert "Squares stand for 4,800 more buses" in page.text
    assert page.text.index("Close-up of the network below t37.") == page.text.index("Close-up")
    assert f"{worst['id']}: {worst['reached']:.1f} A" in page.text.partition("Close-up")[2]
    assert len(page.elements) < 3000


@pytest.mark.parametrize("parents", [[0] * 3000, list(range(3000)), [n // 2 for n in range(3000)]])
def test_any_shape_fits_the_page_and_shows_its_broken_limit(parents):
    network = tree_of(parents)
    network["buses"][2500]["v_max_pu"] = 0.95
    page = Page(radial_opf.solve(network, kind="load_flow").report())
    tree = page.find("svg", **{"aria-label": "The network as a tree"})[0]
    assert int(tree["viewbox"].split()[-1]) <= 11 * MOST_RUNS
    assert "2500: 1.0000 pu" in page.text.partition("Voltage along")[0]
    assert len(page.elements) < 3000
