"""When a descent along a flat optimum is over."""

import math

from radial_opf.opf.dispatch.stopping import CREEPING_ROUNDS, only_creeps


def falling(by, rounds=CREEPING_ROUNDS):
    return [-300 * (1 + by * done) for done in range(rounds)]


def test_only_a_long_run_of_safe_points_with_no_gain_counts_as_creeping():
    assert only_creeps(falling(1e-7))
    assert not only_creeps(falling(1e-5))
    assert not only_creeps(falling(1e-7, CREEPING_ROUNDS - 1))
    assert not only_creeps([math.nan, *falling(1e-7)[1:]])
