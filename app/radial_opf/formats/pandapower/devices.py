"""Grids, generators, storage, loads and shunts."""

import math

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.equivalents.costs import source_prices
from radial_opf.formats.equivalents.devices import (
    add_load,
    note_load_flow_point,
    note_source_limits,
    pinned,
)
from radial_opf.formats.equivalents.phases import by_phase
from radial_opf.formats.equivalents.voltage_control import NOT_HELD
from radial_opf.formats.pandapower.characteristics import Characteristics
from radial_opf.formats.pandapower.costs import Costs
from radial_opf.formats.pandapower.sequences import grid_fields
from radial_opf.formats.pandapower.switchgear import Switchgear
from radial_opf.formats.records import Record

LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
DEFAULT_HOURS = 0.25  # How long an opf asks storage to sustain its set-point, unless the job says otherwise.


class Devices:
    def __init__(self, draft: Draft, switchgear: Switchgear, characteristics: Characteristics, costs: Costs) -> None:
        self._draft, self._connect, self._characteristics, self._costs = (
            draft,
            switchgear.connect,
            characteristics,
            costs,
        )
        self.held_voltages: dict[str, float] = {}

    def _wired(self, device: Record) -> Row:
        return self._connect(device) | ({"connection": "delta"} if self._is_delta(device) else {})

    def _is_delta(self, device: Record) -> bool:
        if self._draft.by_phase and device.text("type") not in ("wye", "delta"):
            sentence = "its type is neither wye nor delta, so runpp_3ph would leave it out. Here it is a wye."
            self._draft.note("converted", device.id, sentence)
        return self._draft.by_phase and device.text("type") == "delta"

    def add_source(self, grid: Record) -> None:
        row: Row = self._connect(grid) | {"v_pu": grid.number("vm_pu"), "angle_deg": grid.number("va_degree", 0)}
        if self._draft.by_phase:
            row |= grid_fields(grid, self._draft.level(row["bus"]), self._draft)
        self._draft.add("sources", grid.place, row | source_prices(self._draft, grid.id, self._costs.take(grid.id)))
        if any(grid.limit(field) is not None for field in LIMITS):
            note_source_limits(self._draft, grid.id)
        if grid.flag("controllable", False):
            self._draft.note("approximated", grid.id, "runopp may move its voltage. Here it stays at vm_pu.")

    def add_gen(self, gen: Record) -> None:
        if gen.flag("slack", False):
            self.add_source(gen)
            return
        power = complex(gen.number("p_mw") * gen.number("scaling", 1))
        # A gen is controllable by default, so only a limit on P shows that it was meant to be.
        controllable = gen.flag("controllable", True) and gen.limit("max_p_mw") is not None
        limits = self._limits(gen, power, moves_p=controllable)
        row: Row = self._connect(gen) | limits | {"cost": self._costs.take(gen.id) or None}
        self._draft.add("generators", gen.place, row)
        if controllable or not row["in_service"]:
            self._draft.note("approximated", gen.id, NOT_HELD)
            note_load_flow_point(self._draft, row, power)
        else:
            self.held_voltages[gen.id] = gen.positive("vm_pu")
        if row["in_service"]:
            bus = self._draft.buses[row["bus"]]
            bus["v_min_pu"] = max(bus["v_min_pu"], gen.limit("min_vm_pu") or 0.0)
            bus["v_max_pu"] = min(bus["v_max_pu"], gen.limit("max_vm_pu") or math.inf)

    def add_sgen(self, sgen: Record) -> None:
        power, row = _power(sgen), self._wired(sgen)
        if sgen.flag("controllable", False):
            row |= self._limits(sgen, power) | {"cost": self._costs.take(sgen.id) or None}
            note_load_flow_point(self._draft, row, power)
        else:
            row |= pinned(power)
        self._draft.add("generators", sgen.place, row)

    def add_storage(self, storage: Record) -> None:
        drawn, row = _power(storage), self._connect(storage)
        capacity, soc = storage.limit("max_e_mwh"), storage.optional("soc_percent")
        controllable = storage.flag("controllable", False)
        if controllable:
            row |= _fed_in(self._limits(storage, drawn), 0j) | {"cost": self._costs.take(storage.id) or None}
            note_load_flow_point(self._draft, row, -drawn, idles=True)
        else:
            row |= pinned(-drawn)
        floor = storage.number("min_e_mwh", 0)
        if controllable and capacity and soc is not None and 0 <= floor <= (energy := capacity * soc / 100) <= capacity:
            row |= {"capacity_mwh": capacity, "energy_mwh": energy, "min_energy_mwh": floor}
            if not floor + DEFAULT_HOURS * row["p_max_mw"] <= energy <= capacity + DEFAULT_HOURS * row["p_min_mw"]:
                sentence = "is too full or empty to hold its full power, which limits an opf here but not runopp."
                self._draft.note("default_limit", storage.id, sentence)
        elif capacity:
            sentence = "its energy is not tracked, since it is not controllable or has no usable soc_percent."
            self._draft.note("left_out", storage.id, sentence)
        self._draft.add("storage", storage.place, row)

    def add_load(self, load: Record) -> None:
        power, identity = _power(load), self._wired(load)
        by_impedance, by_current = (_share(load, kind, power) for kind in "zi")
        if not load.flag("controllable", False):
            if self._draft.by_phase and (by_impedance or by_current):
                self._draft.note("converted", load.id, "follows the voltage as the file says, which runpp_3ph ignores.")
            add_load(self._draft, load.place, identity, power, by_impedance, by_current)
            return
        if by_impedance or by_current:
            self._draft.note("approximated", load.id, "is controllable, and draws constant power, as in runopp.")
        add_load(self._draft, load.place, identity, power)
        limits, cost = self._limits(load, power), self._costs.take(load.id)
        if not self._make_sheddable(self._draft.rows["loads"][-1], limits, cost):
            # Storage idles in a load flow, so the pair matches both runpp and runopp.
            flexible = _fed_in(limits, power) | {"id": f"{load.id}_flex", "cost": _measured_from(cost, -power) or None}
            self._draft.add("storage", load.place, identity | flexible)
            sentence = "is controllable, and became a fixed load and a storage unit that feeds in its reduction."
            self._draft.note("converted", load.id, f"{sentence} That unit's id ends in _flex.")

    def _make_sheddable(self, row: Row, limits: Row, cost: Row) -> bool:
        """Exact only for a load that can just be reduced, has no Q, and has one price."""
        source = next((source for source in self._draft.rows["sources"] if source["in_service"]), None)
        only_falls = 0 <= limits["p_min_mw"] <= limits["p_max_mw"] == row["p_mw"]
        no_q = row["q_mvar"] == limits["q_min_mvar"] == limits["q_max_mvar"] == 0
        if source is None or not (row["in_service"] and only_falls and no_q and set(cost) <= {"per_mwh", "per_h"}):
            return False
        price = cost.get("per_mwh", 0.0)
        row |= {"p_min_mw": limits["p_min_mw"], "shed_cost_per_mwh": price}
        source["cost_per_h"] += cost.get("per_h", 0.0) - price * row["p_mw"]  # What it costs when served in full.
        return True

    def _limits(self, device: Record, power: complex, moves_p: bool = True) -> Row:
        """In the device's own direction. runopp does not scale limits, and takes a missing one as none at all."""
        p_min, p_max, q_min, q_max = given = [device.limit(field) for field in LIMITS]
        if not moves_p:
            p_min = p_max = power.real
        if moves_p and None in given:
            sentence = "is controllable but lacks a limit. On that side it stays between 0 and its set-point."
            self._draft.note("default_limit", device.id, sentence)
        if device.flag("reactive_capability_curve", False):
            self._draft.note("approximated", device.id, "min_q_mvar and max_q_mvar stand in for its capability curve.")
        (p_min, p_max), (q_min, q_max) = _range(p_min, p_max, power.real), _range(q_min, q_max, power.imag)
        return {"p_min_mw": p_min, "p_max_mw": p_max, "q_min_mvar": q_min, "q_max_mvar": q_max}

    def add_motor(self, motor: Record) -> None:
        p = (
            motor.number("pn_mech_mw")
            * motor.number("loading_percent", 100)
            / motor.positive("efficiency_percent", 100)
        )
        cos_phi = motor.positive("cos_phi")
        if cos_phi > 1:
            raise motor.error(f"cos_phi is {cos_phi:g}. Give one of at most 1.")
        p *= motor.number("scaling", 1)
        add_load(self._draft, motor.place, self._connect(motor), complex(p, abs(p) * math.tan(math.acos(cos_phi))))

    def add_asymmetric(self, device: Record) -> None:
        scaling = device.number("scaling", 1)
        powers = [scaling * complex(device.number(f"p_{at}_mw", 0), device.number(f"q_{at}_mvar", 0)) for at in "abc"]
        for row, power in by_phase(self._draft, self._connect(device), powers, self._is_delta(device)):
            if device.id.startswith("asymmetric_load"):
                add_load(self._draft, device.place, row, power)
            else:
                self._draft.add("generators", device.place, row | pinned(power))

    def add_ward(self, ward: Record) -> None:
        constant, by_impedance = (complex(ward.number(f"p{kind}_mw"), ward.number(f"q{kind}_mvar")) for kind in "sz")
        add_load(self._draft, ward.place, self._connect(ward), constant + by_impedance, by_impedance)

    def add_shunt(self, shunt: Record) -> None:
        row = self._connect(shunt)
        level = self._draft.level(row["bus"])
        power = self._characteristics.shunt_power(shunt) * (level / shunt.positive("vn_kv", level)) ** 2
        self._draft.add("shunts", shunt.place, row | {"p_mw": power.real, "q_mvar": power.imag})


