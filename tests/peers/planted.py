"""Requests known to be feasible: set-points are drawn first, and the limits put just outside their load flow."""

import itertools
import math
import random

from pandapower import LoadflowNotConverged

from tests.peers.replay import Replay

MARGINS_PU = (1e-4, 3e-3)


def planted(seed: int, most_steps: int = 24) -> dict:
    """An `opf` or a `schedule` with up to five taps, and often storage and caps on moves."""
    rng = random.Random(seed)
    while True:
        steps = min(rng.choice([1, 1, 1, 1, 2, 3, 4, 4, 6, 8, 12, 24]), most_steps)
        network = _network(rng)
        profiles, periods = _plant(rng, network, steps)
        try:
            replay = Replay(network)
            flows = [replay.run(points, period=period) for period, points in periods]
        except LoadflowNotConverged:
            continue
        if all(0.8 < v < 1.2 for flow in flows for v in flow.v_pu.values()):
            break
    _fit_limits(rng, network, flows)
    request = {
        "network": network,
        "objective": rng.choice(["cost"] * 4 + ["losses", "curtailment", "voltage_deviation"]),
    }
    if steps == 1:
        return request | {"options": {"duration_minutes": 60}}
    horizon = {"start": "2026-06-01T00:00:00Z", "step_minutes": 60, "steps": steps}
    return request | {"kind": "schedule", "horizon": horizon, "profiles": profiles}


def _network(rng: random.Random) -> dict:
    kv, count = rng.choice([11.0, 20.0, 33.0]), rng.randint(2, 9)
    mw = kv / 15
    buses, lines, units = [("hv", 110.0), ("b0", kv)], [], [("main", "hv", "b0", 110.0, kv, 25.0, 12.0)]
    regulated = rng.sample(range(1, count + 1), min(rng.choice([0, 0, 1, 2, 3, 4]), count))
    hosts = []
    for i in range(1, count + 1):
        end = f"b{i}_in" if i in regulated else f"b{i}"
        buses += [(name, kv) for name in dict.fromkeys([end, f"b{i}"])]
        impedance = {"r_ohm_per_km": rng.uniform(0.08, 0.7), "x_ohm_per_km": rng.uniform(0.1, 0.42)}
        cable = {"length_km": rng.uniform(0.05, 0.35) * kv, "c_nf_per_km": rng.choice([10.0, 250.0]), **impedance}
        lines.append({"id": f"l{i}", "from_bus": f"b{rng.randint(max(i - 3, 0), i - 1)}", "to_bus": end, **cable})
        if i in regulated:
            units.append((f"regulator{i}", end, f"b{i}", kv, kv, 20.0, 1.0))
        hosts.append(f"b{i}")
    capabilities = [{}, {}, {"q_min_mvar": -0.3 * mw, "q_max_mvar": 0.3 * mw}, {"s_max_mva": 4.2 * mw}]
    return {
        "buses": [{"id": name, "vn_kv": level} for name, level in buses],
        "sources": [{"id": "grid", "bus": "hv", "v_pu": rng.uniform(0.98, 1.05), "price_per_mwh": 80.0}],
        "lines": lines,
        "transformers": [_transformer(rng, *unit) for unit in units],
        "loads": [
            {
                "id": f"load_{bus}",
                "bus": bus,
                "p_mw": (p := rng.uniform(0.1, 1) * mw),
                "q_mvar": rng.uniform(-0.2, 0.6) * p,
            }
            for bus in hosts
        ],
        "generators": [
            {"id": f"pv{i}", "bus": rng.choice(hosts), "p_max_mw": rng.uniform(1, 4) * mw, **rng.choice(capabilities)}
            for i in range(rng.randint(0, 3))
        ],
        "storage": [
            {"id": f"store{i}", "bus": rng.choice(hosts), "p_min_mw": -(p := rng.uniform(0.5, 3) * mw), "p_max_mw": p}
            for i in range(rng.choice([0, 0, 1, 1, 2]))
        ],
    }


def _transformer(rng, name, hv_bus, lv_bus, hv_kv, lv_kv, mva, vk):
    reach, step = rng.choice([(4, 2.5), (4, 1.5), (9, 1.5), (8, 1.25), (16, 0.625)])
    tap = {"side": rng.choice(["hv", "lv"]), "min": -reach, "max": reach, "step_percent": step}
    tap |= {"position": rng.randint(-2, 2), "controllable": rng.random() < 0.93}
    rating = {"sn_mva": mva, "vn_hv_kv": hv_kv, "vn_lv_kv": lv_kv, "vk_percent": vk, "vkr_percent": vk / 25}
    return {"id": name, "hv_bus": hv_bus, "lv_bus": lv_bus, **rating, "tap": tap}


