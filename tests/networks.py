"""Networks and requests for tests of the mathematics."""

import json
import math
import random
from pathlib import Path

import orjson
from hypothesis import Phase, settings
from hypothesis import strategies as st

from radial_opf.network.shape import adapter
from radial_opf.studies import intake
from radial_opf.studies.optimisation.plan import Plan

CASES = Path(__file__).parent / "cases"
CASE_NAMES = sorted(path.name for path in CASES.iterdir() if path.is_dir())
seeds = st.integers(0, 10**6)


def examples(count):
    """A seed has no simpler form, so shrinking one only costs time."""
    return settings(max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate])


def case(name):
    return json.loads((CASES / name / "request.json").read_text())


def expected(name):
    return json.loads((CASES / name / "expected.json").read_text())


def answer(request, tracker=None):
    """The result as a client gets it, after checking it against the published schema."""
    job = intake.prepare(request)
    text = orjson.dumps(intake.run(job, tracker))
    adapter(job.study.result_type).validate_json(text, strict=True, extra="forbid")
    return orjson.loads(text)


def problem_of(request):
    job = intake.prepare(request)
    return Plan([job.topology], job.request.objective, 0.25, linked=False).problem()


def by_id(rows):
    return {row["id"]: row for row in rows}


def line(name, start, end, km=1.0, **fields):
    cable = {"length_km": km, "r_ohm_per_km": 0.3, "x_ohm_per_km": 0.15}
    return {"id": name, "from_bus": start, "to_bus": end, **cable, **fields}


def transformer(name, hv_bus, lv_bus, hv_kv=110.0, lv_kv=20.0, mva=10.0, **fields):
    rating = {"sn_mva": mva, "vn_hv_kv": hv_kv, "vn_lv_kv": lv_kv, "vk_percent": 8.0, "vkr_percent": 0.6}
    return {"id": name, "hv_bus": hv_bus, "lv_bus": lv_bus, **rating, "pfe_kw": mva, "i0_percent": 0.2, **fields}


def tap(position=0, reach=4, step=1.5, side="hv", **fields):
    return {"side": side, "position": position, "min": -reach, "max": reach, "step_percent": step, **fields}


def chain(count=3, km=1.0, **line_fields):
    """Buses "0" to `count` in a row at 20 kV, fed at "0"."""
    return {
        "buses": [{"id": str(i), "vn_kv": 20.0} for i in range(count + 1)],
        "sources": [{"id": "grid", "bus": "0", "price_per_mwh": 100.0}],
        "lines": [line(f"l{i}", str(i - 1), str(i), km, **line_fields) for i in range(1, count + 1)],
    }


def cable_tree(seed, km=1.0, most_buses=14, pv_mw=2.0):
    """A random network within the paper's assumptions: cables, loads and controllable generators."""
    rng = random.Random(seed)
    count = rng.randint(2, most_buses)
    network = chain(count)
    network["buses"] = [bus | {"v_min_pu": 0.95, "v_max_pu": 1.05} for bus in network["buses"]]
    network["lines"] = [
        line(
            f"l{i}",
            *rng.sample([str(rng.randint(max(i - 3, 0), i - 1)), str(i)], 2),
            km * rng.uniform(0.2, 1.5),
            r_ohm_per_km=rng.uniform(0.1, 0.6),
            x_ohm_per_km=rng.uniform(0.1, 0.4),
            c_nf_per_km=rng.uniform(10, 300),
            max_i_a=rng.uniform(120, 300),
        )
        for i in range(1, count + 1)
    ]
    network["loads"] = [
        {"id": f"load{i}", "bus": str(i), "p_mw": rng.uniform(0, 0.2), "q_mvar": rng.uniform(-0.02, 0.08)}
        for i in range(1, count + 1)
    ]
    network["generators"] = [
        {
            "id": f"pv{i}",
            "bus": str(i),
            "p_max_mw": pv_mw * rng.uniform(0.3, 1.5),
            "q_min_mvar": -0.4,
            "q_max_mvar": 0.4,
        }
        for i in rng.sample(range(1, count + 1), math.ceil(count / 3))
    ]
    return network


