"""Sources, loads, generators and shunts."""

import math

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.equivalents import branches, devices
from radial_opf.formats.records import Record

CONSTANT_POWER, CONSTANT_IMPEDANCE, CONSTANT_CURRENT = range(3)
DEFAULT_SK_VA = 1e10
DEFAULT_RX_RATIO = 0.1
IDEAL_SK_VA = 1e15  # From here on, even 1,000 MW drop less than 1e-6 pu.


def _connect(draft: Draft, appliance: Record) -> Row:
    return appliance.row(bus=appliance.bus("node", draft), in_service=appliance.flag("status", True))


def add_source(draft: Draft, source: Record) -> None:
    """power-grid-model holds the voltage behind the grid's impedance, so the source moves to a bus of its own."""
    row = _connect(draft, source)
    row |= {"v_pu": source.number("u_ref"), "angle_deg": math.degrees(source.number("u_ref_angle", 0))}
    sk = source.values.get("sk")
    if not (isinstance(sk, int | float) and sk >= IDEAL_SK_VA):
        sk = sk if isinstance(sk, int | float) and sk > 0 else source.positive("sk", DEFAULT_SK_VA)
        direction = complex(source.number("rx_ratio", DEFAULT_RX_RATIO), 1)
        ohm = direction / abs(direction) * 1e6 * draft.level(row["bus"]) ** 2 / sk
        ends = draft.add_inner_bus(f"{source.id}_bus", source.place, row["bus"]), row["bus"]
        branches.add_series(draft, source.place, {"id": f"{source.id}_impedance"}, ends, ohm)
        row["bus"] = ends[0]
        sentence = "its short-circuit impedance became a line, whose id ends in _impedance and whose losses count."
        draft.note("converted", source.id, sentence)
    draft.add("sources", source.place, row)


def add_shunt(draft: Draft, shunt: Record) -> None:
    row = _connect(draft, shunt)
    siemens = complex(shunt.number("g1"), shunt.number("b1"))
    drawn = draft.level(row["bus"]) ** 2 * siemens.conjugate()
    draft.add("shunts", shunt.place, row | {"p_mw": drawn.real, "q_mvar": drawn.imag})


def add_load(draft: Draft, load: Record) -> None:
    _add_drawing(draft, load, _power(draft, load))


def add_generator(draft: Draft, generator: Record) -> None:
    power = _power(draft, generator)
    if generator.integer("type", CONSTANT_POWER) == CONSTANT_POWER:
        draft.add("generators", generator.place, _connect(draft, generator) | devices.pinned(power))
    else:
        draft.note("converted", generator.id, "its power follows the voltage, so it became a negative load.")
        _add_drawing(draft, generator, -power)


def _add_drawing(draft: Draft, appliance: Record, power: complex) -> None:
    kind = appliance.integer("type", CONSTANT_POWER)
    if kind not in (CONSTANT_POWER, CONSTANT_IMPEDANCE, CONSTANT_CURRENT):
        raise appliance.error(f"type is {kind}. Use 0 (power), 1 (impedance) or 2 (current).")
    by_impedance, by_current = power * (kind == CONSTANT_IMPEDANCE), power * (kind == CONSTANT_CURRENT)
    devices.add_load(draft, appliance.place, _connect(draft, appliance), power, by_impedance, by_current)


def _power(draft: Draft, appliance: Record) -> complex:
    totals = []
    for field in ("p_specified", "q_specified"):
        given = appliance.values.get(field)
        phases = given if isinstance(given, list) and len(given) == 3 else [given]
        totals.append(sum(Record(appliance.id, appliance.place, {field: phase}).number(field) for phase in phases))
    if appliance.id.startswith("asym"):
        draft.note("approximated", appliance.id, "its phases were summed, as in a symmetric calculation.")
    return complex(*totals) / 1e6
