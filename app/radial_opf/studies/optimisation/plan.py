"""One or more periods of a network, side by side in a single problem."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from radial_opf.network.coupling import coupling
from radial_opf.network.dispatchable import Fleet, ObjectiveName, fleet, network_objective
from radial_opf.network.reduction import Reduced, reduce_network
from radial_opf.network.tap_groups import tap_groups
from radial_opf.network.topology import Topology
from radial_opf.opf.arrays import Floats, Indices, join, starts
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.load_flow import Flow
from radial_opf.opf.problem.controls import Controls
from radial_opf.opf.problem.devices import Devices
from radial_opf.opf.problem.problem import Problem


@dataclass(frozen=True)
class Period:
    """One period's place in the arrays of the whole problem."""

    index: int
    count: int
    reduced: Reduced
    fleet: Fleet

    def part(self, whole: np.ndarray) -> np.ndarray:
        """Its share of an array over all nodes, ends, devices or feeders."""
        return whole.reshape(self.count, len(whole) // self.count, *whole.shape[1:])[self.index]

    def flow(self, whole: Flow) -> Flow:
        return dataclasses.replace(whole, s=self.part(whole.s), v=self.part(whole.v), f=self.part(whole.f))

    def limits(self, problem: Problem, whole: Floats) -> Floats:
        return np.concatenate([self.part(kind) for kind in problem.limits.split(whole)])


class Plan:
    """`linked` periods carry energy and ramps from one to the next. A lone one holds storage to its `hours`."""

    def __init__(self, topologies: list[Topology], objective: ObjectiveName, hours: float, linked: bool) -> None:
        self.topologies, self.objective, self.hours, self.linked = topologies, objective, hours, linked
        self.fleets = [fleet(topology, objective, None if linked else hours) for topology in topologies]
        self.groups = tap_groups(topologies[0])
        self._present = [reduce_network(topology) for topology in topologies]
        count, grid = len(topologies), self._present[0].grid
        devices = Devices.join([part.devices for part in self.fleets], starts([grid.size] * count))
        self.coupling = coupling(self.fleets[0].elements, count, hours) if linked else None
        self.controls = Controls.of(devices, np.tile(grid.reach, count), self.coupling)

    def problem(self, offsets: Indices | None = None) -> Problem:
        """With the taps moved by `offsets`."""
        parts = self._reduced(offsets)
        objective = join([network_objective(part, self.objective) for part in parts], {})
        return Problem(Grid.join([part.grid for part in parts]), self.controls, objective)

    def periods(self, offsets: Indices | None = None) -> Iterator[Period]:
        for index, reduced in enumerate(self._reduced(offsets)):
            yield Period(index, len(self.topologies), reduced, self.fleets[index])

    def _reduced(self, offsets: Indices | None) -> list[Reduced]:
        if offsets is None:
            return self._present
        return [
            reduce_network(self.groups.moved(present.topology, moves)) if moves.any() else present
            for present, moves in zip(self._present, offsets, strict=True)
        ]
