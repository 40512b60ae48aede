"""MATPOWER's generators and their costs, as sources and generators."""

import math

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.equivalents.costs import curve_cost, source_prices
from radial_opf.formats.equivalents.devices import (
    note_load_flow_point,
    note_source_limits,
    pinned,
)
from radial_opf.formats.equivalents.voltage_control import NOT_HELD
from radial_opf.formats.errors import unreadable
from radial_opf.formats.matpower.case import Case
from radial_opf.formats.matpower.columns import NONE, POLYNOMIAL, PV, PW_LINEAR, REF
from radial_opf.formats.records import Record, convert_each

LIMITS = ("PMIN", "PMAX", "QMIN", "QMAX")


class Generators:
    """A case without costs is a load-flow case, and its generators stay at their set-points."""

    def __init__(self, case: Case, draft: Draft, bus_types: dict[str, int], angles: dict[str, float]) -> None:
        self._draft, self._bus_types, self._angles = draft, bus_types, angles
        self._gens, costs = list(case.records("gen")), list(case.records("gencost"))
        count = len(self._gens)
        if len(costs) not in (0, count, 2 * count):
            raise unreadable(f"gencost has {len(costs)} rows for {count} generators. Give each one row, or two.")
        self._costs = {gen.id: costs[i::count] for i, gen in enumerate(self._gens)}
        self._running: dict[str, list[Record]] = {}
        self.held_voltages: dict[str, float] = {}

    def add_all(self) -> None:
        convert_each(self._gens, self._enlist, self._draft)
        slack_buses = {bus for bus in self._running if self._bus_types[bus] == REF}
        if not slack_buses:  # MATPOWER then takes the first PV bus.
            for bus in [bus for bus, kind in self._bus_types.items() if kind == PV and bus in self._running][:1]:
                self._draft.note("converted", bus, "became the source's bus, since no reference bus has a generator.")
                slack_buses.add(bus)
        slacks = {self._running[bus][0].id for bus in slack_buses}
        self._draft.stop_if_failed()
        convert_each(self._gens, lambda gen: self._add(gen, gen.id in slacks), self._draft)

    def _connect(self, gen: Record) -> Row:
        bus = gen.bus("GEN_BUS", self._draft)
        return gen.row(bus=bus, in_service=gen.number("GEN_STATUS") > 0 and self._bus_types[bus] != NONE)

    def _enlist(self, gen: Record) -> None:
        if (row := self._connect(gen))["in_service"]:
            self._running.setdefault(row["bus"], []).append(gen)

    def _add(self, gen: Record, is_slack: bool) -> None:
        row, cost = self._connect(gen), self._cost(gen)
        if not is_slack:
            self._draft.add("generators", gen.place, self._generator(gen, row, cost))
            return
        # Of several generators on a bus, the last one's voltage counts.
        row |= {"v_pu": self._running[row["bus"]][-1].number("VG"), "angle_deg": self._angles[row["bus"]]}
        if cost is not None:
            row |= source_prices(self._draft, gen.id, cost)
            if any(gen.limit(field) is not None for field in LIMITS):
                note_source_limits(self._draft, gen.id)
            bus = self._draft.buses[row["bus"]]
            if bus["v_min_pu"] < bus["v_max_pu"]:
                self._draft.note("approximated", gen.id, "MATPOWER's OPF may move its voltage. Here it stays at VG.")
        self._draft.add("sources", gen.place, row)

    def _generator(self, gen: Record, row: Row, cost: Row | None) -> Row:
        power = complex(gen.number("PG"), gen.number("QG"))
        holds_voltage = self._bus_types[row["bus"]] == PV
        row |= pinned(power)
        p_min, p_max, q_min, q_max = (gen.limit(field) for field in LIMITS)
        moving = {"q_min_mvar": q_min, "q_max_mvar": q_max} if holds_voltage or cost is not None else {}
        if cost is not None:
            moving |= {"p_min_mw": p_min, "p_max_mw": p_max}
            row["cost"] = cost or None
        if None in moving.values():
            self._draft.note("default_limit", gen.id, "has an infinite limit. On that side it stays at its set-point.")
        row |= {field: limit for field, limit in moving.items() if limit is not None}
        if (
            cost is not None
            and row["p_min_mw"] < 0 == row["p_max_mw"]
            and (q := row["q_min_mvar"] or row["q_max_mvar"])
        ):
            # A dispatchable load, which keeps the power factor of its limits.
            row["power_factor"] = math.copysign(math.cos(math.atan(q / row["p_min_mw"])), -q)
        if cost is not None and gen.number("PC1", 0) != gen.number("PC2", 0):
            self._draft.note("approximated", gen.id, "QMIN and QMAX stand in for its capability curve.")
        if holds_voltage and cost is None and row["in_service"]:
            self.held_voltages[gen.id] = self._running[row["bus"]][-1].positive("VG")
            return row
        if holds_voltage:
            self._draft.note("approximated", gen.id, NOT_HELD)
        note_load_flow_point(self._draft, row, complex(power.real) if holds_voltage else power)
        return row

    def _cost(self, gen: Record) -> Row | None:
        if not self._costs[gen.id]:
            return None
        active, *reactive = (self._terms(gen, row) for row in self._costs[gen.id])
        for terms in reactive:
            if "points" in terms:
                self._draft.refuse(gen.id, "has a piecewise cost of reactive power. Give it a polynomial one.")
            active["per_h"] = active.get("per_h", 0.0) + terms.get("per_h", 0.0)
            active |= {"per_mvarh": terms.get("per_mwh"), "per_mvar2h": terms.get("per_mw2h")}
        return {term: value for term, value in active.items() if value}

    def _terms(self, gen: Record, cost: Record) -> Row:
        model, count = cost.integer("MODEL"), cost.integer("NCOST")
        if model == PW_LINEAR:
            points = [(cost.number(f"COST_{2 * i + 1}"), cost.number(f"COST_{2 * i + 2}")) for i in range(count)]
            return curve_cost(self._draft, cost, gen.id, points)
        if model != POLYNOMIAL:
            raise cost.error(f"MODEL is {model}. Use {PW_LINEAR} for a curve, or {POLYNOMIAL} for a polynomial.")
        fixed, linear, square, *higher = [*(cost.number(f"COST_{i}") for i in range(count, 0, -1)), 0.0, 0.0, 0.0]
        if any(higher) or square < 0:
            self._draft.refuse(gen.id, "has a cost that is concave or above the second degree. Give it a convex curve.")
        return {"per_h": fixed, "per_mwh": linear, "per_mw2h": square}
