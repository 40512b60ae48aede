"""Sources, loads, generators, PV systems and storage."""

import cmath
import math

import numpy as np

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.opendss.buses import DEAD_VOLTS, Buses, is_opened, source_kv_to_star
from radial_opf.formats.opendss.circuit import ROOT_3, Circuit, Part, tidy
from radial_opf.formats.opendss.passives import add_pieces
from radial_opf.formats.opendss.wiring import Leg, device_legs, star_point, wirings
from radial_opf.network.phases.terminals import legs
from radial_opf.network.schema import GROUND, PHASES

IMPEDANCE = {"p_impedance_share": 1.0, "q_impedance_share": 1.0}
CONSTANT_POWER, CONSTANT_IMPEDANCE, MOTOR, EXPONENTIAL, CONSTANT_CURRENT, FIXED_Q, FIXED_REACTANCE, ZIP = range(1, 9)
ZIP_P, ZIP_Q, ZIP_CUTOFF = slice(0, 3), slice(3, 6), slice(6, 7)
HOLDS_VOLTAGE = 3
SOLVED_DIGITS = 8
SAME_POWER = 1e-6
_TURN = cmath.rect(1, 2 * math.pi / 3)


def add_source(part: Part, circuit: Circuit, buses: Buses, draft: Draft) -> None:
    values, (start, end) = part.values, part.terminals
    in_service = part.enabled and not is_opened(start, part.phases)
    if in_service and not math.isclose(values["frequency"], circuit.frequency_hz):
        cure = f"Put 'Set DefaultBaseFrequency={circuit.frequency_hz:g}' before 'New Circuit', or mend its frequency."
        draft.refuse(part.id, f"at {values['frequency']:g} Hz, it feeds nothing at {circuit.frequency_hz:g} Hz. {cure}")
    elif len(set(end.nodes)) > 1 or (end.bus != start.bus and any(end.nodes)):
        draft.refuse(part.id, "a source in series is not modelled. Connect bus2 to ground, or to one node of bus1.")
    elif part.phases > 1 and (part.phases > len(PHASES) or values["sequence"] == "zero"):
        draft.refuse(part.id, "a source takes up to three evenly spaced phases. Make it single-phase sources.")
    order = [0, *range(part.phases - 1, 0, -1)] if values["sequence"] == "negative" else list(range(part.phases))
    impedance = np.linalg.inv(part.admittance[np.ix_(order, order)])
    row = {
        "id": part.id,
        "bus": buses.behind_switch(part, 0) if in_service else start.bus,
        "in_service": in_service,
        "v_pu": tidy(values["pu"] * source_kv_to_star(part) * ROOT_3 / draft.level(start.bus)),
        "angle_deg": values["angle"],
        "conductors": [start.nodes[at] for at in order],
        **star_point(end.nodes[0], buses.nodes[start.bus]),
    }
    for suffix, ohms in _sequence_impedances(impedance[0].tolist()).items():
        noise = 1e-12 * abs(ohms)
        for name, value in (("r", ohms.real), ("x", ohms.imag)):
            row[f"{name}{suffix}_ohm"] = tidy(value, 10) if abs(value) > noise else 0.0
    draft.add("sources", part.id, row)


def _sequence_impedances(first_row: list[complex]) -> dict[str, complex]:
    own, *mutual = first_row
    if not mutual:
        return {"": own}
    ahead, behind = mutual[0], mutual[-1]
    positive, negative = own + ahead * _TURN**2 + behind * _TURN, own + ahead * _TURN + behind * _TURN**2
    return {"": positive, "0": own + ahead + behind} | ({} if cmath.isclose(positive, negative) else {"2": negative})


