"""The nodal model behind the interface that the methods use."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, totals
from radial_opf.opf.physics.model import NetworkModel, Pricing, Response, State
from radial_opf.opf.physics.nodal.adjoint import branch_prices, leg_prices
from radial_opf.opf.physics.nodal.controlled import ControlledCircuit
from radial_opf.opf.physics.nodal.group import LegGroup
from radial_opf.opf.physics.nodal.limits import NodalLimits
from radial_opf.opf.physics.nodal.load_flow import Equations, Phasors, as_phasors
from radial_opf.opf.physics.nodal.matrices import applied, matrix
from radial_opf.opf.physics.nodal.parts import Parts

BATCH_UNKNOWNS = 300_000  # Cases times unknowns. A sparse solve gains from stacks that outgrow the cache.


class NodalModel(NetworkModel):
    """A port is a set of legs that share a power equally. A boost changes the turns of a group of tapped windings."""

    limits: NodalLimits

    def __init__(self, parts: Parts, turns: Floats | None = None) -> None:
        self.parts, self.limits, self._turns = parts, parts.limits, turns
        self.island_of_port, self.at_source = parts.circuit.island[parts.ports.station], parts.ports.at_source

    @cached_property
    def pricing(self) -> Pricing:  # type: ignore[override]
        objective = self.parts.objective
        price = np.full(self.parts.circuit.island.max() + 1, -np.inf)
        feeding = np.diff(objective.source_branches.indptr) > 0
        np.maximum.at(price, objective.source_island[feeding], objective.price[feeding])
        deviation = bool(objective.deviation.any())
        rises = totals(objective.source_island, objective.price_squared, len(price)) > 0
        return Pricing(price, rises, deviation or bool(objective.form.nnz), deviation)

    @property
    def reach(self) -> Floats:  # type: ignore[override]
        return self.parts.reach

    @cached_property
    def broken_at_a_source(self) -> bool:  # type: ignore[override]
        excess = self.limits.excess(self.parts.circuit.gauges @ self.parts.equations.unloaded)
        return bool((self.limits.broken(excess) & ~self.limits.movable).any())

    @classmethod
    def join(cls, periods: Sequence[Self]) -> Self:
        return periods[0] if len(periods) == 1 else cls(Parts.join([period.parts for period in periods]))

    def solve(self, fed: Complexes, start: State | None = None, patience: float = 1.0) -> tuple[Phasors, Mask]:
        equations = self.parts.equations if self._turns is None else self._boosted
        first = None if start is None else as_phasors(start).w
        state, converged = equations.solve(self.parts.ports.demand - fed, first, patience)
        return state if self._turns is None else dataclasses.replace(state, equations=equations), converged

    @cached_property
    def _boosted(self) -> Equations:
        assert self._turns is not None
        return Equations(self.parts.circuit.with_turns(self._turns), self.parts.equations.legs)

    def excess(self, state: State) -> Floats:
        return self.limits.excess(self.parts.readings(as_phasors(state)))

    def peaks(self, excess: Floats) -> Mask:
        return self.limits.peaks(excess)

    def cost(self, state: State) -> Floats:
        return self.parts.objective.by_island(self.parts.circuit, as_phasors(state).w)

    def response(self, state: State, weight: float, multipliers: Floats, accuracy: float) -> Response:
        parts, phasors = self.parts, as_phasors(state)
        circuit, legs, worth = parts.circuit, parts.equations.legs, parts.worth(phasors, weight, multipliers, accuracy)
        by_port = matrix(legs.port, np.arange(len(legs.port)), np.ones(len(legs.port)), (self.ports, len(legs.port)))
        prices = parts.own_loss_weights(phasors, weight, branch_prices(circuit, phasors.w, worth))
        per_current = (prices.conj() * circuit.self_impedance).real + weight * parts.objective.form.diagonal().real
        bend = circuit.along_paths(per_current)[..., parts.ports.station] / parts.legs_of_port
        return Response(applied(by_port, leg_prices(legs, phasors.w, worth)), bend)

    def controlled(self, size: Floats, ports: Indices, boosted: Indices) -> ControlledCircuit:
        return ControlledCircuit(self.parts, size, ports, boosted)

    def group(self, ports: Indices) -> LegGroup:
        return LegGroup(self.parts, ports)

    def with_boosts(self, places: Indices, boosts: Floats) -> "NodalModel":
        taps = self.parts.boosts
        by_place = totals(places, boosts, taps.place.max() + 2)
        return NodalModel(self.parts, 1 + taps.sense * by_place[taps.place])

    def boost_places(self, places: Indices, periods: int) -> Indices:
        return (places + np.arange(periods)[:, None] * ((self.parts.boosts.place.max() + 1) // periods)).ravel()

    def lightened(self, share: float) -> "NodalModel":
        return NodalModel(self.parts.with_demand(share * self.parts.ports.demand))

    def modest_power(self, ports: Indices) -> Floats:
        limits, forest = self.parts.limits, self.parts.circuit.forest
        least = forest.least_along(limits.station[limits.is_current], limits.bound[limits.is_current])
        return np.minimum(super().modest_power(ports), 0.5 * least[self.parts.ports.station[ports]])

    def batches(self, cases: int) -> list[slice]:
        height = max(BATCH_UNKNOWNS // self.parts.circuit.size, 1)
        return [slice(first, first + height) for first in range(0, cases, height)]
