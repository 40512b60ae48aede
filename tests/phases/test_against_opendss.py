"""Every job kind on random unbalanced circuits, replayed in OpenDSS."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import minimize

from tests.networks import answer, battery, by_id, examples, seeds
from tests.phases.circuits import LV, Circuit, Engine

PROMISE = 1e-6
HOURS = {"start": "2026-06-01T10:00:00Z", "step_minutes": 60, "steps": 3}


def assert_agrees(result, engine):
    buses = by_id(result["buses"])
    rows = {(bus, row["conductor"]): row for bus, found in buses.items() for row in found["conductors"]}
    assert rows.keys() == engine.kv.keys()
    for (bus, conductor), kv in engine.kv.items():
        if bus not in engine.circuit.floating:
            ours = rows[bus, conductor]["v_kv"] * np.exp(1j * np.radians(rows[bus, conductor]["angle_deg"]))
            assert abs(ours - kv) < 1e-7 * engine.circuit.kv[bus]
    bands = {node: row["v_pu"] for node, row in rows.items() if row["v_pu"] is not None}
    assert bands == pytest.approx(engine.bands(), abs=1e-7)
    loadings = {row["id"]: row["loading_percent"] / 100 for row in result["branches"]}
    assert loadings == pytest.approx(engine.loadings(), abs=1e-6)
    assert result["sources"][0]["p_mw"] == pytest.approx(engine.import_mw(), abs=1e-6)
    for bus, phases in engine.circuit.phases.items():
        expected = pytest.approx(engine.unbalance_percent(bus), abs=1e-5) if len(phases) == 3 else None
        assert buses[bus]["unbalance_percent"] == expected


@examples(30)
@given(seeds)
def test_the_load_flow_is_the_engines(seed):
    circuit = Circuit(seed)
    result = answer({"kind": "load_flow", "network": circuit.network})
    assert_agrees(result, Engine(circuit))
    assert result["warnings"] == []


@examples(8)
@given(seeds)
def test_set_points_hold_every_limit_on_every_conductor(seed):
    circuit = Circuit(seed, strain=12)
    result = answer({"network": circuit.network})
    engine = Engine(circuit).solve(result["generators"])
    assert (result["outcome"], result["method"], result["refinement"]["converged"]) == ("solved", "sequential", True)
    assert_agrees(result, engine)
    assert -1e-4 < engine.excess() < PROMISE
    assert result["objective"] == pytest.approx(100 * engine.import_mw(), abs=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_an_optimiser_that_drives_the_engine_does_no_better(seed):
    circuit = Circuit(seed, strain=12)
    circuit.network["generators"] = units = circuit.network["generators"][-4:]
    result, engine = answer({"network": circuit.network}), Engine(circuit)
    most, tangent = np.array([unit["p_max_mw"] for unit in units]), np.tan(np.arccos(0.9))

    def solved(x):
        p, q = most * x[: len(units)], most * x[: len(units)] * x[len(units) :] * tangent
        rows = zip(units, p.tolist(), q.tolist(), strict=True)
        return engine.solve([{"id": unit["id"], "p_mw": p, "q_mvar": q} for unit, p, q in rows])

    def margins(x):
        bands = np.array(list(solved(x).bands().values()))
        return np.concatenate([10 * (1.06 - bands), 10 * (bands - 0.9), 1 - np.array(list(engine.loadings().values()))])

    start, bounds = [0.1] * len(units) + [0] * len(units), [(0, 1)] * len(units) + [(-1, 1)] * len(units)
    peer = minimize(
        lambda x: solved(x).import_mw() / most.sum(),
        start,
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": margins},
        options={"eps": 1e-5, "ftol": 1e-8},
    )
    assert result["binding"]
    assert result["sources"][0]["p_mw"] == pytest.approx(solved(peer.x).import_mw(), abs=2e-4 * most.sum())


def test_prices_and_worths_are_what_a_small_change_does():
    circuit = Circuit(1, strain=12)
    network = circuit.network
    result = answer({"network": network})
    limit = next(row for row in result["binding"] if row["limit"] == "v_max_pu")
    worth = sum(row["worth"] for row in result["binding"] if (row["id"], row["limit"]) == (limit["id"], "v_max_pu"))
    relaxed = answer({"network": network, "updates": {"buses": [{"id": limit["id"], "v_max_pu": 1.0602}]}})
    assert result["objective"] - relaxed["objective"] == pytest.approx(worth * 2e-4, rel=0.05)

    bus = next(bus for bus in reversed(circuit.phases) if bus not in circuit.floating and circuit.kv[bus] == LV)
    for row in by_id(result["buses"])[bus]["conductors"][:3]:
        more = {"id": "more", "bus": bus, "conductors": [row["conductor"]], "p_mw": 2e-4}
        dearer = answer({"network": network | {"loads": [*network["loads"], more]}})
        assert (dearer["objective"] - result["objective"]) / 2e-4 == pytest.approx(row["price_per_mwh"], abs=3)


@examples(3)
@given(seeds)
def test_a_limit_on_unbalance_binds_and_holds(seed):
    circuit = Circuit(seed, strain=8)
    free, engine = answer({"network": circuit.network}), Engine(circuit)
    rise = {row["id"]: row["unbalance_percent"] for row in free["buses"] if row["unbalance_percent"]}
    bus = max(rise, key=lambda name: rise[name] - engine.unbalance_percent(name))
    most = (rise[bus] + engine.unbalance_percent(bus)) / 2
    result = answer({"network": circuit.network, "updates": {"buses": [{"id": bus, "max_unbalance_percent": most}]}})
    assert engine.solve(result["generators"]).excess() < PROMISE
    assert most - 1e-2 < engine.unbalance_percent(bus) < most + 100 * PROMISE
    assert (bus, "max_unbalance_percent") in [(row["id"], row["limit"]) for row in result["binding"]]


@pytest.mark.parametrize(("seed", "fairness"), [(1, "proportional"), (2, "equal"), (3, "max_total"), (4, "equal")])
def test_envelopes_hold_at_every_corner_and_inside(seed, fairness):
    circuit = Circuit(seed)
    participants = [row | {"max_export_mw": 0.08, "max_import_mw": 0.06} for row in circuit.customers(6)]
    request = {"kind": "envelopes", "network": circuit.network, "participants": participants, "fairness": fairness}
    result, engine = answer(request), Engine(circuit)
    ranges = np.array([(-row["import_mw"], row["export_mw"]) for row in result["envelopes"]])
    inside = np.random.default_rng(seed).uniform(*ranges.T, (20, len(ranges))).tolist()
    worst = max(
        engine.solve([{"id": row["id"], "p_mw": p} for row, p in zip(participants, point, strict=True)]).excess()
        for point in [*itertools.product(*ranges.tolist()), *inside]
    )
    assert -1e-4 < worst < PROMISE
    assert result["warnings"] == []


@examples(4)
@given(seeds)
def test_a_single_phase_capacity_is_safe_and_tight(seed):
    circuit = Circuit(seed)
    (customer,) = circuit.customers(1)
    wiring = {field: customer[field] for field in ("conductors", "connection")}
    request = {"kind": "hosting_capacity", "network": circuit.network, "buses": [customer["bus"]], **wiring}
    (found,), engine = answer(request)["capacities"], Engine(circuit)
    assert engine.solve([customer | {"p_mw": found["p_mw"]}]).excess() < PROMISE
    assert engine.solve([customer | {"p_mw": found["p_mw"] * 1.002}]).excess() > 0


def regulated(seed, gang):
    """The source is too high for full output, so the regulators behind it must come down."""
    circuit = next(
        found for step in range(99) if "tap" in (found := Circuit(seed + step, 12)).network["transformers"][0]
    )
    for unit in circuit.network["transformers"][:3]:
        unit["tap"] |= {"controllable": True, "gang": gang, "position": 0}
    return circuit


def test_taps_move_by_phase_unless_they_are_ganged():
    results = {}
    for gang in (None, "bank"):
        circuit = regulated(5, gang)
        results[gang] = result = answer({"network": circuit.network})
        engine = Engine(circuit).solve(result["generators"], result["transformers"])
        assert_agrees(result, engine)
        assert engine.excess() < PROMISE
    apart, together = ([row["tap_position"] for row in result["transformers"][:3]] for result in results.values())
    assert len(set(apart)) > 1 == len(set(together))
    assert results[None]["objective"] < results["bank"]["objective"]

    for position in (together[0] - 1, together[0] + 1):
        units = circuit.network["transformers"][:3]
        fixed = [{"id": unit["id"], "tap": {"controllable": False, "position": position}} for unit in units]
        other = answer({"network": circuit.network, "updates": {"transformers": fixed}})
        assert other["outcome"] == "infeasible" or other["objective"] >= results["bank"]["objective"] - 1e-3


def test_each_period_of_a_schedule_holds():
    circuit = regulated(5, "bank")
    (store,) = circuit.customers(1)
    network = circuit.network | {"storage": [battery(store["id"], store["bus"], 0.01) | store]}
    profiles = [
        {"element": "generators", "id": row["id"], "field": "p_max_mw", "values": [0, row["p_max_mw"], 0]}
        for row in network["generators"]
    ]
    profiles += [{"element": "sources", "id": "grid", "field": "price_per_mwh", "values": [100, 50, 300]}]
    result = answer({"kind": "schedule", "network": network, "horizon": HOURS, "profiles": profiles})
    engine = Engine(circuit)
    for period in result["periods"]:
        engine.solve(period["generators"] + period["storage"], period["transformers"])
        assert_agrees(period, engine)
        assert engine.excess() < PROMISE
    assert [np.sign(period["storage"][0]["p_mw"]) for period in result["periods"]][1:] == [-1, 1]


def test_an_infeasible_network_names_the_conductors_at_fault():
    circuit = Circuit(1, strain=0.5, band=(1.0, 1.06))
    result = answer({"network": circuit.network})
    found = result["infeasibility"]
    assert (result["outcome"], found["proven"], result["generators"]) == ("infeasible", False, [])
    low = {
        node: v for node, v in Engine(circuit).solve(found["closest"]["generators"]).bands().items() if v < 1 - PROMISE
    }
    assert {(row["id"], row["conductor"]): row["reached"] for row in found["violations"]} == pytest.approx(
        low, abs=1e-7
    )
