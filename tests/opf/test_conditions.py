import tracemalloc

import numpy as np
import pytest
from hypothesis import given

from tests.networks import answer, cable_tree, case, chain, examples, line, seeds

NAMES = ("c1", "c2", "c3", "c4", "c5")


def dense_conditions(network):
    """Equations (1) to (7) and section VI.A as printed, for one feeder whose line l feeds bus l."""
    lines, size = network["lines"], len(network["lines"])
    g = np.zeros((size, size))
    for child, row in enumerate(lines):
        if parent := min(int(row["from_bus"]), int(row["to_bus"])):
            g[parent - 1, child] = 1
    r, x, c = (
        np.array([row[f"{name}_per_km"] * row["length_km"] for row in lines]) for name in ("r_ohm", "x_ohm", "c_nf")
    )
    r, x, b = r / 400, x / 400, np.pi * 50 * c * 1e-9 * 400
    least = np.zeros(size, dtype=complex)
    for row in network["loads"]:
        least[int(row["bus"]) - 1] += complex(row["p_mw"], row["q_mvar"])
    for row in network["generators"]:
        least[int(row["bus"]) - 1] -= complex(row["p_max_mw"], row["q_max_mvar"])
    one, diag, v_min, v_max = np.eye(size), np.diag, 0.95**2, np.full(size, 1.05**2)
    h, big_b = np.linalg.inv(one - g).round(), b + g @ b
    m = 2 * diag(x) @ h @ diag(big_b)
    d = np.linalg.inv(one - g.T - m) @ (
        2 * diag(r) @ (h - one) @ diag(r) + 2 * diag(x) @ (h - one) @ diag(x) + diag(r**2 + x**2)
    )
    pi = np.maximum(3.0, abs(h @ least.real)) / v_min
    rho = np.maximum(1.0 + b * v_max, abs(h @ least.imag - h @ diag(b) @ (one + g.T) @ v_max)) / v_min
    h_r, f = h @ diag(r), h @ diag(x) + h @ diag(big_b) @ d
    e = 2 * diag(pi) @ h_r + 2 * diag(rho) @ f + diag(pi**2 + rho**2) @ d
    sides = (d @ e, d), ((h_r @ e) * h, h_r), (h_r @ e @ e, h_r @ e)
    return [
        np.linalg.norm(h.T @ m),
        np.linalg.norm(e),
        *((left[left > 0] / right[left > 0]).max() for left, right in sides),
    ]


def one_feeder(seed, **options):
    network = cable_tree(seed, **options)
    for row in network["lines"][1:]:
        row.update({end: "1" for end in ("from_bus", "to_bus") if row[end] == "0"})
    network["lines"] = [row | {"p_bound_mw": 3.0, "q_bound_mvar": 1.0} for row in network["lines"]]
    return network


def conditions_of(network, **request):
    return answer({"kind": "conditions", "network": network, **request})["conditions"]


@examples(25)
@given(seeds)
def test_blocks_of_columns_give_the_dense_values(seed):
    network = one_feeder(seed, most_buses=90)
    found = conditions_of(network)
    assert [found[name]["value"] for name in NAMES] == pytest.approx(dense_conditions(network), rel=1e-9)


def test_the_worst_feeder_is_reported_and_named():
    network = one_feeder(3, km=5, most_buses=60)
    alone = dense_conditions(network)
    network["buses"] += [{"id": "a", "vn_kv": 20.0}]
    network["lines"] = [line("short", "0", "a", 0.01), *network["lines"]]
    found = conditions_of(network)
    assert [found[name]["value"] for name in NAMES] == pytest.approx(alone, rel=1e-9)
    assert {found[name]["tree"] for name in NAMES} == {"l1"}


@pytest.mark.parametrize(
    ("name", "change", "guarantee", "reason"),
    [
        ("three_cables_1km", {}, "exact", "C1 to C5 hold"),
        ("three_cables_1km", {"objective": "voltage_deviation"}, "feasible", "rises strictly"),
        ("case33bw_negative_price", {}, "feasible", "rises strictly"),
        ("case33bw_losses", {}, "feasible", "Not met: C4."),
        ("case33bw_pv", {}, "none", "Not met: C2, C3, C4, C5."),
    ],
)
def test_the_guarantee_follows_theorem_1(name, change, guarantee, reason):
    found = answer(case(name) | change | {"kind": "conditions"})["conditions"]
    assert found["guarantee"] == guarantee
    assert reason in found["reason"]


def test_a_reactor_is_outside_the_theorem():
    network = case("three_cables_1km")["network"] | {"shunts": [{"id": "coil", "bus": "2", "q_mvar": 0.1}]}
    found = conditions_of(network)
    assert all(found[name]["holds"] for name in NAMES)
    assert found["guarantee"] == "none"
    assert "reactors" in found["reason"]


def test_a_large_feeder_is_sampled_in_an_opf_and_needs_no_dense_matrix():
    size = 2500
    network = chain(size, km=0.002)
    network["loads"] = [{"id": f"load{i}", "bus": str(i), "p_mw": 0.001} for i in range(1, size)]
    network["generators"] = [{"id": "pv", "bus": str(size), "p_max_mw": 1.0}]
    tracemalloc.start()
    sampled = answer({"network": network})["conditions"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 2
    full = conditions_of(network)
    assert (sampled["c3"]["evaluated"], sampled["c3"]["holds"], sampled["guarantee"]) == ("partial", None, "none")
    assert (full["c3"]["evaluated"], full["guarantee"]) == ("full", "exact")
    assert all(sampled[name]["value"] <= full[name]["value"] * (1 + 1e-9) for name in NAMES)
