import pytest

from radial_opf.network.findings import InvalidInputError
from tests.networks import answer, case, chain, mixed_network
from tests.peers.contract import q_over_p
from tests.peers.pandapower_flow import can_host, hosting_capacity
from tests.peers.replay import Replay


def capacities(network, **fields):
    return answer({"kind": "hosting_capacity", "network": network, **fields})["capacities"]


@pytest.mark.parametrize(
    ("name", "direction", "power_factor"),
    [
        ("case33bw_pv", "generation", 1.0),
        ("cigre_mv_der", "load", 0.9),
        ("mixed", "generation", -0.95),
        ("mixed", "load", 1.0),
    ],
)
def test_capacities_are_safe_and_match_bisection(name, direction, power_factor):
    network = mixed_network(4, pv_mw=0.3) if name == "mixed" else case(name)["network"] | {"generators": []}
    replay, rows = Replay(network), capacities(network, direction=direction, power_factor=power_factor)
    assert [row["bus"] for row in rows] == [bus["id"] for bus in network["buses"]]
    limited = [row for row in rows if row["limited_by"]]
    for row in limited[:: len(limited) // 6]:
        assert can_host(replay, row["bus"], row["p_mw"], direction, power_factor)
        assert row["p_mw"] == pytest.approx(hosting_capacity(replay, row["bus"], direction, power_factor), rel=5e-3)
        beyond = 1.005 * row["p_mw"] * complex(1, q_over_p(power_factor)) * (1 if direction == "generation" else -1)
        assert row["limited_by"] in {name for _, name in replay.run(extra={row["bus"]: beyond}).broken}


def test_a_source_is_unlimited_and_a_dead_bus_takes_nothing():
    rows = capacities(mixed_network(4, pv_mw=0.3), buses=["hv2", "island"])
    assert [(row["p_mw"], row["limit"]) for row in rows] == [(None, None), (0, "de_energised")]


def test_without_limits_the_voltage_collapses_at_the_closed_form():
    network = chain(1, km=10)
    network["buses"][1]["v_min_pu"] = 0.0
    (row,) = capacities(network, buses=[1], direction="load")
    assert row["limit"] == "voltage_collapse"
    assert row["p_mw"] == pytest.approx(400 / (2 * 10 * (0.3 + abs(0.3 + 0.15j))), rel=5e-3)


def test_a_network_already_over_a_limit_takes_nothing():
    result = answer({"kind": "hosting_capacity", "network": case("three_cables_overloaded")["network"]})
    assert {(row["p_mw"], row["limited_by"]) for row in result["capacities"]} == {(0, "cable1")}
    assert [warning["code"] for warning in result["warnings"]] == ["already_violated"]


def test_an_unknown_bus_is_named():
    with pytest.raises(InvalidInputError, match="/buses/1: The network has no bus 'x'"):
        capacities(chain(), buses=["1", "x"])
