"""A request that some set-points satisfy is answered."""

import copy
import math
import random

import pytest
from hypothesis import given

from tests.networks import answer, examples, seeds
from tests.peers.pandapower_flow import faults, schedule_faults
from tests.peers.planted import planted
from tests.studies.test_schedule import profile, schedule
from tests.studies.test_taps import tapped


@examples(20)
@given(seeds)
def test_limits_just_outside_known_set_points_are_held(seed):
    request = planted(seed, most_steps=4)
    check = schedule_faults if "horizon" in request else faults
    assert check(request, answer(request)) == []


def uncoupled_day(seed, steps=5):
    """Its sun is fixed or curtailable, and some of its prices are zero or negative."""
    rng = random.Random(seed)
    network = tapped(seed, seed % 4)
    sun = [math.sin(math.pi * step / (steps - 1)) for step in range(steps)]
    profiles = [
        profile("generators", row["id"], "p_max_mw", [row["p_max_mw"] * s for s in sun])
        for row in network["generators"]
    ]
    profiles.append(profile("sources", "grid", "v_pu", [rng.uniform(0.98, 1.03) for _ in sun]))
    profiles.append(
        profile("sources", "grid", "price_per_mwh", [rng.choice([90.0, 40.0, 60.0, 0.0, -20.0]) for _ in sun])
    )
    return schedule(network, steps, *profiles)


def separate_jobs(request):
    for step in range(request["horizon"]["steps"]):
        network = copy.deepcopy(request["network"])
        for row in request["profiles"]:
            (element,) = (each for each in network[row["element"]] if each["id"] == row["id"])
            element[row["field"]] = row["values"][step]
        yield {"network": network, "objective": request.get("objective", "cost")}


@pytest.mark.parametrize("seed", range(4))
def test_steps_that_nothing_couples_match_their_separate_jobs(seed):
    request = uncoupled_day(seed)
    result = answer(request)
    assert schedule_faults(request, result) == []
    separate = [answer(job)["objective"] for job in separate_jobs(request)]
    assert [period["objective"] for period in result["periods"]] == pytest.approx(separate, rel=1e-4, abs=1e-4)


def test_a_tap_follows_the_source_in_steps_with_no_free_device():
    network = tapped(0, 1) | {"generators": [], "loads": [{"id": "town", "bus": "far", "p_mw": 1.0}]}
    network["transformers"][0]["tap"] |= {"min": -9, "max": 9, "max_moves": 30}
    request = schedule(network, 4, profile("sources", "grid", "v_pu", [0.95, 1.05, 1.0, 0.95]))
    for bus in network["buses"]:
        bus |= {"v_min_pu": 0.9, "v_max_pu": 1.1} if bus["id"] == "hv" else {"v_min_pu": 0.98, "v_max_pu": 1.02}
    assert schedule_faults(request, answer(request)) == []
