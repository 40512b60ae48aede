"""Requests that push a feeder past its limits. The same arguments always give the same request."""

import math
import random
from collections.abc import Callable

from pandapower import LoadflowNotConverged

from tests.peers import contract
from tests.peers.feeders import STEPS_A_DAY, feeder, simbench_profiles
from tests.peers.replay import Replay

OBJECTIVES = {"cost": 8, "losses": 1, "curtailment": 1, "voltage_deviation": 1, "current": 1}
SITUATIONS = {"surplus": 6, "peak": 3, "overload": 1}
Q_SHARE = 0.33  # Of rated power: a power factor of 0.95.
SEARCH_DOUBLINGS = 7.5
SUMMER_DAY = 172


def sunny_noon(network: dict, overshoot: float = 2.0) -> dict:
    """A `cost` request at light load, with `overshoot` times the PV at which the first limit binds."""
    network = _with_band(_scale_loads(network, 0.3), 0.9, 1.05)
    network["sources"] = [source | {"price_per_mwh": 100.0} for source in network["sources"]]
    if not network.get("generators"):
        network["generators"] = _new_generators(network, random.Random(0), "pv", 0.25)
    network = _past_limit(network, _scale_generators, overshoot)
    network["generators"] = [unit | _q_box(unit["p_max_mw"]) for unit in network["generators"]]
    return {"network": network}


def stressed(network: dict, seed: int) -> dict:
    """An `opf` request with random devices, costs and objective. About one in ten is overloaded beyond help."""
    rng = random.Random(seed)
    situation, objective = (rng.choices(list(odds), list(odds.values()))[0] for odds in (SITUATIONS, OBJECTIVES))
    network = _with_band(network, rng.choice([0.9, 0.93, 0.95]), rng.choice([1.05, 1.05, 1.1]))
    if situation == "surplus":
        existing = [unit for unit in network.get("generators", []) if unit["p_max_mw"] > 0]
        network = _past_limit(network | {"generators": []}, _scale_loads, rng.uniform(0.1, 0.6))
        network["generators"] = _some(rng, existing, rng.uniform(0.3, 1.0))
        network["generators"] += _new_generators(network, rng, "new_pv", rng.uniform(0.05, 0.4))
        network = _past_limit(network, _scale_generators, rng.uniform(1.1, 3.0))
    else:
        overshoot, support = (rng.uniform(1.02, 1.2), 0.6) if situation == "peak" else (rng.uniform(1.2, 1.6), 0.05)
        network = _past_limit(network | {"generators": []}, _scale_loads, overshoot)
        network["generators"] = _new_generators(network, rng, "dg", rng.uniform(0.1, 0.4), support)

    price = rng.choices([rng.uniform(20, 200), 0.0, -rng.uniform(5, 80)], [7, 1, 2])[0]
    curvature = rng.choice([0, 0, 0, 5]) / _total_load(network)
    network["sources"] = [row | {"price_per_mwh": price, "price_per_mw2h": curvature} for row in network["sources"]]
    dearest = 40.0 if situation == "surplus" else 250.0
    network["generators"] = [
        unit | _capability(rng, unit["p_max_mw"]) | _cost(rng, unit["p_max_mw"], dearest)
        for unit in network["generators"]
    ]
    if situation != "overload":
        share = rng.choice([0.0, 0.3] if situation == "surplus" else [0.0, 0.5, 1.0])
        network["loads"] = [_sheddable(rng, load) if rng.random() < share else load for load in network["loads"]]
        hosts = _some(rng, network["loads"], 1.0)[: rng.choice([0, 0, 1, 3])]
        size = 0.1 * _total_load(network)
        network["storage"] = [_random_battery(rng, n, load["bus"], size) for n, load in enumerate(hosts)]
    return {"network": network, "objective": objective, "reference": f"{situation}, seed {seed}"}


