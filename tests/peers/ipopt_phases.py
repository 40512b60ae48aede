"""An unbalanced PV study solved by IPOPT: the current balance in rectangular form, from OpenDSS's own admittances.

It starts from the engine's load flow without generation. Voltages are per unit of their buses, powers per unit of a
typical generator, and each rating is a share of itself. A source or a nearly ideal conductor keeps its current as an
unknown, since its admittance would drown the others.
"""

import math
import time
from dataclasses import dataclass
from statistics import median

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from tests.peers.ipopt_opf import OPTIONS, PeerAnswer
from tests.peers.opendss_study import GROUND, Element, Study, selection

TUNING = {"ipopt.tol": 1e-6, "ipopt.mu_strategy": "adaptive"}  # Ample for 0.05 %, and quicker than the defaults.
STIFF_PU = 1e6
EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}  # Of P and Q, by OpenDSS's load model.
EXPONENTIAL_MODEL = 4
OUT_OF_TIME = "Maximum_WallTime_Exceeded"


@dataclass(frozen=True)
class Phasors:
    real: ca.MX
    imag: ca.MX

    def through(self, linear: sparse.sparray) -> "Phasors":
        real, imag = (_constant(part) for part in (linear.real, linear.imag))
        return Phasors(real @ self.real - imag @ self.imag, real @ self.imag + imag @ self.real)

    def squared(self) -> ca.MX:
        return self.real**2 + self.imag**2


def _constant(entries: sparse.sparray) -> ca.DM:
    entries = sparse.csc_matrix(entries, copy=True)
    entries.eliminate_zeros()
    entries.sort_indices()
    return ca.DM(entries)


