"""Each phase's voltage against distance from the source."""

import math
from collections.abc import Iterator, Sequence

from markupsafe import Markup

from radial_opf.network.phases.terminals import line_conductors, ports
from radial_opf.network.schema import PHASES, Line, Transformer
from radial_opf.report.drawing.layout import Trees
from radial_opf.report.drawing.palette import GREY, PHASE_COLOURS, SILVER
from radial_opf.report.drawing.svg import Figure, Key, Point, dots, letter, picture, strokes, tag
from radial_opf.report.drawing.tree import MOST_CALLOUTS, Mark
from radial_opf.report.sections.voltage_profile import DOTTED_UP_TO, HEIGHT, marks_on_chart, voltage_frame
from radial_opf.report.words.phases import SPLIT_PHASE, conductor_name, is_split_phase, phase_voltages
from radial_opf.report.words.phrases import VOLTAGE_LIMITS, Data

VOLTAGE_NOTE = "To the neutral, to ground where there is none, and to the next phase where nothing grounds the bus."
PHASE_KEYS = {
    name: Key(name, colour, "line")
    for name, colour in zip((*map(conductor_name, PHASES), SPLIT_PHASE), (*PHASE_COLOURS, SILVER), strict=True)
}
SERVICE, ACROSS = PHASE_KEYS[SPLIT_PHASE], Key("across a transformer", GREY, "dashed", 1)
BADGE_RADIUS = 6

Spot = tuple[str, int]
"""A bus's id and one of its phases."""


def phase_profile(trees: Trees, state: Data, marks: Sequence[Mark]) -> Figure:
    topology, km = trees.topology, trees.distance_km.tolist()
    x, y, parts, off_the_chart = voltage_frame(trees, state)
    at: dict[Spot, Point] = {}
    key_of: dict[Spot, Key] = {}
    for bus, node in zip(state["buses"], topology.node_of_bus.tolist(), strict=True):
        for phase, pu in phase_voltages(bus).items():
            at[bus["id"], phase] = x(km[node]), y(pu)
            key_of[bus["id"], phase] = SERVICE if is_split_phase(bus) else PHASE_KEYS[conductor_name(phase)]

    few = trees.forest.size <= DOTTED_UP_TO
    runs: dict[Key, list[list[Point]]] = {key: [] for key in (*PHASE_KEYS.values(), ACROSS)}
    for branch, live in zip(topology.conductors, topology.conductor_live.tolist(), strict=True):
        for start, end in _joined(branch) if live else ():
            # In a large feeder, the drops across its many service transformers would hide the phases.
            if start in at and end in at and (few or isinstance(branch, Line) or key_of[end] != SERVICE):
                runs[key_of[end] if isinstance(branch, Line) else ACROSS].append([at[start], at[end]])
    points = {key: [at[spot] for spot in at if key_of[spot] == key] for key in PHASE_KEYS.values()}
    parts.append(strokes(runs[ACROSS], ACROSS.colour, ACROSS.width, "2 2"))
    for key in reversed(points):
        parts += [strokes(runs[key], key.colour, 1.8 if few else 1), dots(points[key], key.colour, 2.5 if few else 0.6)]

    marked = [(at[mark.id, mark.conductor], mark) for mark in marks if mark.limit in VOLTAGE_LIMITS and mark.conductor]
    parts += [*_badges(points, [point for point, _ in marked[:MOST_CALLOUTS]]), *marks_on_chart(marked, few)]
    keys = [key for key in runs if runs[key] or points.get(key)] + off_the_chart
    return Figure(picture("Voltage of each phase against distance from the source", HEIGHT, parts), {"": keys})


def _badges(points: dict[Key, list[Point]], marked: Sequence[Point]) -> Iterator[Markup]:
    """Each phase's number on its farthest free point, so that colour is not all that tells the phases apart."""
    taken = list(marked)
    for phase in PHASES:
        key = PHASE_KEYS[conductor_name(phase)]
        if free := [point for point in points[key] if all(math.dist(point, at) > 2 * BADGE_RADIUS for at in taken)]:
            x, y = max(free)
            taken.append((x, y))
            yield tag("circle", cx=x, cy=y, r=BADGE_RADIUS, fill="#fff", stroke=key.colour, stroke_width=1.5)
            yield letter(x, y, str(phase))


def _joined(branch: Line | Transformer) -> Iterator[tuple[Spot, Spot]]:
    """The conductors that lead on from one another. Those of a transformer pair off in the order of its coils."""
    if isinstance(branch, Line):
        for start, end in zip(*line_conductors(branch), strict=True):
            yield (branch.from_bus, start), (branch.to_bus, end)
        return
    first, *others = ports(branch)
    for other in others:
        ends = [end for end in (*other.conductors, other.winding.star_conductor) if end in PHASES]
        for start, end in zip(first.conductors, ends, strict=False):
            yield (first.bus, start), (other.bus, end)