def simbench_day(
    code: str = "1-MV-rural--2-sw",
    batteries: int = 10,
    steps: int = STEPS_A_DAY,
    overshoot: float = 1.5,
    noon_price: float = 20.0,
) -> dict:
    """A `schedule` request on SimBench's summer profiles, with `overshoot` times the generation that first binds.

    Up to 96 steps span one day, so that a shorter horizon still has its noon. More run on into the next days.
    """
    stride = max(STEPS_A_DAY // steps, 1)
    profiles = simbench_profiles(code, SUMMER_DAY, math.ceil(steps / STEPS_A_DAY))
    profiles = [row | {"values": [*row["values"][::stride][:steps]]} for row in profiles]
    network = _with_band(feeder(code), 0.9, 1.05)
    horizon = {"start": "2016-06-21T00:00:00+02:00", "step_minutes": 15 * stride, "steps": steps}
    request = {"kind": "schedule", "network": network, "horizon": horizon, "profiles": profiles}
    sunniest = max(
        contract.period_networks(request), key=lambda period: _total_generation(period) - _total_load(period)
    )
    factor = overshoot * _binding_factor(sunniest, _scale_generators)
    for row in profiles:
        if row["element"] == "generators":
            row["values"] = [factor * max(value, 0.0) for value in row["values"]]
    generators = _scale_generators(network, factor)["generators"]
    network["generators"] = [unit | _q_box(unit["p_max_mw"]) for unit in generators]

    size = 0.3 * _total_load(network) / max(batteries, 1)
    hosts = random.Random(0).sample(network["loads"], batteries)
    network["storage"] = [_battery(n, load["bus"], size, 0.5) | _q_box(size) for n, load in enumerate(hosts)]
    prices = [_price(step * stride / 4 % 24, noon_price) for step in range(steps)]
    profiles += [
        {"element": "sources", "id": row["id"], "field": "price_per_mwh", "values": prices}
        for row in network["sources"]
    ]
    return request


def _price(hour: float, noon_price: float) -> float:
    def bump(centre: float, width: float) -> float:
        return math.exp(-(((hour - centre) / width) ** 2))

    return 80 + 40 * bump(7.5, 1.5) + (noon_price - 80) * bump(13, 2.5) + 90 * bump(19.5, 2)


def _total_load(network: dict) -> float:
    return sum(abs(load["p_mw"]) for load in network["loads"])


def _total_generation(network: dict) -> float:
    return sum(unit["p_max_mw"] for unit in network["generators"])


def _scale_loads(network: dict, factor: float) -> dict:
    scaled = [row | {name: factor * row.get(name, 0.0) for name in ("p_mw", "q_mvar")} for row in network["loads"]]
    return network | {"loads": scaled}


def _scale_generators(network: dict, factor: float) -> dict:
    return network | {"generators": [row | {"p_max_mw": factor * row["p_max_mw"]} for row in network["generators"]]}


def _with_band(network: dict, low: float, high: float) -> dict:
    """The voltage band at every bus but open line ends, widened where it leaves no room at no load."""
    idle = Replay(_scale_loads(network, 0.0) | {"generators": []}).run().v_pu.values()
    band = {"v_min_pu": min(low, round(min(idle) - 0.02, 3)), "v_max_pu": max(high, round(max(idle) + 0.02, 3))}
    return network | {"buses": [bus if "_end" in bus["id"] else bus | band for bus in network["buses"]]}


def _binding_factor(network: dict, scale: Callable[[dict, float], dict]) -> float:
    """The factor, to about 2 %, at which scaling first breaks a limit."""
    replay = Replay(network)

    def holds(exponent: float) -> bool:
        try:
            return not replay.run(period=scale(network, 2**exponent)).broken
        except LoadflowNotConverged:
            return False

    safe, unsafe = -SEARCH_DOUBLINGS, SEARCH_DOUBLINGS
    while unsafe - safe > 0.03:
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if holds(middle) else (safe, middle)
    return 2**unsafe


def _past_limit(network: dict, scale: Callable[[dict, float], dict], overshoot: float) -> dict:
    return scale(network, overshoot * _binding_factor(network, scale))


def _some(rng: random.Random, rows: list[dict], share: float) -> list[dict]:
    return rng.sample(rows, math.ceil(share * len(rows)))


def _new_generators(network: dict, rng: random.Random, prefix: str, share: float, of_load: float = 1.0) -> list[dict]:
    """Generators at a share of the loads, which together offer about `of_load` times the whole load."""
    hosts = _some(rng, network["loads"], share)
    mean = of_load * _total_load(network) / len(hosts)
    return [
        {"id": f"{prefix}{n}", "bus": load["bus"], "p_max_mw": mean * rng.uniform(0.3, 1.7)}
        for n, load in enumerate(hosts)
    ]


def _q_box(size: float) -> dict:
    return {"q_min_mvar": -Q_SHARE * size, "q_max_mvar": Q_SHARE * size}


def _capability(rng: random.Random, size: float) -> dict:
    circle = {"s_max_mva": size * rng.uniform(0.9, 1.2)}
    cone = {"min_power_factor": rng.choice([0.85, 0.9, 0.95])}
    fixed = {"power_factor": rng.choice([-0.95, -0.9, 0.98])}
    return rng.choice([{}, _q_box(size), _q_box(size), circle, cone, circle | cone, circle | _q_box(size), fixed])


def _cost(rng: random.Random, size: float, dearest: float) -> dict:
    slope = rng.uniform(-0.2, 1) * dearest
    linear = {"per_mwh": slope}
    quadratic = linear | {"per_mw2h": rng.uniform(5, 50) / size, "per_mvar2h": rng.choice([0, 10]) / size}
    curve = {"points": [[0.0, 0.0], [size / 2, slope * size / 2], [size, (slope + rng.uniform(5, 60)) * size]]}
    return rng.choice([{}, {}, {"cost": linear}, {"cost": quadratic}, {"cost": curve}])


def _sheddable(rng: random.Random, load: dict) -> dict:
    if load["p_mw"] <= 0:
        return load
    return load | {"p_min_mw": load["p_mw"] * rng.uniform(0, 0.7), "shed_cost_per_mwh": rng.uniform(150, 3000)}


def _battery(number: int, bus: str, size: float, charge: float) -> dict:
    powers = {"id": f"battery{number}", "bus": bus, "p_min_mw": -size, "p_max_mw": size}
    energies = {"capacity_mwh": 2 * size, "energy_mwh": 2 * size * charge}
    return powers | energies | {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}


def _random_battery(rng: random.Random, number: int, bus: str, size: float) -> dict:
    battery = _battery(number, bus, size, rng.choice([0.0, 0.05, 0.5, 0.5, 0.97, 1.0]))
    reactive = rng.choice([{}, _q_box(size), {"s_max_mva": size}])
    return battery | reactive | {"cost": {"per_mwh": rng.uniform(-20, 150)}}
