"""Sections VII.B and VII.C: raise the injections until a condition fails, or an auxiliary variable binds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

import radial_opf
from benchmarks.paper.networks import BAND, Benchmark
from radial_opf.opf.physics.tree.auxiliary import Auxiliary, auxiliary_at
from radial_opf.opf.physics.tree.load_flow import end_currents
from radial_opf.report.words.kinds import CONDITIONS
from radial_opf.studies import intake
from radial_opf.studies.state.uncontrolled import Uncontrolled, uncontrolled
from radial_opf.studies.state.views import view_of

FACTORS = np.arange(0, 20.01, 0.5).tolist()


@dataclass(frozen=True)
class Gap:
    """Where an auxiliary variable first reaches its limit, with it and the true value there."""

    factor: float
    element: str
    auxiliary: float
    true: float
    widest: float


def condition_shares(benchmark: Benchmark, factor: float) -> dict[str, float]:
    """Each condition's value over its limit."""
    found = radial_opf.solve(benchmark.at(factor), kind="conditions").result["conditions"]
    return {
        name: np.inf if (row := found[name])["value"] is None else row["value"] / row["limit"] for name in CONDITIONS
    }


def first_failures(benchmark: Benchmark) -> dict[str, float | None]:
    """The factor at which each condition first fails. None where it holds over all of `FACTORS`."""
    shares = {factor: condition_shares(benchmark, factor) for factor in FACTORS}
    return {
        name: _first_above(lambda at, name=name: (shares.get(at) or condition_shares(benchmark, at))[name], 1)
        for name in CONDITIONS
    }


def highest_voltage(benchmark: Benchmark, factor: float) -> float:
    return max(bus["v_pu"] for bus in radial_opf.solve(benchmark.at(factor), kind="load_flow").result["buses"])


def voltage_gap(benchmark: Benchmark) -> Gap:
    """At the injection where (12.d) binds, in pu."""

    def voltages(factor: float) -> tuple[np.ndarray, np.ndarray, list[str]]:
        case, bounds = _with_bounds(benchmark.at(factor))
        node, gain = case.view.reduced.topology.node_of_bus, case.view.reduced.grid.gain
        names = [bus.id for bus in case.view.reduced.network.buses]
        return (gain * np.sqrt(bounds.v_bar))[node], (gain * np.sqrt(case.state.v))[node], names

    return _gap_at(voltages, BAND["v_max_pu"])


def current_gap(benchmark: Benchmark) -> Gap:
    """At the injection where (12.e) or (12.f) binds, as a share of the rating. All lines have one per-unit rating."""

    def currents(factor: float) -> tuple[np.ndarray, np.ndarray, list[str]]:
        network = benchmark.at(factor)
        kv = {bus["id"]: bus["vn_kv"] for bus in network["buses"]}
        main_kv = kv[network["lines"][0]["from_bus"]]
        network["lines"] = [
            line | {"max_i_a": benchmark.rating_a * main_kv / kv[line["from_bus"]]} for line in network["lines"]
        ]
        network["transformers"] = [unit | {"max_loading_percent": None} for unit in network["transformers"]]
        case, bounds = _with_bounds(network)
        grid = case.view.reduced.grid
        names = [case.view.reduced.line_name(line) for line in grid.ends.line.tolist()]
        return bounds.end_currents(grid) / grid.ends.rating, end_currents(grid, case.state) / grid.ends.rating, names

    return _gap_at(currents, 1.0)


def _with_bounds(network: dict) -> tuple[Uncontrolled, Auxiliary]:
    case = uncontrolled(view_of(intake.prepare({"network": network}).topology))
    return case, auxiliary_at(case.view.reduced.grid, case.view.reduced.grid.demand - case.fed, case.state.v)


def _gap_at(measure: Callable[[float], tuple[np.ndarray, np.ndarray, list[str]]], limit: float) -> Gap:
    factor = _first_above(lambda at: measure(at)[0].max(), limit)
    auxiliary, true, names = measure(factor)
    first = int(auxiliary.argmax())
    return Gap(factor, names[first], float(auxiliary[first]), float(true[first]), float((auxiliary - true).max()))


def _first_above(value_at: Callable[[float], float], limit: float) -> float | None:
    below = None
    for factor in FACTORS:
        if value_at(factor) >= limit:
            return factor if below is None else brentq(lambda at: value_at(at) - limit, below, factor, xtol=1e-6)
        below = factor
    return None
