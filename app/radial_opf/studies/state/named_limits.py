"""Name the entries of the limit vector by the caller's elements and fields."""

from functools import cached_property

import numpy as np

from radial_opf.network.reduction import Reduced
from radial_opf.network.schema import Line
from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.physics.tree.limits import VOLTAGE_WEIGHT, Limits
from radial_opf.opf.physics.tree.load_flow import Flow, end_currents
from radial_opf.studies.state.rows import LimitName, LimitRow, Violation


class NamedLimits:
    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced
        self.limits = Limits(reduced.grid)

    def name(self, limit: int) -> tuple[str, LimitName, float]:
        """The element that sets a limit, its field, and the field's value."""
        reduced = self.reduced
        side, node = divmod(limit, reduced.grid.size)
        if side < 2:
            bus = reduced.network.buses[self._strictest_bus[side][node]]
            return (bus.id, "v_max_pu", bus.v_max_pu) if side else (bus.id, "v_min_pu", bus.v_min_pu)
        end = (limit - 2 * reduced.grid.size) % len(reduced.conductors)
        branch = reduced.topology.conductors[reduced.conductors[end]]
        if isinstance(branch, Line):
            return branch.id, "max_i_a", branch.max_i_a or np.inf
        return branch.id, "max_loading_percent", branch.max_loading_percent or np.inf

    def rows(self, flow: Flow, chosen: Indices) -> list[LimitRow]:
        grid = self.reduced.grid
        v_pu = grid.gain * np.sqrt(flow.v)
        loading = (end_currents(grid, flow) / grid.ends.rating).reshape(2, -1).max(axis=0)
        figures = np.concatenate([v_pu, v_pu, loading, loading])
        rows: list[LimitRow] = []
        for limit in chosen.tolist():
            name, field, value = self.name(limit)
            reached = float(figures[limit]) * (1 if limit < 2 * grid.size else value)
            rows.append({"id": name, "limit": field, "value": value, "reached": reached})
        return rows

    def by_element(self, values: Floats, combine: np.ufunc) -> Floats:
        """Fold the two ends of each branch into one entry."""
        low, high, current = self.limits.split(values)
        return np.concatenate([low, high, combine(*current.reshape(2, -1))])

    def per_unit_of_field(self, limit: int) -> float:
        """How many units of excess one unit of the limit's field is."""
        return VOLTAGE_WEIGHT if limit < 2 * self.reduced.grid.size else 1 / self.name(limit)[2]

    def violations(self, flow: Flow, period: int | None = None) -> list[Violation]:
        """Every bus and branch outside a limit, the worst first."""
        reduced, nodes = self.reduced, self.reduced.grid.size
        excess = self.limits.excess(flow)
        broken = self.by_element(np.where(self.limits.broken(excess), excess, 0), np.maximum)
        branches = 2 * nodes + np.flatnonzero(broken[2 * nodes :])
        ranked = list(zip(broken[branches].tolist(), self.rows(flow, branches), strict=True))
        node = reduced.topology.node_of_bus
        v_pu = np.where(node >= 0, (reduced.grid.gain * np.sqrt(flow.v))[node], np.nan)
        sides: list[tuple[LimitName, Floats, float]] = [
            ("v_min_pu", reduced.bus_v_min_pu, -1.0),
            ("v_max_pu", reduced.bus_v_max_pu, 1.0),
        ]
        for field, bound, sign in sides:
            beyond = sign * (v_pu - bound)
            for bus in np.flatnonzero(beyond > 0.999 * tolerances.VOLTAGE_PU):
                name, value = reduced.network.buses[bus].id, float(bound[bus])
                row: LimitRow = {"id": name, "limit": field, "value": value, "reached": float(v_pu[bus])}
                ranked.append((VOLTAGE_WEIGHT * beyond[bus], row))
        return [{**row, "period": period} for _, row in sorted(ranked, key=lambda pair: -pair[0])]

    @cached_property
    def _strictest_bus(self) -> list[Indices]:
        """For each node, the bus that sets its lowest voltage, and the one that sets its highest."""
        reduced, node = self.reduced, self.reduced.topology.node_of_bus
        found = []
        for slackness in (-reduced.bus_v_min_pu, reduced.bus_v_max_pu):
            order = np.lexsort((slackness, node))
            found.append(order[np.searchsorted(node[order], np.arange(reduced.grid.size))])
        return found
