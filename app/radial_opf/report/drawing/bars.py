"""Horizontal bars, each a value inside the range that it may take."""

from collections.abc import Sequence
from dataclasses import dataclass

from markupsafe import Markup

from radial_opf.report.drawing.axes import linear
from radial_opf.report.drawing.palette import GREY, INK, PALE
from radial_opf.report.drawing.svg import LETTER_WIDTH, WIDTH, box, picture, strokes, tag, text
from radial_opf.report.words.phrases import shortened

ROW = 21
LONGEST_LABEL, LONGEST_NOTE = 36, 64


@dataclass(frozen=True)
class Bar:
    """`spans` run from zero to a value, each in its colour, in front of the pale `room`."""

    label: str
    spans: Sequence[tuple[float, str]]
    room: tuple[float, float]
    note: str


def bar_chart(bars: Sequence[Bar], axis_title: str) -> Markup:
    labels = [shortened(bar.label, LONGEST_LABEL) for bar in bars]
    notes = [shortened(bar.note, LONGEST_NOTE) for bar in bars]
    left = max(LETTER_WIDTH * max(map(len, labels)) + 18, 64)
    right = WIDTH - LETTER_WIDTH * max(map(len, notes)) - 14
    x = linear([0, *(end for bar in bars for end in (*bar.room, *(value for value, _ in bar.spans)))], left, right)
    bottom = ROW * len(bars) + 4
    parts = [strokes([[(x(value), 0), (x(value), bottom)] for value, _ in x.ticks], PALE, 0.7)]
    for place, (bar, label, note) in enumerate(zip(bars, labels, notes, strict=True)):
        y = ROW * (place + 0.5) + 2
        parts.append(
            tag(
                "g",
                tag("title", f"{bar.label}: {bar.note}"),
                text(left - 8, y, label, "end"),
                box(x(bar.room[0]), y - 7.5, x(bar.room[1]), y + 7.5, PALE, stroke=GREY, stroke_width=0.5),
                *(box(x(0), y - 5, x(value), y + 5, colour) for value, colour in bar.spans),
                text(right + 12, y, note),
            )
        )
    parts.append(strokes([[(x(0), 0), (x(0), bottom)]], INK))
    parts += [text(x(value), bottom + 10, label, "middle", "tick") for value, label in x.ticks]
    parts.append(text(right, bottom + 27, axis_title, "end", "axis"))
    return picture(axis_title, bottom + 36, parts)
