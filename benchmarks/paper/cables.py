"""Section VII.A and Figure 4: the true currents at each formulation's set-points, as the cables grow."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import radial_opf
from benchmarks.paper.networks import three_cables
from radial_opf.opf.paper.cone_program import solve_r_opf
from radial_opf.studies import intake
from radial_opf.studies.optimisation.plan import Plan
from tests.peers.replay import Replay

RATING_A = 120.0


@dataclass(frozen=True)
class Outcome:
    """From pandapower's load flow. `currents_a` has the larger of each cable's two ends."""

    battery_mw: float
    currents_a: dict[str, float]
    holds: bool

    @property
    def highest_a(self) -> float:
        return max(self.currents_a.values())


def _by_service(network: dict, method: str) -> float | None:
    solution = radial_opf.solve(network, method=method)
    return solution.result["storage"][0]["p_mw"] if solution.outcome == "solved" else None


def _by_r_opf(network: dict) -> float | None:
    """No job returns these set-points, because they are unsafe."""
    problem = Plan([intake.prepare({"network": network}).topology], "cost", hours=0.25, linked=False).problem()
    _, relaxed = solve_r_opf(problem, np.zeros(problem.limits.size), math.inf)
    return None if relaxed is None else float(problem.controls.power(relaxed.x)[0].real)


def _without_shunts(network: dict) -> dict:
    return network | {"lines": [line | {"c_nf_per_km": 0.0} for line in network["lines"]]}


# Each gives the battery's power, or None where it finds the problem infeasible.
FORMULATIONS: dict[str, Callable[[dict], float | None]] = {
    "AR-OPF": lambda network: _by_service(network, "ar_opf"),
    "R-OPF": _by_r_opf,
    "AR-OPF without shunts": lambda network: _by_service(_without_shunts(network), "ar_opf"),
    "Refined": lambda network: _by_service(network, "ar_opf_refined"),
}


def compare(length_km: float) -> dict[str, Outcome | None]:
    network = three_cables(length_km)
    replay = Replay(network)

    def judged(p_mw: float) -> Outcome:
        flow = replay.run({"storage": [{"id": "battery", "p_mw": p_mw, "q_mvar": 0.0}]})
        currents = {name: max(branch.i_from_a, branch.i_to_a) for name, branch in flow.branches.items()}
        return Outcome(p_mw, currents, not flow.broken)

    powers = {name: formulation(network) for name, formulation in FORMULATIONS.items()}
    return {name: None if p_mw is None else judged(p_mw) for name, p_mw in powers.items()}