def _plant(rng: random.Random, network: dict, steps: int) -> tuple[list[dict], list[tuple[dict, dict]]]:
    """The profiles, and each step's network and set-points. Devices get the limits that these just keep."""
    demand = [rng.uniform(0.3, 1) if steps > 1 else 1.0 for _ in range(steps)]
    sun = [max(math.sin(math.pi * (step + 0.5) / steps) * 1.2 - 0.2, 0) for step in range(steps)]
    profiles, points = [], [{"generators": [], "storage": [], "transformers": []} for _ in range(steps)]

    def profile(element, row, field, shape):
        profiles.append(
            {"element": element, "id": row["id"], "field": field, "values": [row[field] * s for s in shape]}
        )

    for load in network["loads"]:
        profile("loads", load, "p_mw", demand)
        profile("loads", load, "q_mvar", demand)
    for unit in network["generators"]:
        profile("generators", unit, "p_max_mw", sun)
        if fixed := rng.random() < 0.5:
            unit["p_min_mw"] = unit["p_max_mw"]
            profile("generators", unit, "p_min_mw", sun)
        for step, share in enumerate(sun):
            p = unit["p_max_mw"] * share * (1 if fixed else rng.random())
            q_max = unit.get("q_max_mvar", math.sqrt(unit.get("s_max_mva", p) ** 2 - p**2) / 3)
            points[step]["generators"].append({"id": unit["id"], "p_mw": p, "q_mvar": rng.uniform(-q_max, q_max)})
    for unit in network["storage"]:
        for step, p in enumerate(_stored(rng, unit, steps)):
            points[step]["storage"].append({"id": unit["id"], "p_mw": p, "q_mvar": 0.0})
    for unit in network["transformers"]:
        for step, position in enumerate(_tap_path(rng, unit["tap"], steps)):
            points[step]["transformers"].append({"id": unit["id"], "tap_position": position})
    loads = [[row | {"p_mw": row["p_mw"] * s, "q_mvar": row["q_mvar"] * s} for row in network["loads"]] for s in demand]
    return profiles, [(network | {"loads": rows}, chosen) for rows, chosen in zip(loads, points, strict=True)]


def _stored(rng: random.Random, unit: dict, steps: int) -> list[float]:
    powers = [rng.uniform(-1, 1) * unit["p_max_mw"] for _ in range(steps)]
    efficiency, energy = rng.choice([1.0, rng.uniform(0.8, 0.97)]), [0.0]
    for p in powers:
        energy.append(energy[-1] - (p / efficiency if p > 0 else p * efficiency))
    floor = min(energy) - 0.01
    unit |= {"charge_efficiency": efficiency, "discharge_efficiency": efficiency, "energy_mwh": -floor}
    unit |= {"capacity_mwh": max(energy) + 0.01 - floor, "final_energy_mwh": energy[-1] - floor}
    return powers


def _tap_path(rng: random.Random, tap: dict, steps: int) -> list[int]:
    path, stride = [tap["position"]], math.ceil(4 / tap["step_percent"])
    for step in range(steps):
        move = rng.choice([0, 0, -1, 1]) if step else rng.randint(-stride, stride)
        path.append(min(max(path[-1] + move * tap["controllable"], tap["min"]), tap["max"]))
    if rng.random() < 0.4:
        tap["max_moves"] = sum(abs(after - before) for before, after in itertools.pairwise(path))
    return path[1:]


def _fit_limits(rng: random.Random, network: dict, flows: list) -> None:
    """One band for all buses, or one for each. Half of the requests get ratings too."""
    margin = math.exp(rng.uniform(*map(math.log, MARGINS_PU)))
    buses, each = network["buses"][1:], rng.random() < 0.4
    for bus in buses:
        voltages = [flow.v_pu[other["id"]] for flow in flows for other in ([bus] if each else buses)]
        bus |= {"v_min_pu": min(voltages) - margin, "v_max_pu": max(voltages) + margin}
    for row in network["lines"] if rng.random() < 0.5 else ():
        ends = [flow.branches[row["id"]] for flow in flows]
        row["max_i_a"] = max(max(end.i_from_a, end.i_to_a) for end in ends) * (1 + 10 * margin)
    for row in network["transformers"]:
        highest = max(flow.branches[row["id"]].loading_percent for flow in flows)
        row["max_loading_percent"] = max(100.0, highest * (1 + 10 * margin))