def mixed_network(seed, pv_mw=2.0):
    """A random network with every kind of element that the contract has."""
    rng = random.Random(seed)
    network = cable_tree(seed, km=2.0, pv_mw=pv_mw)
    somewhere = [bus["id"] for bus in network["buses"][1:]]
    levels = {"hv": 110.0, "hv2": 110.0, "bar": 20.0, "lv": 0.4, "lv2": 0.4, "stub": 20.0, "island": 20.0}
    levels |= {"other": 0.4, "up": 10.0}
    network["buses"] += [{"id": name, "vn_kv": kv} for name, kv in levels.items()]
    network["sources"] = [
        {"id": "grid", "bus": "hv", "v_pu": rng.uniform(0.99, 1.02), "price_per_mwh": 100.0, "angle_deg": 10.0},
        {"id": "second", "bus": "other", "price_per_mwh": 80.0},
    ]
    position, side = rng.randint(-1, 1), rng.choice(["hv", "lv"])
    network["transformers"] = [
        transformer("t1", "hv", "0", shift_deg=150.0, tap=tap(position, side=side)),
        transformer("t2", "hv2", "bar", mva=6.3, vk_percent=6.0, shift_deg=150.0, tap=tap(rng.randint(-1, 1))),
        transformer("t3", rng.choice(somewhere), "lv", 20.5, 0.41, 0.4, shift_deg=30.0, max_loading_percent=80.0),
        transformer("step_up", "up", "other", 10.0, 0.4, 0.63, tap=tap(1, side=side)),
    ]
    twin = rng.choice(network["lines"])
    network["lines"] += [
        line("twin", twin["to_bus"], twin["from_bus"], rng.uniform(1, 4), g_us_per_km=2.0, max_i_a=100.0),
        line("open_ended", rng.choice(somewhere), "stub", 3.0, c_nf_per_km=250.0),
        line("bypassed", "0", "bar", 0.5, c_nf_per_km=250.0, max_i_a=100.0),
        line("spare", "0", somewhere[-1], in_service=False),
        line("lv_line", "lv", "lv2", 0.1, max_i_a=270.0),
    ]
    network["switches"] = [
        {"id": "s_hv", "from_bus": "hv2", "to_bus": "hv"},
        {"id": "s_bar", "from_bus": "0", "to_bus": "bar"},
        {"id": "s_open", "from_bus": "stub", "to_bus": "0", "closed": False},
    ]
    network["shunts"] = [
        {"id": "capacitor", "bus": rng.choice(somewhere), "q_mvar": -0.3},
        {"id": "reactor", "bus": rng.choice(somewhere), "q_mvar": 0.2, "p_mw": 0.004},
    ]
    network["loads"] += [
        {"id": "house", "bus": "lv2", "p_mw": 0.04, "q_mvar": 0.01, "p_min_mw": 0.01, "shed_cost_per_mwh": 90.0},
        {"id": "cut_off", "bus": "island", "p_mw": 0.25},
        {"id": "works", "bus": "up", "p_mw": 0.2, "q_mvar": 0.05},
        {"id": "at_source", "bus": "hv2", "p_mw": 1.0},
    ]
    capabilities = [{"s_max_mva": pv_mw}, {"min_power_factor": 0.9}, {"power_factor": -0.95}, {}]
    costs = [{"per_mwh": 20.0, "per_mw2h": 8.0, "per_mvar2h": 3.0}, {"points": [[0, 0], [1, 30], [2, 150]]}, {}]
    network["generators"] += [
        {"id": f"unit{i}", "bus": rng.choice(somewhere), "p_max_mw": pv_mw, "cost": rng.choice(costs), **capability}
        for i, capability in enumerate(rng.sample(capabilities, 3))
    ]
    network["storage"] = [battery("battery", rng.choice(somewhere), s_max_mva=0.5, cost={"per_mwh": 40.0})]
    return network


def battery(name, bus, mw=0.5, **fields):
    energy = {"capacity_mwh": 2 * mw, "energy_mwh": mw, "charge_efficiency": 0.92, "discharge_efficiency": 0.94}
    return {"id": name, "bus": bus, "p_min_mw": -mw, "p_max_mw": mw, **energy, **fields}