def _power(device: Record) -> complex:
    return complex(device.number("p_mw"), device.number("q_mvar", 0)) * device.number("scaling", 1)


def _share(load: Record, kind: str, power: complex) -> complex:
    """Version 2 has one percentage for both P and Q."""
    both = load.number(f"const_{kind}_percent", 0)
    of_p, of_q = (load.number(f"const_{kind}_{part}_percent", both) / 100 for part in "pq")
    return complex(power.real * of_p, power.imag * of_q)


def _range(lowest: float | None, highest: float | None, set_point: float) -> tuple[float, float]:
    known = [0.0, set_point, *(limit for limit in (lowest, highest) if limit is not None)]
    return min(known) if lowest is None else lowest, max(known) if highest is None else highest


def _fed_in(drawn: Row, beside: complex) -> Row:
    """Limits on power drawn, as limits on what is fed in next to a load that draws `beside`."""
    return {
        "p_min_mw": beside.real - drawn["p_max_mw"],
        "p_max_mw": beside.real - drawn["p_min_mw"],
        "q_min_mvar": beside.imag - drawn["q_max_mvar"],
        "q_max_mvar": beside.imag - drawn["q_min_mvar"],
    }


def _measured_from(cost: Row, origin: complex) -> Row:
    """The same cost, for a power that is counted from `origin`."""
    moved = {"per_h": 0.0} | cost
    for linear, square, at in (("per_mwh", "per_mw2h", origin.real), ("per_mvarh", "per_mvar2h", origin.imag)):
        slope, curvature = cost.get(linear, 0.0), cost.get(square, 0.0)
        moved["per_h"] += slope * at + curvature * at**2
        moved[linear] = slope + 2 * curvature * at
    if "points" in cost:
        moved["points"] = [[power - origin.real, value] for power, value in cost["points"]]
    return {term: value for term, value in moved.items() if value}