class Passive:
    """The network without devices, over x: the nodes' voltages and then the stiff elements' currents."""

    def __init__(self, study: Study, base_va: float) -> None:
        count, elements, allowed = len(study.nodes), list(study.passive()), study.allowed_amperes()
        self.base_volts, volts = study.base_volts, np.append(study.volts(), 0)
        by_volts, by_current, drives, ohms, start, limits = [], [], [], [], [], []
        for element in elements:
            half, level = len(element.nodes) // 2, self.base_volts[element.nodes.max()]
            series, along = -element.siemens[:half, half:], np.vstack([np.eye(half), -np.eye(half)])
            if _is_source(element) or (_is_conductor(element) and np.abs(series).max() * level**2 > STIFF_PU * base_va):
                by_volts.append(element.siemens - along @ series @ along.T)
                by_current.append(along * base_va / level)
                drives.append(along.T / level)
                ohms.append(np.linalg.inv(series) * base_va / level**2)
                start.append((element.amperes - by_volts[-1] @ volts[element.nodes])[:half] * level / base_va)
            else:
                by_volts.append(element.siemens)
                by_current.append(np.zeros((len(element.nodes), 0)))
                drives.append(by_current[-1].T)
            limits.append(_distinct(element, allowed.get(element.name, np.full(len(element.nodes), np.inf))))
        ends = selection(np.concatenate([element.nodes for element in elements]), count)
        at_ends = ends @ sparse.diags_array(self.base_volts)
        amperes = sparse.hstack([sparse.block_diag(by_volts) @ at_ends, sparse.block_diag(by_current)], format="csr")
        self.start = np.concatenate([study.volts() / self.base_volts, *start])
        self.volts = sparse.diags_array(self.base_volts, shape=(count, len(self.start)), format="csr")
        self.leaving = at_ends.T @ amperes / base_va + _pins(study, elements, len(self.start))
        self.drops = sparse.hstack([sparse.block_diag(drives) @ at_ends, -sparse.block_diag(ohms)], format="csr")
        fed = sum(len(element.nodes) for element in elements if _is_source(element))
        self.emf = (self.drops @ self.start) * (np.arange(self.drops.shape[0]) < fed // 2)
        self.source_volts, self.source_current = (ends @ self.volts)[:fed] / base_va, -amperes[:fed]
        most = np.concatenate(limits)
        self.loadings = sparse.csr_array(sparse.diags_array(1 / most) @ amperes)[np.flatnonzero(np.isfinite(most))]


def _is_source(element: Element) -> bool:
    return element.name.startswith("vsource.")


def _is_conductor(element: Element) -> bool:
    return element.name.startswith(("line.", "reactor.")) and GROUND not in element.nodes


def _distinct(element: Element, allowed: np.ndarray) -> np.ndarray:
    """A line without charging has one current at both ends, and IPOPT should not get that limit twice."""
    half = len(allowed) // 2
    if _is_conductor(element) and np.array_equal(element.siemens[:half], -element.siemens[half:]):
        return np.concatenate([allowed[:half], np.full(half, np.inf)])
    return allowed


def _pins(study: Study, elements: list[Element], width: int) -> sparse.csr_array:
    """Hold the mean voltage of one bus in each floating part at ground. That draws no current."""
    pins, loose = sparse.lil_array((len(study.nodes), width)), np.flatnonzero(study.floating)
    if len(loose):
        ends = selection(np.concatenate([element.nodes for element in elements]), len(study.nodes))[:, loose]
        links = ends.T @ sparse.block_diag([np.abs(element.siemens) for element in elements]) @ ends
        for first in np.unique(csgraph.connected_components(links)[1], return_index=True)[1]:
            own = [node for node in loose if study.nodes[node][0] == study.nodes[loose[first]][0]]
            pins[np.ix_(own, own)] = 1
    return sparse.csr_array(pins)


def _legs(circuit, delta: bool) -> list[tuple[int, int]]:
    """Of the active device."""
    own = circuit.ActiveCktElement
    nodes = (np.asarray(own.NodeRef) - 1).tolist()
    return [(nodes[leg], nodes[(leg + 1) % len(nodes)] if delta else nodes[-1]) for leg in range(own.NumPhases)]


class Devices:
    """Legs that draw `rated` power at the start, times their voltage's ratio to the start's to the `exponents`."""

    def __init__(self, study: Study, base_va: float) -> None:
        circuit, volts, rows = study.circuit, np.append(study.volts(), 0), []
        for load in circuit.Loads:
            if load.Model not in (*EXPONENTS, EXPONENTIAL_MODEL):
                raise NotImplementedError(f"Load {load.Name} has model {load.Model}.")
            exponents, legs = EXPONENTS.get(load.Model, (load.CVRwatts, load.CVRvars)), _legs(circuit, load.IsDelta)
            weights = np.abs([[volts[one] - volts[other]] for one, other in legs]) ** np.array(exponents, dtype=float)
            drawn = np.reshape(circuit.ActiveCktElement.Powers, (-1, 2)).sum(axis=0) * 1e3 / base_va
            shares = drawn * weights / weights.sum(axis=0)
            rows += [(*leg, *power, *exponents, GROUND, 0) for leg, power in zip(legs, shares, strict=True)]
        for place, unit in enumerate(study.case["generators"]):
            circuit.Generators.Name = unit["id"].partition(".")[2]
            legs = _legs(circuit, circuit.Generators.IsDelta)
            rows += [(*leg, 0, 0, 0, 0, place, 1 / len(legs)) for leg in legs]
        one, other, self.p, self.q, self.p_exponent, self.q_exponent, owner, share = map(
            np.array, zip(*rows, strict=True)
        )
        self.across = selection(one, len(study.nodes)) - selection(other, len(study.nodes))
        self.of_units = _constant(sparse.diags_array(share) @ selection(owner, len(study.case["generators"])))
        self.start_volts = np.abs(volts[one] - volts[other])

    def drawing(self, passive: Passive, x: Phasors, p: ca.MX, q: ca.MX) -> Phasors:
        """The currents that leave the nodes."""
        per_start = sparse.diags_array(1 / self.start_volts) @ self.across @ passive.volts
        u = x.through(per_start)
        by_p, by_q = (
            ca.DM(rated) * u.squared() ** ca.DM(exponent / 2 - 1) - self.of_units @ fed / u.squared()
            for rated, exponent, fed in ((self.p, self.p_exponent, p), (self.q, self.q_exponent, q))
        )
        currents = Phasors(by_p * u.real + by_q * u.imag, by_p * u.imag - by_q * u.real)
        return currents.through(sparse.csr_array(per_start.T)[: len(passive.base_volts)])


def ipopt_by_phase(study: Study, time_limit_s: float) -> PeerAnswer:
    """Call it before any replay, which moves the engine's generators."""
    started, units, (low, high) = time.perf_counter(), study.case["generators"], study.case["band"]
    base_mva = median(unit["s_max_mva"] for unit in units)
    passive, devices = Passive(study, 1e6 * base_mva), Devices(study, 1e6 * base_mva)
    x = Phasors(*(ca.MX.sym(part, len(passive.start)) for part in ("real", "imag")))
    p, q = (ca.MX.sym(part, len(units)) for part in "pq")

    def per_unit(field: str) -> np.ndarray:
        return np.array([unit[field] for unit in units]) / base_mva

    leaving, drawn, drops = x.through(passive.leaving), devices.drawing(passive, x, p, q), x.through(passive.drops)
    constraints = [
        (0, leaving.real + drawn.real, 0),
        (0, leaving.imag + drawn.imag, 0),
        (passive.emf.real, drops.real, passive.emf.real),
        (passive.emf.imag, drops.imag, passive.emf.imag),
        (low**2, x.through(study.bands @ passive.volts).squared(), high**2),
        (-np.inf, x.through(passive.loadings).squared(), 1),
        (-np.inf, Phasors(p, q).squared() / ca.DM(per_unit("s_max_mva") ** 2), 1),
    ]
    volts, current = x.through(passive.source_volts), x.through(passive.source_current)
    problem = {
        "x": ca.vertcat(p, q, x.real, x.imag),
        "f": ca.dot(volts.real, current.real) + ca.dot(volts.imag, current.imag),
        "g": ca.densify(ca.vertcat(*(rows for _, rows, _ in constraints))),
    }
    free = np.full(2 * len(passive.start), np.inf)
    data = {
        "x0": np.concatenate([np.zeros(2 * len(units)), passive.start.real, passive.start.imag]),
        "lbx": np.concatenate([per_unit("p_min_mw"), per_unit("q_min_mvar"), -free]),
        "ubx": np.concatenate([per_unit("p_max_mw"), per_unit("q_max_mvar"), free]),
        "lbg": np.concatenate([np.broadcast_to(least, rows.numel()) for least, rows, _ in constraints]),
        "ubg": np.concatenate([np.broadcast_to(most, rows.numel()) for _, rows, most in constraints]),
    }
    solver = ca.nlpsol("opf", "ipopt", problem, OPTIONS | TUNING | {"ipopt.max_wall_time": time_limit_s})
    built = time.perf_counter()
    answer = solver(**data)
    times, status = (built - started, time.perf_counter() - built), solver.stats()["return_status"]
    if not solver.stats()["success"]:
        return PeerAnswer(False, status, math.nan, None, *times)
    powers = base_mva * answer["x"].full().ravel()[: 2 * len(units)].reshape(2, -1).T
    rows = [
        {"id": unit["id"], "p_mw": mw, "q_mvar": mvar} for unit, (mw, mvar) in zip(units, powers.tolist(), strict=True)
    ]
    cost = float(answer["f"]) * base_mva * study.case["price_per_mwh"]
    return PeerAnswer(True, status, cost, {"generators": rows}, *times)
