"""All the arrays of a nodal model."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, starts, totals
from radial_opf.opf.physics.nodal.adjoint import worth_of_current
from radial_opf.opf.physics.nodal.circuit import Circuit
from radial_opf.opf.physics.nodal.legs import TRACE
from radial_opf.opf.physics.nodal.limits import NodalLimits
from radial_opf.opf.physics.nodal.load_flow import Equations, Phasors
from radial_opf.opf.physics.nodal.matrices import Matrix, applied, matrix, scaled, side_by_side
from radial_opf.opf.physics.nodal.objective import Objective

STIFFEST = 1e-4  # Per unit. It keeps the reach finite at a source with no impedance.


@dataclass(frozen=True)
class Ports:
    demand: Complexes
    station: Indices
    at_source: Mask


@dataclass(frozen=True)
class Boosts:
    """For each unknown: the group of taps that acts on it, or -1, and whether a boost adds turns (1) or takes them."""

    place: Indices
    sense: Floats


@dataclass(frozen=True)
class Parts:
    equations: Equations
    ports: Ports
    limits: NodalLimits
    objective: Objective
    boosts: Boosts

    @property
    def circuit(self) -> Circuit:
        return self.equations.circuit

    @cached_property
    def legs_of_port(self) -> Floats:
        legs = self.equations.legs
        return np.maximum(totals(legs.port, np.ones(len(legs.port)), len(self.ports.demand)), 1)

    @cached_property
    def reach(self) -> Floats:
        impedance = self.circuit.along_paths(np.abs(self.circuit.self_impedance))[self.ports.station]
        return 0.33 / np.maximum(impedance / self.legs_of_port, STIFFEST)

    def equations_of(self, state: Phasors) -> Equations:
        return state.equations or self.equations

    def feeding(self, ports: Indices, w: Complexes) -> Matrix:
        """For each of these ports, the currents into the nodes for one MW fed, whatever its law."""
        legs = self.equations.legs
        count = len(legs.port)
        by_port = matrix(legs.port, np.arange(count), legs.share, (len(self.ports.demand), count))[ports]
        return scaled(by_port, columns=1 / (legs.across @ w + TRACE).conj()) @ legs.across

    def readings(self, state: Phasors) -> Complexes:
        return np.asarray(applied(self.equations_of(state).circuit.gauges, state.w))

    def worth(self, state: Phasors, weight: float, multipliers: Floats, accuracy: float) -> Complexes:
        """Of a current fed into each node, to `weight * cost + multipliers . excess`."""
        equations = self.equations_of(state)
        gradient = self.limits.gradient(equations.circuit.gauges, state.w, multipliers)
        if weight:
            gradient = gradient + weight * self.objective.gradient(equations.circuit, state.w)
        return worth_of_current(equations, state, gradient, accuracy)

    def own_loss_weights(self, state: Phasors, weight: float, prices: Complexes) -> Complexes:
        """What the losses of each branch cost: its price, except that a source's are not paid for."""
        marginal = self.objective.marginal_prices(self.circuit, state.w)
        return np.asarray(prices - weight * (self.objective.source_branches.T @ marginal))

    def with_demand(self, demand: Complexes) -> "Parts":
        return dataclasses.replace(self, ports=dataclasses.replace(self.ports, demand=demand))

    @classmethod
    def join(cls, periods: Sequence["Parts"]) -> "Parts":
        first = periods[0]

        def every(size: int) -> Indices:
            return starts([size] * len(periods))

        stations, islands = every(len(first.circuit.parent)), every(first.circuit.island.max() + 1)
        by_limit = {"island": islands, "gauge": every(first.circuit.gauges.shape[0]), "station": stations}
        legs = side_by_side([part.equations.legs for part in periods], {"port": every(len(first.ports.demand))})
        return cls(
            Equations(Circuit.join([part.circuit for part in periods]), legs),
            side_by_side([part.ports for part in periods], {"station": stations}),
            side_by_side([part.limits for part in periods], by_limit | {"neighbours": every(first.limits.size)}),
            side_by_side([part.objective for part in periods], {"source_island": islands, "gauge_island": islands}),
            side_by_side([part.boosts for part in periods], {"place": every(first.boosts.place.max() + 1)}),
        )