def add_load(part: Part, circuit: Circuit, buses: Buses, draft: Draft) -> None:
    """Its admittance is its power at rated voltage, after allocation, multipliers and growth."""
    values, leg_kv = part.values, _leg_kv(part)
    far_end = 1 if values["conn"] == "delta" else part.phases
    mva = -part.admittance[0, far_end].conjugate() * leg_kv**2 * part.phases
    if values["model"] in (FIXED_Q, FIXED_REACTANCE):  # These keep their kvar whatever the multiplier.
        mva = complex(mva.real, values["kvar"] / 1e3)
    elif values["model"] == ZIP and not circuit.loads_are_impedances:  # Its shares need not add up to one.
        mva = complex(mva.real * sum(values["zipv"][ZIP_P]), mva.imag * sum(values["zipv"][ZIP_Q]))
    law = {"rated_kv": tidy(leg_kv), **(IMPEDANCE if circuit.loads_are_impedances else _load_law(part))}
    rows = _device_rows(part, {"p_mw": mva.real, "q_mvar": mva.imag}, {"voltage_dependence": law}, buses)
    add_pieces("loads", part, [_on_the_solved_side(row, circuit) for row in rows], draft)


def _on_the_solved_side(row: Row, circuit: Circuit) -> Row:
    """Near a jump of its law a load has a solution on each side, and the engine's history has picked one."""
    law = row["voltage_dependence"]
    if "q_outside" not in law or not (volts := circuit.voltages(row["bus"])):
        return row
    pairs = legs(row["conductors"], row.get("connection"), row.get("star_conductor", GROUND))
    across = [abs(volts.get(start, 0) - volts.get(end, 0)) / 1e3 / law["rated_kv"] for start, end in pairs]
    return row | {"voltage_dependence": law | {"start_pu": [round(v, SOLVED_DIGITS) for v in across]}}


def _load_law(part: Part) -> Row:
    values, model = part.values, part.values["model"]
    if model == CONSTANT_IMPEDANCE:
        return dict(IMPEDANCE)
    law = {"v_min_pu": values["vminpu"], "v_max_pu": values["vmaxpu"]}
    if model in (FIXED_Q, FIXED_REACTANCE):
        return law | {"q_outside": "rated_impedance", "q_impedance_share": float(model == FIXED_REACTANCE)}
    law["v_low_pu"] = values["vlowpu"]
    as_constant_power = {"p_outside": "rated_power", "q_outside": "rated_power"}
    if model == MOTOR:
        return law | as_constant_power | {"q_impedance_share": 1.0}
    if model == EXPONENTIAL:
        return law | as_constant_power | {"p_exponent": values["cvrwatts"], "q_exponent": values["cvrvars"]}
    if model == CONSTANT_CURRENT:
        return law | {"p_current_share": 1.0, "q_current_share": 1.0}
    if model == ZIP:
        for power, shares in (("p", values["zipv"][ZIP_P]), ("q", values["zipv"][ZIP_Q])):
            for kind, share in zip(("impedance", "current"), shares, strict=False):
                law[f"{power}_{kind}_share"] = tidy(share / (sum(shares) or 1))
        if (cutoff := sum(values["zipv"][ZIP_CUTOFF])) > 0:
            law["v_cutoff_pu"] = cutoff
    return law


def add_generator(part: Part, circuit: Circuit, buses: Buses, draft: Draft) -> None:
    """It may give less than the script has it give. Only an inverter, or a unit that holds a voltage, may change Q."""
    values, mva = part.values, _present_kva(part, circuit) / 1e3
    powers = {"p_min_mw": min(mva.real, 0), "p_max_mw": mva.real}
    if part.kind == "pvsystem":
        powers |= _inverter(part, mva)
    elif values["model"] == HOLDS_VOLTAGE:
        draft.note(
            "voltage_control", part.id, "does not hold its voltage here. It runs at the kvar that OpenDSS found."
        )
        powers |= _reactive_range(values["minkvar"], values["maxkvar"], mva)
    elif mva.imag:
        powers |= {"q_min_mvar": mva.imag, "q_max_mvar": mva.imag}
    _add_device("generators", part, powers, _feeding_law(part), buses, draft)


def add_storage(part: Part, circuit: Circuit, buses: Buses, draft: Draft) -> None:
    values, mva = part.values, _present_kva(part, circuit) / 1e3
    most_mw, capacity, energy = max(values["kwrated"] / 1e3, abs(mva.real)), values["kwhrated"], values["kwhstored"]
    amounts = {"p_min_mw": -most_mw, "p_max_mw": most_mw, "p_mw": mva.real, **_inverter(part, mva)}
    if capacity > 0:
        energy = min(max(energy, 0), capacity)
        reserve = min(capacity * values["%reserve"] / 100, energy)
        amounts |= {"capacity_mwh": capacity / 1e3, "energy_mwh": energy / 1e3, "min_energy_mwh": reserve / 1e3}
    shares = {"charge_efficiency": values["%effcharge"] / 100, "discharge_efficiency": values["%effdischarge"] / 100}
    _add_device("storage", part, amounts, shares | _feeding_law(part), buses, draft)


