"""The columns that only `runpp_3ph` reads: zero sequences, vector groups, and the grid's impedance."""

import re
from dataclasses import replace

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.equivalents.branches import TwoWindings, ZeroSequence, with_real_part
from radial_opf.formats.equivalents.phases import sequence_ohms
from radial_opf.formats.records import Record

VOLTAGE_FACTOR = 1.1  # IEC 60909's c, which runpp_3ph puts on the grid's impedance.
STIFF = 1e-4  # runpp_3ph holds the positive sequence at the bus. This share of the grid's impedance stands for none.
_GROUP = re.compile(r"(d|[yz]n?)(d|[yz]n?)[0-9]*(?:(d|[yz]n?)[0-9]*)?")
_AS_IN_RUNPP_3PH = (("d", "yn"), ("yn", "yn"))


def line_fields(line: Record, parallel: float) -> Row:
    """One that is left out is reported when the network is checked."""
    given = {
        field: line.optional(field) for field in ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km")
    }
    if not (given["r0_ohm_per_km"] or given["x0_ohm_per_km"]):
        return {}
    given["g0_us_per_km"] = given["g0_us_per_km"] or 0.0
    return {
        field: value / parallel if "ohm" in field else value * parallel
        for field, value in given.items()
        if value is not None
    }


def grid_fields(grid: Record, vn_kv: float, draft: Draft) -> Row:
    if not (sk_mva := grid.limit("s_sc_max_mva")):
        draft.note("approximated", grid.id, "has no s_sc_max_mva, so its three voltages are held whatever it feeds.")
        return {}
    direction = complex(grid.number("rx_max", 0.1), 1)
    ohm = direction / abs(direction) * VOLTAGE_FACTOR * vn_kv**2 / sk_mva
    if None in (grid.optional(field) for field in ("rx_max", "x0x_max", "r0x0_max")):
        draft.note("approximated", grid.id, "lacks rx_max, x0x_max or r0x0_max. They default to 0.1, 1 and rx_max.")
    zero = ohm.imag * grid.positive("x0x_max", 1) * complex(grid.number("r0x0_max", direction.real), 1)
    return sequence_ohms("", STIFF * ohm) | sequence_ohms("2", ohm) | sequence_ohms("0", zero)


def winding_groups(trafo: Record, count: int) -> list[str | None]:
    """Each winding's letters in lower case, or None where the file has no vector group."""
    text = trafo.text("vector_group")
    if not text or text.lower() in ("nan", "none"):
        return [None] * count
    found = _GROUP.fullmatch(text.strip().lower())
    groups: list[str | None] = [letters for letters in found.groups() if letters] if found else []
    if len(groups) != count:
        raise trafo.error(f"vector_group is {text!r:.30}. Give one such as {'Dyn' if count == 2 else 'YNynd'}.")
    return groups


def with_sequences(unit: TwoWindings, trafo: Record, draft: Draft) -> TwoWindings:
    high, low = groups = winding_groups(trafo, 2)
    if high is not None and tuple(groups) not in _AS_IN_RUNPP_3PH:
        sentence = "its vector group is modelled from its windings. runpp_3ph refuses it, or takes it more roughly."
        draft.note("converted", trafo.id, sentence)
    ohm = complex(trafo.number("rn_ohm", 0), trafo.number("xn_ohm", 0))
    on_first = (high or "").endswith("n")
    first = replace(unit.first, group=high, ground_ohm=ohm * on_first)
    second = replace(unit.second, group=low, ground_ohm=ohm * (not on_first))
    # As in pandapower, a 0 stands for the positive sequence's value.
    vk, vkr = (trafo.number(f"{part}0_percent", 0) or trafo.number(f"{part}_percent") for part in ("vk", "vkr"))
    direction = complex(trafo.number("mag0_rx", 0), 1)
    core = direction / abs(direction) * abs(vk) / 100 * trafo.number("mag0_percent", 0) / 100
    zero = ZeroSequence(with_real_part(vk, vkr) / 100, trafo.optional("si0_hv_partial"), core or None)
    return replace(unit, first=first, second=second, zero_sequence=zero)
