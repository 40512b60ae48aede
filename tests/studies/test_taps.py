import copy
import itertools
import random

import pytest

from tests.networks import answer, by_id, cable_tree, line, mixed_network, tap, transformer
from tests.peers.ipopt_opf import ipopt
from tests.peers.pandapower_flow import faults, schedule_faults
from tests.studies.test_schedule import profile, schedule


def tapped(seed, changers):
    """A substation's tap changer, and below it up to two more: a low-voltage grid's, and a line regulator's."""
    rng = random.Random(seed)
    network = cable_tree(seed, km=4, most_buses=7, pv_mw=5)
    last, band = network["buses"][-1]["id"], {"v_min_pu": 0.95, "v_max_pu": 1.05}
    levels = {"hv": 110.0, "lv": 0.4, "lv_end": 0.4, "boosted": 20.0, "far": 20.0}
    network["buses"] += [{"id": name, "vn_kv": kv, **band} for name, kv in levels.items()]
    network["sources"][0]["bus"] = "hv"
    taps = [tap(rng.randint(-1, 1), 3, 1.5), tap(0, 2, 2.5), tap(0, 2, 1.25, side="lv")]
    for chosen in taps[:changers]:
        chosen["controllable"] = True
    network["transformers"] = [
        transformer("main", "hv", "0", mva=16.0, tap=taps[0]),
        transformer("village", last, "lv", 20.0, 0.4, 0.63, vk_percent=4.0, tap=taps[1]),
        transformer("regulator", "1", "boosted", 20.0, 20.0, vk_percent=1.0, vkr_percent=0.1, tap=taps[2]),
    ]
    network["lines"] += [line("street", "lv", "lv_end", 0.15), line("spur", "boosted", "far", 15.0)]
    network["loads"].append(
        {
            "id": "town",
            "bus": "far",
            "p_mw": rng.uniform(2, 6),
            "q_mvar": 0.5,
            "p_min_mw": 0.0,
            "shed_cost_per_mwh": 400.0,
        }
    )
    network["generators"].append({"id": "roofs", "bus": "lv_end", "p_max_mw": rng.uniform(0.2, 0.6)})
    return network


def at_each_position(request):
    changers = [row["tap"] for row in request["network"]["transformers"] if row["tap"].get("controllable")]
    for positions in itertools.product(*(range(changer["min"], changer["max"] + 1) for changer in changers)):
        fixed = copy.deepcopy(request)
        for row, position in zip(fixed["network"]["transformers"], positions, strict=False):
            row["tap"] |= {"position": position, "controllable": False}
        yield fixed


@pytest.mark.parametrize(
    ("seed", "changers", "objective"),
    [(0, 1, "cost"), (1, 1, "voltage_deviation"), (2, 2, "cost"), (3, 2, "losses"), (4, 3, "cost")],
)
def test_taps_match_ipopt_at_every_position(seed, changers, objective):
    request = {"network": tapped(seed, changers), "objective": objective}
    best = min(peer.objective for peer in map(ipopt, at_each_position(request)) if peer.solved)
    for method in ("ar_opf_refined", "sequential"):
        result = answer(request | {"method": method, "options": {"lower_bound": changers < 3}})
        assert faults(request, result) == []
        assert result["objective"] <= best + 1e-3 * abs(best)
        assert changers == 3 or result["lower_bound"] <= best + 1e-6 * abs(best)


@pytest.mark.parametrize("method", ["ar_opf_refined", "ar_opf"])
def test_moving_is_better_than_leaving_alone(method):
    request = {"network": tapped(2, 2), "method": method}
    moved, alone = answer(request), answer(request | {"network": tapped(2, 0)})
    assert faults(request, moved) == []
    assert moved["objective"] < alone["objective"] - 1


def test_a_tap_that_gains_nothing_stays():
    request = {"network": tapped(2, 3), "objective": "curtailment"}
    request["network"] |= {"generators": [], "loads": []}
    positions = [row["tap"]["position"] for row in request["network"]["transformers"]]
    assert [row["tap_position"] for row in answer(request)["transformers"]] == positions


def test_taps_can_rescue_a_network_and_are_covered_by_a_proof():
    network = tapped(0, 1)
    network["transformers"][0]["tap"] |= {"position": 8, "min": -9, "max": 9}
    request = {"network": network | {"generators": []}}
    assert faults(request, answer(request)) == []
    network["transformers"][0]["tap"]["max_moves"] = 1
    assert answer(request)["infeasibility"]["proven"]


def parallel(controllable):
    network = mixed_network(3, pv_mw=5)
    for row, chosen in zip(network["transformers"], controllable, strict=False):
        row["tap"] = tap(-1, controllable=chosen)
    return {"network": network, "objective": "voltage_deviation"}


def test_parallel_transformers_move_together_or_not_at_all():
    request = parallel([True, True])
    result = answer(request)
    positions = by_id(result["transformers"])
    assert positions["t1"]["tap_position"] == positions["t2"]["tap_position"] != -1
    assert faults(request, result) == []
    result = answer(parallel([True, False]))
    assert by_id(result["transformers"])["t1"]["tap_position"] == -1
    assert "tap_held" in [warning["code"] for warning in result["warnings"]]


@pytest.mark.parametrize("cap", [0, 2, 5, None])
def test_a_schedule_keeps_its_cap_on_moves_and_finds_the_best_path(cap):
    network, voltages = tapped(0, 1), [1.0, 1.04, 1.04, 0.97, 1.0]
    changer = network["transformers"][0]["tap"]
    changer["max_moves"] = cap
    request = schedule(network, 5, profile("sources", "grid", "v_pu", voltages))
    result = answer(request)
    assert schedule_faults(request, result) == []

    def moves(path):
        return sum(abs(after - before) for before, after in itertools.pairwise([changer["position"], *path]))

    costs = {}
    for v_pu in set(voltages):
        snapshot = {"network": network | {"sources": [network["sources"][0] | {"v_pu": v_pu}]}}
        costs[v_pu] = {
            at - 3: peer.objective for at, peer in enumerate(map(ipopt, at_each_position(snapshot))) if peer.solved
        }
    paths = [path for path in itertools.product(*(costs[v] for v in voltages)) if cap is None or moves(path) <= cap]
    best = min(sum(costs[v][at] for v, at in zip(voltages, path, strict=True)) for path in paths)
    assert cap is None or moves([period["transformers"][0]["tap_position"] for period in result["periods"]]) <= cap
    assert result["objective"] <= best + 1e-3 * abs(best)