def _inverter(part: Part, mva: complex) -> dict[str, float]:
    values = part.values
    circle = {"s_max_mva": max(values["kva"] / 1e3, abs(mva))}
    return circle | _reactive_range(-values["kvarmaxabs"], values["kvarmax"], mva)


def _reactive_range(lowest_kvar: float, highest_kvar: float, mva: complex) -> dict[str, float]:
    ends = {"q_min_mvar": min(lowest_kvar / 1e3, mva.imag), "q_max_mvar": max(highest_kvar / 1e3, mva.imag)}
    return ends | ({"q_mvar": mva.imag} if mva.imag or not lowest_kvar <= 0 <= highest_kvar else {})


def _feeding_law(part: Part) -> Row:
    values = part.values
    if values["model"] == CONSTANT_IMPEDANCE:
        return {"voltage_dependence": {"rated_kv": tidy(_leg_kv(part)), **IMPEDANCE}}
    if part.kind == "generator" and values["model"] != CONSTANT_POWER:
        return {}
    band = {"v_min_pu": values["vminpu"], "v_max_pu": values["vmaxpu"]}
    return {"voltage_dependence": {"rated_kv": tidy(_leg_kv(part)), **band}}


def _present_kva(part: Part, circuit: Circuit) -> complex:
    """What it feeds within its voltage range. The solution has multipliers, dispatch and inverter controls in it."""
    stated, terminal = complex(part.values["kw"], part.values["kvar"]), part.terminals[0]
    volts = circuit.voltages(terminal.bus)
    across = np.array([abs(volts.get(start, 0) - volts.get(end, 0)) for start, end in _legs(part)])
    if part.solved_kva is None or any(terminal.is_open) or across.min() < DEAD_VOLTS:
        return stated
    law, per_unit = _feeding_law(part).get("voltage_dependence", {}), across / 1e3 / _leg_kv(part)
    nearest = 1 if "p_impedance_share" in law else per_unit.clip(law.get("v_min_pu", 0), law.get("v_max_pu", math.inf))
    solved = complex(*part.solved_kva) / float(np.mean((per_unit / nearest) ** 2))
    noise = SAME_POWER * max(abs(solved), part.values["kva"])
    p, q = (
        said if abs(found - said) <= noise else tidy(found, SOLVED_DIGITS) * (abs(found) > noise)
        for said, found in ((stated.real, solved.real), (stated.imag, solved.imag))
    )
    return complex(p, q)


def _legs(part: Part) -> list[Leg]:
    return device_legs(part.terminals[0].nodes, part.phases, part.values["conn"])


def _leg_kv(part: Part) -> float:
    return part.values["kv"] / (ROOT_3 if part.values["conn"] == "wye" and part.phases in (2, 3) else 1)


def _add_device(list_name: str, part: Part, amounts: dict[str, float], rest: Row, buses: Buses, draft: Draft) -> None:
    add_pieces(list_name, part, _device_rows(part, amounts, rest, buses), draft)


def _device_rows(part: Part, amounts: dict[str, float], rest: Row, buses: Buses) -> list[Row]:
    """`amounts` are shared out among its pieces."""
    terminal = part.terminals[0]
    in_service = part.enabled and not is_opened(terminal, part.phases)
    opened = {node for node, flag in zip(terminal.nodes, terminal.is_open, strict=True) if flag and in_service}
    closed = [(GROUND, GROUND) if opened & set(leg) else leg for leg in _legs(part)]
    return [
        {"bus": terminal.bus, "in_service": in_service, **wiring, **rest}
        | {name: tidy(amount * share) for name, amount in amounts.items()}
        for wiring, share in wirings(closed, buses.nodes[terminal.bus])
    ]
