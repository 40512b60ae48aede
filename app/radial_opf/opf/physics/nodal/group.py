"""Some ports whose powers vary together: their slopes, and which limits they can come near."""

from functools import cached_property

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, squared
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Program
from radial_opf.opf.physics.limits import Kind
from radial_opf.opf.physics.model import PortGroup, State
from radial_opf.opf.physics.nodal.adjoint import branch_prices, leg_prices
from radial_opf.opf.physics.nodal.load_flow import SOLVED_AT_ONCE, as_phasors
from radial_opf.opf.physics.nodal.matrices import Matrix, applied, matrix, scaled
from radial_opf.opf.physics.nodal.parts import Parts

MOST_DIRECTIONS = 8
SUBSPACE_ITERATIONS = 3
SLOPE_ACCURACY = 1e-6
DOUBT = 1.3  # What the linear estimate of a limit's swing is multiplied by, for the loads' own answer to it.
SAME = 9  # Decimals to which two limits must agree at several points to be one.


class LegGroup(PortGroup):
    """The directions are the patterns of injection that load the network's impedances most."""

    def __init__(self, parts: Parts, ports: Indices) -> None:
        self.parts, self.ports = parts, ports
        every = parts.equations.legs
        rows = np.flatnonzero(np.isin(every.port, ports))
        self.legs, shape = every.chosen(rows), (len(parts.ports.demand), len(rows))
        self.legs_of = matrix(self.legs.port, np.arange(len(rows)), np.ones(len(rows)), shape)[ports]
        self.directions = min(len(ports), MOST_DIRECTIONS)

    def slopes(self, states: State, limit: Indices) -> tuple[Floats, Floats]:
        parts, phasors = self.parts, as_phasors(states)
        chosen = np.zeros((len(limit), parts.limits.size))
        chosen[np.arange(len(limit)), limit] = 1
        worth = parts.worth(phasors, 0.0, chosen, SLOPE_ACCURACY)
        per_current = (branch_prices(parts.circuit, phasors.w, worth).conj() * parts.circuit.self_impedance).real
        slope = -applied(self.legs_of, leg_prices(self.legs, phasors.w, worth).real)
        return slope, per_current @ self._squared_currents.T

    def flows(self, injections: Floats) -> Floats:
        return injections @ self._patterns.T

    def minimise_squared_flows(self, program: Program, injections: Affine, weights: Floats, scale: Floats) -> None:
        case, direction = np.nonzero(weights)
        size = np.maximum(np.abs(self._patterns) @ scale, 1e-9)[direction]
        flows, count = program.variables(size), len(self.ports)
        entries = injections[(case[:, None] * count + np.arange(count)).ravel()]
        shares = (self._patterns[direction] / -size[:, None]).ravel()
        program.equal_zero(flows / size, (np.repeat(np.arange(len(case)), count), entries * shares))
        program.minimise_squares(weights[case, direction], flows)

    def sharing(self, limit: Indices) -> Mask:
        limits, forest = self.parts.limits, self.parts.circuit.forest
        station = limits.station[limit]
        scope = np.where(limits.is_current[limit], station, self._feeder_head[station])
        return forest.contains(scope[:, None], self.parts.ports.station[self.ports])

    def doubtful(self, least: Complexes, most: Complexes) -> Mask:
        """By a generous estimate from the middle of the range, which is no proof. Of limits that are one, only one."""
        parts, limits = self.parts, self.parts.limits
        middle, converged = parts.equations.solve(parts.ports.demand - (least + most) / 2, None, 1.0)
        if not converged:
            return np.ones(limits.size, dtype=bool)
        readings, reach = parts.readings(middle), np.abs(most - least)[self.ports] / 2
        toward = readings.conj() / np.maximum(np.abs(readings), 1e-300)
        radial, swing, mark = np.zeros((3, len(readings)))
        feeding, signs = self._feeding(middle.w), np.random.default_rng(0).uniform(-1, 1, len(reach))
        for first in range(0, len(reach), SOLVED_AT_ONCE):
            rows = slice(first, first + SOLVED_AT_ONCE)
            change = applied(parts.circuit.gauges, parts.equations.solved(feeding[rows].toarray())) * toward
            radial += reach[rows] @ np.abs(change.real)
            swing += reach[rows] @ np.abs(change)
            mark += (reach * signs)[rows] @ change.real
        banded, present = limits.kind <= Kind.HIGH_VOLTAGE, limits.excess(readings)
        sag = swing[limits.gauge[banded]].max(initial=0)
        moved = np.where(banded, (radial + swing**2)[limits.gauge], swing[limits.gauge]) * np.abs(limits.weight)
        # The loads' currents, and so every other, grow as the voltage sags.
        worst = present + DOUBT * moved + limits.is_current * (present + 1 + moved) * 2 * sag + limits.is_ratio * sag**2
        near = np.flatnonzero(worst > -limits.back_off)
        keys = np.column_stack([limits.kind, present, moved, mark[limits.gauge] * limits.weight])[near].round(SAME)
        found = np.zeros(limits.size, dtype=bool)
        found[near[np.unique(keys, axis=0, return_index=True)[1]]] = True
        return found

    def _feeding(self, w: Complexes) -> Matrix:
        """For each port, the currents into the nodes for one MW fed."""
        legs = self.legs
        return self.legs_of @ scaled(legs.across, legs.share / (legs.across @ w).conj())

    @cached_property
    def _patterns(self) -> Floats:
        equations, impedance = self.parts.equations, np.abs(self.parts.circuit.self_impedance)
        feeding = self._feeding(equations.unloaded)
        patterns = np.random.default_rng(0).normal(size=(self.directions, len(self.ports)))
        for _ in range(SUBSPACE_ITERATIONS):
            drops = impedance * equations.solved(applied(feeding.T, patterns))
            loading = applied(feeding.conj(), equations.solved(drops, adjoint=True)).real
            patterns = np.linalg.svd(loading, full_matrices=False)[2]
        return patterns

    @cached_property
    def _squared_currents(self) -> Floats:
        equations = self.parts.equations
        return squared(equations.solved(applied(self._feeding(equations.unloaded).T, self._patterns)))

    @cached_property
    def _feeder_head(self) -> Indices:
        forest, busbar = self.parts.circuit.forest, self.parts.circuit.busbar
        return forest.nearest_above(busbar | busbar[forest.up])
