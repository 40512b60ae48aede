"""Which conductors each element touches, with the schema's defaults filled in."""

from collections.abc import Sequence
from typing import NamedTuple

from radial_opf.network.schema import PHASES, Connection, Line, Load, Side, Transformer, Winding

PLAIN_WINDING = Winding()


class Port(NamedTuple):
    """One side of a transformer."""

    side: Side
    bus: str
    vn_kv: float
    winding: Winding

    @property
    def conductors(self) -> Sequence[int]:
        return self.winding.conductors or PHASES

    @property
    def coils(self) -> int:
        return count_legs(self.conductors, self.winding.connection)


def ports(unit: Transformer) -> list[Port]:
    found = [
        Port("hv", unit.hv_bus, unit.vn_hv_kv, unit.hv_winding or PLAIN_WINDING),
        Port("lv", unit.lv_bus, unit.vn_lv_kv, unit.lv_winding or PLAIN_WINDING),
    ]
    if (third := unit.tertiary_winding) is not None:
        found.append(Port("tertiary", third.bus, third.vn_kv, third))
    return found


def by_windings(unit: Transformer) -> bool:
    """Whether its coils are wired as its windings say, rather than by a stated or assumed vector group."""
    return unit.vector_group is None and (
        unit.tertiary_winding is not None
        or any(winding and (winding.conductors or winding.connection) for winding in (unit.hv_winding, unit.lv_winding))
    )


def group_letters(unit: Transformer) -> tuple[str, str]:
    """The two windings of its vector group, in lower case. Only a delta on one side shifts by an odd hour."""
    group = (unit.vector_group or ("Dyn" if round(unit.shift_deg / 30) % 2 else "YNyn")).rstrip("0123456789")
    split = 2 if group[1] == "N" else 1
    return group[:split].lower(), group[split:]


def count_legs(conductors: Sequence[int], connection: Connection | None) -> int:
    return 1 if connection == "delta" and len(conductors) == 2 else len(conductors)


def legs(conductors: Sequence[int], connection: Connection | None, star: int) -> list[tuple[int, int]]:
    """The two ends of each leg of a device, or of each coil of a winding."""
    if connection != "delta":
        return [(conductor, star) for conductor in conductors]
    following = [*conductors[1:], conductors[0]]
    return list(zip(conductors, following, strict=True))[: count_legs(conductors, connection)]


def line_conductors(line: Line) -> tuple[Sequence[int], Sequence[int]]:
    """At its from end and at its to end."""
    start = line.conductors or (range(1, len(line.r_matrix_ohm_per_km) + 1) if line.r_matrix_ohm_per_km else PHASES)
    return start, line.to_conductors or start


def needs_no_voltage(row: object) -> bool:
    """A load in service that is an impedance at low voltage. On a dead conductor it still ties its ends together."""
    if not isinstance(row, Load) or not row.in_service or (law := row.voltage_dependence) is None:
        return False
    return bool(law.v_min_pu or law.v_low_pu) or law.p_impedance_share == law.q_impedance_share == 1
