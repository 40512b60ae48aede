"""What only an unbalanced network has: each bus's worst phase, the unbalance and the neutral currents."""

from collections.abc import Iterator, Sequence

from radial_opf.network.schema import NEUTRAL, PHASES
from radial_opf.report.drawing.axes import BELOW, LEFT, RIGHT, TOP, frame, linear
from radial_opf.report.drawing.bars import Bar, bar_chart
from radial_opf.report.drawing.layout import Trees
from radial_opf.report.drawing.palette import PALE, PINK
from radial_opf.report.drawing.svg import Figure, Key, dots, picture, strokes
from radial_opf.report.drawing.tree import Mark
from radial_opf.report.finished import Finished
from radial_opf.report.sections.blocks import MOST_ROWS, Listing, Section, first_of
from radial_opf.report.sections.painting import voltage_margin
from radial_opf.report.sections.voltage_profile import DOTTED_UP_TO, limit_line, marks_on_chart
from radial_opf.report.words.phases import currents, dead_phases, phase_voltages, sharing_a_neutral, worst_phase
from radial_opf.report.words.phrases import NOTHING, Data, fixed, shortened
from radial_opf.report.words.verdict import NO_CURRENT_A

UNBALANCE_HEIGHT = 220
LEAST_UNBALANCE_PERCENT = 0.1  # The axis reaches this far at least, so that rounding is not drawn as a slope.


def phase_sections(
    finished: Finished, trees: Trees, state: Data, marks: Sequence[Mark], at: str, unsafe: bool
) -> Iterator[Section]:
    note = "The worst phase is the one nearest to a limit. The buses with the least margin come first."
    yield Section(f"Worst phase of each bus{at}", note, [_worst_phases(finished, state)], unsafe)
    if any(row["unbalance_percent"] is not None for row in state["buses"]):
        note = "The negative sequence over the positive, at each bus with three live phases."
        yield Section(f"Voltage unbalance{at}", note, [_unbalance(trees, state, marks)], unsafe)
    returning = [row for row in sharing_a_neutral(state) if row["i_neutral_a"] >= NO_CURRENT_A]
    if returning:
        returning.sort(key=lambda row: -row["i_neutral_a"])
        bars = [_neutral_bar(finished, row) for row in returning[:MOST_ROWS]]
        keys = [Key("neutral current", PINK), Key("highest phase current", PALE)]
        note = "The sum of the phase currents, which neutral and ground return. Single-phase branches are left out."
        chart = Figure(bar_chart(bars, "Current, A"), {"": keys})
        yield Section(f"Neutral current{at}", note + first_of(len(returning), "highest"), [chart], unsafe)


def _worst_phases(finished: Finished, state: Data) -> Listing:
    live = sorted((row for row in state["buses"] if row["v_pu"] is not None), key=voltage_margin)
    with_neutrals = any(_neutral_v(bus) is not None for bus in live[:MOST_ROWS])
    rows = []
    for bus in live[:MOST_ROWS]:
        cells = {phase: fixed(pu, 4) for phase, pu in phase_voltages(bus).items()}
        cells |= dict.fromkeys(dead_phases(bus), "dead")
        side = "low" if bus["margin_low_pu"] < bus["margin_high_pu"] else "high"
        rows.append(
            [
                finished.label("buses", bus["id"]),
                f"{worst_phase(bus)}, {side}",
                fixed(voltage_margin(bus), 4),
                *(cells.get(phase, NOTHING) for phase in PHASES),
                fixed(bus["unbalance_percent"], 2),
                *[fixed(_neutral_v(bus), 1)] * with_neutrals,
            ]
        )
    header = ["Bus", "Worst phase", "Margin, pu", *(f"Phase {phase}, pu" for phase in PHASES), "Unbalance, %"]
    return Listing([*header, *["Neutral to ground, V"] * with_neutrals], rows, len(live), 2)


def _neutral_v(bus: Data) -> float | None:
    kv = next((row["v_kv"] for row in bus["conductors"] if row["conductor"] == NEUTRAL), None)
    return None if kv is None else 1000 * kv


def _unbalance(trees: Trees, state: Data, marks: Sequence[Mark]) -> Figure:
    buses, km = trees.topology.network.buses, trees.distance_km.tolist()
    percent = {bus: row["unbalance_percent"] for bus, row in enumerate(state["buses"])}
    percent = {bus: value for bus, value in percent.items() if value is not None}
    room = {
        bus: most - value for bus, value in percent.items() if (most := buses[bus].max_unbalance_percent) is not None
    }
    tightest = [buses[min(room, key=room.__getitem__)]] if room else []
    limits = {bus.max_unbalance_percent: bus.id for bus in tightest if bus.max_unbalance_percent is not None}
    x = linear([0, *km], LEFT, RIGHT, 0.02)
    y = linear([0, LEAST_UNBALANCE_PERCENT, *percent.values(), *limits], UNBALANCE_HEIGHT - BELOW, TOP, 0.1)
    at = {bus: (x(km[trees.topology.node_of_bus[bus]]), y(value)) for bus, value in percent.items()}
    parts = frame(x, y, "Distance from the source, km", "Unbalance, %")
    parts += [limit_line(x, y, limit, f"maximum {limit:g} % at {shortened(bus, 40)}") for limit, bus in limits.items()]
    joined = trees.topology.conductor_buses[trees.topology.conductor_live].tolist()
    few = len(at) <= DOTTED_UP_TO
    parts.append(strokes([[at[a], at[b]] for a, b in joined if a in at and b in at], PINK, 1.8 if few else 1))
    parts.append(dots(at.values(), PINK, 3 if few else 1))
    index = trees.topology.bus_index
    parts += marks_on_chart([(at[index[m.id]], m) for m in marks if m.limit == "max_unbalance_percent"], few)
    return Figure(picture("Voltage unbalance against distance from the source", UNBALANCE_HEIGHT, parts))


def _neutral_bar(finished: Finished, branch: Data) -> Bar:
    amperes, neutral = currents(branch), branch["i_neutral_a"]
    phases = " / ".join(fixed(amperes.get(phase), 1) for phase in PHASES)
    wire = f", {fixed(amperes[NEUTRAL], 1)} in the wire" if NEUTRAL in amperes else ""
    highest = max(amperes.get(phase, 0) for phase in PHASES)
    note = f"{fixed(neutral, 1)} A{wire}; phases {phases} A"
    return Bar(finished.label("branches", branch["id"]), [(neutral, PINK)], (0, highest), note)
