"""Scales with round ticks, and the frame of a chart."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from markupsafe import Markup

from radial_opf.report.drawing.palette import GREY, PALE
from radial_opf.report.drawing.svg import WIDTH, strokes, text
from radial_opf.report.words.phrases import fixed

LEFT, RIGHT, TOP, BELOW = 64, WIDTH - 24, 28, 42

Ticks = Sequence[tuple[float, str]]


@dataclass(frozen=True)
class Scale:
    """Maps `low` and `high` to the pixels `start` and `end`."""

    low: float
    high: float
    start: float
    end: float
    ticks: Ticks

    def __call__(self, value: float) -> float:
        return self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start)


def linear(values: Iterable[float], start: float, end: float, pad: float = 0.0, whole: bool = False) -> Scale:
    """A scale that covers the values. `pad` adds a share of their range at each end but one that is zero."""
    known = list(values) or [0.0]
    low, high = min(known), max(known)
    if high - low < 1e-9 * max(abs(high), 1):
        low, high = (0.0, 1.0) if abs(high) < 1e-9 else (low - 0.01 * abs(low), high + 0.01 * abs(high))
    room = pad * (high - low)
    low, high = low and low - room, high and high + room
    rough = max((high - low) / max(abs(end - start) / (90 if start < end else 28), 2), float(whole))
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= 0.8 * rough)
    decimals = max(-math.floor(math.log10(step) + 1e-9), 0)
    marks = [step * n for n in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    return Scale(low, high, start, end, [(mark, fixed(mark, decimals)) for mark in marks])


def decades(exponents: Sequence[float], start: float, end: float) -> Scale:
    """A scale of logarithms to base ten, labelled with the values themselves."""
    low, high = min(exponents) - 0.15, max(exponents) + 0.15
    factors = (1, 2, 5) if high - low < 3.5 else (1,)
    marks = [(n, factor) for n in range(math.floor(low), math.ceil(high)) for factor in factors]
    ticks = [(n + math.log10(factor), fixed(factor * 10.0**n, max(-n, 0))) for n, factor in marks]
    return Scale(low, high, start, end, [tick for tick in ticks if low <= tick[0] <= high])


def frame(x: Scale, y: Scale, x_title: str, y_title: str) -> list[Markup]:
    """Grid lines, tick labels and titles."""
    return [
        strokes([[(x.start, y(value)), (x.end, y(value))] for value, _ in y.ticks], PALE, 0.7),
        strokes([[(x.start, y.start), (x.end, y.start)]], GREY),
        strokes([[(x(value), y.start), (x(value), y.start + 4)] for value, _ in x.ticks], GREY),
        *(text(x.start - 8, y(value), label, "end", "tick") for value, label in y.ticks),
        *(text(x(value), y.start + 14, label, "middle", "tick") for value, label in x.ticks),
        text(x.end, y.start + 31, x_title, "end", "axis"),
        text(0, y.end - 18, y_title, style="axis"),
    ]
