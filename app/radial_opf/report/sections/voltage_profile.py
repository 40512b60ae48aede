"""Voltage against distance from the source, with the limits."""

from collections import Counter
from collections.abc import Sequence

from radial_opf.report.drawing.axes import BELOW, LEFT, RIGHT, TOP, frame, linear
from radial_opf.report.drawing.layout import Trees
from radial_opf.report.drawing.palette import GREY, INK, SERIES, VERMILION
from radial_opf.report.drawing.svg import Figure, Key, Labels, cross, dots, picture, ring, strokes, text
from radial_opf.report.drawing.tree import MOST_CALLOUTS, MOST_MARKS, Mark
from radial_opf.report.words.phrases import Data

HEIGHT = 300
FARTHEST_LIMIT_PU = 0.06  # A limit further from every voltage would only flatten the picture.
MOST_LIMITS = 3
DOTTED_UP_TO = 400  # Nodes.


def voltage_profile(trees: Trees, state: Data, marks: Sequence[Mark]) -> Figure:
    rows = [state["buses"][buses[0]] for buses in trees.buses]
    volts, km = [row["v_pu"] for row in rows], trees.distance_km.tolist()
    every = _limits([row for row in state["buses"] if row["v_pu"] is not None])
    low, high = min(volts) - FARTHEST_LIMIT_PU, max(volts) + FARTHEST_LIMIT_PU
    limits = {limit: side for limit, side in every.items() if low <= limit <= high}
    x, y = linear([0, *km], LEFT, RIGHT, 0.02), linear([*volts, *limits], HEIGHT - BELOW, TOP, 0.07)
    at = [(x(distance), y(v)) for distance, v in zip(km, volts, strict=True)]
    parts = frame(x, y, "Distance from the source, km", "Voltage, pu")
    for limit, side in limits.items():
        parts.append(strokes([[(x.start, y(limit)), (x.end, y(limit))]], INK, 1.2, "5 3"))
        parts.append(text(x.start + 6, y(limit) - 9, f"{side} {limit:g}", style="tick halo"))

    network, up, lines = trees.topology.network, trees.forest.up.tolist(), trees.forest.lines.tolist()
    levels = [network.buses[buses[0]].vn_kv for buses in trees.buses]
    colours = _level_colours(levels)
    few = len(rows) <= DOTTED_UP_TO
    parts.append(strokes([[at[up[node]], at[node]] for node in lines if trees.transformed[node]], GREY, 1, "2 2"))
    for level, colour in reversed(colours.items()):
        runs = [[at[up[node]], at[node]] for node in lines if levels[node] == level and not trees.transformed[node]]
        parts.append(strokes(runs, colour, 1.8 if len(runs) <= DOTTED_UP_TO else 0.8))
        if few:
            parts.append(dots([point for point, own in zip(at, levels, strict=True) if own == level], colour, 3))
    labels = Labels()
    marks = [mark for mark in marks if not mark.on_branch][:MOST_MARKS]
    for mark in marks if few else marks[:MOST_CALLOUTS]:
        parts.append(cross(*at[mark.node], VERMILION, 3.5) if mark.broken else ring(*at[mark.node], INK, 6))
    parts += [labels.place(*at[mark.node], mark.label, (-16,)) for mark in marks[:MOST_CALLOUTS]]
    keys = [Key(f"{level:g} kV", colour, "line") for level, colour in list(colours.items())[: len(SERIES)]]
    keys += [Key("across a transformer", GREY, "dashed", 1)] * bool(trees.transformed.any())
    nearest = {side: limit for limit, side in reversed(every.items()) if side not in limits.values()}
    keys += [Key(f"{side} {limit:g}, off the chart", INK, "dashed", 1.2) for side, limit in nearest.items()]
    return Figure(picture("Voltage against distance from the source", HEIGHT, parts), {"": keys})


def _limits(buses: Sequence[Data]) -> dict[float, str]:
    """The limit that is nearest to being reached on each side, and the commonest ones."""
    found: dict[float, str] = {}
    for side, field, sign in (("minimum", "margin_low_pu", -1), ("maximum", "margin_high_pu", 1)):
        limits = [round(row["v_pu"] + sign * row[field], 6) for row in sorted(buses, key=lambda row: row[field])]
        common = [limit for limit, times in Counter(limits).most_common(MOST_LIMITS) if times > len(buses) / 10]
        found |= dict.fromkeys((limits[0], *common), side)
    return found


def _level_colours(levels: Sequence[float]) -> dict[float, str]:
    """From the highest voltage down. A level with only a source's bus is drawn in grey."""
    counts = Counter(levels)
    ordered = sorted(counts, reverse=True)
    main = [level for level in ordered if counts[level] > 2] or ordered
    return dict(zip(main, SERIES, strict=False)) | dict.fromkeys(sorted(set(ordered) - set(main[: len(SERIES)])), GREY)
