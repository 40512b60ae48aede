"""Warnings about what had to be assumed of an unbalanced network."""

from collections.abc import Iterator

from radial_opf.network.findings import Finding, finding, json_pointer, name_some
from radial_opf.network.phases.terminals import by_windings, group_letters, line_conductors
from radial_opf.network.schema import NEUTRAL, Line, Network, Transformer

CORE_TIMES_LEAKAGE = 10.0


def lacks_core_data(unit: Transformer) -> bool:
    """With no winding to balance it, a Yyn's zero sequence meets the core. `vk0_percent` is then all that it meets."""
    return not (by_windings(unit) or unit.rm0_percent or unit.xm0_percent) and group_letters(unit) == ("y", "yn")


def assumptions(network: Network) -> Iterator[Finding]:
    if network.model != "unbalanced":
        return
    levels = {bus.id: bus.vn_kv for bus in network.buses}
    for code, list_name, hits, sentence in (
        (
            "assumed_zero_sequence",
            "lines",
            [_lacks_zero_sequence(line) for line in network.lines],
            "have no zero-sequence impedance, so the positive sequence's was used. A real one is about three or four "
            "times as high, and moves single phases further. Add r0_ohm_per_km and x0_ohm_per_km.",
        ),
        (
            "assumed_zero_sequence",
            "transformers",
            [lacks_core_data(unit) and unit.vk0_percent is None for unit in network.transformers],
            f"are Yyn with no zero-sequence impedance, so {CORE_TIMES_LEAKAGE:g} times vk_percent was used, as for a "
            "three-limb core. Add vk0_percent.",
        ),
        (
            "assumed_vector_group",
            "transformers",
            [unit.vector_group is None and not by_windings(unit) for unit in network.transformers],
            "have no vector group, so Dyn was used where shift_deg is an odd multiple of 30, and YNyn elsewhere. "
            "Add vector_group.",
        ),
        (
            "voltage_mismatch",
            "lines",
            [abs(levels[line.from_bus] / levels[line.to_bus] - 1) > 1e-6 for line in network.lines],
            "join buses of different rated voltage. Each band was taken on its own bus's vn_kv: check them.",
        ),
    ):
        if any(hits):
            names = [row.id for row, hit in zip(getattr(network, list_name), hits, strict=True) if hit]
            detail = f"{list_name.capitalize()} {name_some(names)} {sentence}"
            yield finding(code, detail, json_pointer(list_name, hits.index(True)), names[0])


def _lacks_zero_sequence(line: Line) -> bool:
    if line.r_matrix_ohm_per_km is not None or None not in (line.r0_ohm_per_km, line.x0_ohm_per_km):
        return False
    return line.from_bus != line.to_bus and NEUTRAL not in line_conductors(line)[0]
