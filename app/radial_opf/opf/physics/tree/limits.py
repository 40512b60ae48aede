"""The true limits (9.c) to (9.f) as one vector: low voltages, high voltages, then the current at each end."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Indices, Mask
from radial_opf.opf.physics.tree.grid import Grid
from radial_opf.opf.physics.tree.load_flow import Flow, end_currents

VOLTAGE_WEIGHT = 10.0
"""Where limits are compared or summed, 0.01 pu of voltage counts as 10 % of a rating."""


class Limits:
    """A limit's excess is positive where it is broken. It is linear in v, and in units of `VOLTAGE_WEIGHT`."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.size = 2 * grid.size + len(grid.ends.line)
        self.low_slope = VOLTAGE_WEIGHT * grid.gain / (2 * np.sqrt(np.maximum(grid.v_min, 0.01)))
        self.high_slope = VOLTAGE_WEIGHT * grid.gain / (2 * np.sqrt(grid.v_max))

    def split(self, values: NDArray[Any]) -> tuple[Any, Any, Any]:
        """Views of the low-voltage, high-voltage and current parts."""
        nodes = self.grid.size
        return values[..., :nodes], values[..., nodes : 2 * nodes], values[..., 2 * nodes :]

    def excess(self, flow: Flow) -> Floats:
        return self.excess_of(flow.v, flow.v, end_currents(self.grid, flow))

    def excess_of(self, v_low: Floats, v_high: Floats, currents: Floats) -> Floats:
        grid = self.grid
        low, high = (grid.v_min - v_low) * self.low_slope, (v_high - grid.v_max) * self.high_slope
        return np.concatenate([low, high, currents / grid.ends.rating - 1], axis=-1)

    def broken(self, excess: Floats) -> Mask:
        return ~(excess <= self.tolerance)

    @cached_property
    def broken_at_a_source(self) -> bool:
        v, is_root = self.grid.v_source, self.grid.forest.is_root
        low, high, _ = self.split(self.broken(self.excess_of(v, v, np.zeros(len(self.grid.ends.line)))))
        return bool(((low | high) & is_root).any())

    @cached_property
    def tolerance(self) -> Floats:
        return self._by_kind(tolerances.VOLTAGE_PU, tolerances.LOADING)

    @cached_property
    def back_off(self) -> Floats:
        return self._by_kind(tolerances.VOLTAGE_BACK_OFF_PU, tolerances.LOADING_BACK_OFF)

    @cached_property
    def node(self) -> Indices:
        """The node, or line, that each limit belongs to."""
        return np.concatenate([np.arange(self.grid.size), np.arange(self.grid.size), self.grid.ends.line])

    @cached_property
    def movable(self) -> Mask:
        """The limits that a set-point can act on: not those at a source's fixed voltage, nor unrated ends."""
        is_line, ends = ~self.grid.forest.is_root, self.grid.ends
        return np.concatenate([is_line, is_line, is_line[ends.line] & np.isfinite(ends.rating)])

    def peaks(self, excess: Floats) -> Mask:
        """The limits that are no slacker than their neighbours. Holding these mostly holds the rest."""
        grid, lines = self.grid, self.grid.forest.lines
        low, high, current = self.split(np.where(self.movable, excess, -np.inf))
        found = []
        for voltage in (low, high):
            highest_child = np.full(grid.size, -np.inf)
            np.maximum.at(highest_child, grid.forest.up[lines], voltage[lines])
            found.append((voltage > voltage[grid.forest.up]) & (voltage >= highest_child))
        worst_end = np.full(grid.size, -np.inf)
        np.maximum.at(worst_end, grid.ends.line, current)
        return np.concatenate([*found, current >= worst_end[grid.ends.line]]) & self.movable

    def _by_kind(self, voltage_pu: float, loading: float) -> Floats:
        return np.repeat([voltage_pu * VOLTAGE_WEIGHT, loading], [2 * self.grid.size, len(self.grid.ends.line)])
