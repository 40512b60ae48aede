"""Figures over a horizon, each constant within a period."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal

from markupsafe import Markup

from radial_opf.report.drawing.axes import LEFT, RIGHT, TOP, Scale, frame, linear
from radial_opf.report.drawing.svg import Figure, Key, Point, box, picture, strokes, tag
from radial_opf.report.words.phrases import Data, clock, hours

BROKEN_SHADE = "#f8dcc8"
TICK_HOURS = (0.25, 0.5, 1, 2, 3, 6, 12, 24, 48, 168)
MOST_TICKS = 9


@dataclass(frozen=True)
class Series:
    """None leaves a gap. A `box` series is the area between its values and zero."""

    label: str
    values: Sequence[float | None]
    colour: str
    shape: Literal["line", "dashed", "box"] = "line"


def timeline(
    title: str, periods: Sequence[Data], series: Sequence[Series], broken: Collection[int] = (), whole: bool = False
) -> Figure:
    """The periods in `broken` are shaded. `whole` keeps the ticks to whole numbers."""
    bottom = 168
    values = [value for one in series for value in one.values if value is not None]
    values += [0.0] * any(one.shape == "box" for one in series)
    x, y = Scale(0, len(periods), LEFT, RIGHT, _ticks(periods)), linear(values, bottom, TOP, 0.06, whole)
    parts = [box(x(step), TOP, x(step + 1), bottom, BROKEN_SHADE, shape_rendering="crispEdges") for step in broken]
    parts += frame(x, y, "", title)
    parts += [mark for one in series for mark in _marks(one, x, y)]
    keys = [Key(one.label, one.colour, one.shape) for one in series]
    keys += [Key("limits broken", BROKEN_SHADE)] * bool(broken)
    return Figure(picture(title, bottom + 24, parts), {"": list(dict.fromkeys(key for key in keys if key.label))})


def _marks(series: Series, x: Scale, y: Scale) -> Iterator[Markup]:
    runs: list[list[Point]] = [[]]
    step = 0
    for value, same in itertools.groupby(series.values):
        start, step = step, step + len(list(same))
        if value is None:
            runs.append([])
        else:
            runs[-1] += [(x(start), y(value)), (x(step), y(value))]
    for run in filter(None, runs):
        if series.shape == "box":
            outline = [(run[0][0], y(0)), *run, (run[-1][0], y(0))]
            yield tag("polygon", points=" ".join(f"{a:.1f},{b:.1f}" for a, b in outline), fill=series.colour)
        else:
            dashed = series.shape == "dashed"
            yield strokes([run], series.colour, 1.3 if dashed else 2, "5 3" if dashed else None)


def _ticks(periods: Sequence[Data]) -> list[tuple[float, str]]:
    """At round spans of time where the steps allow it. The day is named wherever it changes."""
    least = -(-len(periods) // MOST_TICKS)
    strides = [span / hours(periods[0]) for span in TICK_HOURS]
    stride = next((round(each) for each in strides if each >= least and abs(each - round(each)) < 1e-6), least)
    ticks: list[tuple[float, str]] = []
    day: date | None = None
    for step in range(0, len(periods), stride):
        start = periods[step]["start"]
        before, day = day, datetime.fromisoformat(start).date()
        ticks.append((float(step), clock(start, with_day=day != before)))
    return ticks
