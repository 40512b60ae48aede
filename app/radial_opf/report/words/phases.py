"""Read a result's rows by conductor, and name conductors. A balanced network's rows have none."""

from collections.abc import Collection, Iterable, Sequence

from radial_opf.network.schema import GROUND, NEUTRAL, PHASES
from radial_opf.report.words.phrases import Data, some

SPLIT_PHASE = "split-phase services"
OPPOSED_DEG = 165  # Two phases of three are 120 degrees apart, and the halves of a centre-tapped winding 180.


def is_by_phase(states: Sequence[Data]) -> bool:
    return any("conductors" in row for state in states for row in state["buses"][:1])


def phase_voltages(bus: Data) -> dict[int, float]:
    """Those of its live phases, in pu."""
    return {row["conductor"]: row["v_pu"] for row in bus.get("conductors", ()) if row["v_pu"] is not None}


def dead_phases(bus: Data) -> list[int]:
    return [row["conductor"] for row in bus.get("conductors", ()) if row["conductor"] in PHASES and row["v_pu"] is None]


def voltages(bus: Data) -> list[float]:
    """Each that its band holds for, on either model."""
    return list(phase_voltages(bus).values()) or ([] if bus["v_pu"] is None else [bus["v_pu"]])


def is_split_phase(bus: Data) -> bool:
    """Its conductors are numbered 1 and 2 whichever phase feeds them, so they must not count among those phases."""
    angles = [row["angle_deg"] for row in bus["conductors"] if row["v_pu"] is not None]
    return len(angles) == 2 and OPPOSED_DEG < abs(angles[0] - angles[1]) < 360 - OPPOSED_DEG


def voltages_by_phase(buses: Iterable[Data]) -> dict[str, list[float]]:
    """Under each live phase's name, and then `SPLIT_PHASE`."""
    found: dict[str, list[float]] = {name: [] for name in (*map(conductor_name, PHASES), SPLIT_PHASE)}
    for bus in buses:
        split = is_split_phase(bus)
        for phase, pu in phase_voltages(bus).items():
            found[SPLIT_PHASE if split else conductor_name(phase)].append(pu)
    return {name: own for name, own in found.items() if own}


def band(bus: Data) -> dict[str, float]:
    """A live bus's limits, by the field of the margin to each."""
    found = voltages(bus)
    return {
        "margin_low_pu": round(min(found) - bus["margin_low_pu"], 6),
        "margin_high_pu": round(max(found) + bus["margin_high_pu"], 6),
    }


def phase_nearest(bus: Data, pu: float) -> int | None:
    found = phase_voltages(bus)
    return min(found, key=lambda phase: abs(found[phase] - pu), default=None)


def worst_phase(bus: Data) -> int | None:
    """The one nearest to a limit, or furthest beyond it."""
    return phase_nearest(bus, bus["v_pu"])


def fullest_conductor(branch: Data) -> int | None:
    rated = [row for row in branch.get("conductors", ()) if row["loading_percent"] is not None]
    return max(rated, key=lambda row: row["loading_percent"])["conductor"] if rated else None


def currents(branch: Data) -> dict[int, float]:
    """By conductor at the `to` end, where the neutral current is taken."""
    return {row["conductor"]: row["i_to_a"] for row in branch.get("conductors", ()) if row["i_to_a"] is not None}


def sharing_a_neutral(state: Data) -> list[Data]:
    """The branches with several phases. A single phase returns all its current, which says nothing of balance."""
    return [row for row in state["branches"] if len(currents(row).keys() & PHASES) > 1]


def conductor_name(conductor: int) -> str:
    if conductor in PHASES:
        return f"phase {conductor}"
    return {NEUTRAL: "the neutral", GROUND: "its grounded end"}.get(conductor, f"conductor {conductor}")


def conductor_names(conductors: Collection[int]) -> str:
    phases = [str(phase) for phase in PHASES if phase in conductors]
    names = [conductor_name(other) for other in sorted(set(conductors) - set(PHASES))]
    if len(phases) == len(PHASES):
        names.insert(0, "all three phases")
    elif phases:
        names.insert(0, f"{'phase' if len(phases) == 1 else 'phases'} {some(phases)}")
    return some(names, most=len(names))


def on(*conductors: int | None) -> str:
    """Words to follow a limit or a figure, and none where it belongs to no conductor."""
    named = {conductor for conductor in conductors if conductor is not None}
    return f" on {conductor_names(named)}" if named else ""
