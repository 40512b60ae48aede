"""SVG elements. Every string that is not already `Markup` is escaped here."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

from markupsafe import Markup, escape

from radial_opf.report.words.phrases import printable

WIDTH = 900
LETTER_WIDTH = 6.9  # About the mean width of a label's letters.

Point = tuple[float, float]


@dataclass(frozen=True)
class Key:
    """One entry of a legend."""

    label: str
    colour: str
    shape: Literal["dot", "box", "line", "dashed", "cross", "ring"] = "box"
    width: float = 2


@dataclass(frozen=True)
class Figure:
    """`legends` maps a legend's title, which may be empty, to its keys."""

    svg: Markup
    legends: dict[str, Sequence[Key]] = field(default_factory=dict)
    caption: str = ""


def tag(name: str, *children: str, **attributes: str | float | None) -> Markup:
    """An attribute `stroke_width` is written `stroke-width`, and `class_` is `class`."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value) if isinstance(value, str) else f"{round(value, 2):g}"}"'
        for key, value in attributes.items()
        if value is not None
    )
    inner = "".join(child if isinstance(child, Markup) else escape(printable(child)) for child in children)
    return Markup(f"<{name}{written}>{inner}</{name}>")


def picture(description: str, height: float, parts: Iterable[Markup]) -> Markup:
    return tag("svg", *parts, viewBox=f"0 0 {WIDTH} {height:.0f}", role="img", aria_label=printable(description))


def text(x: float, y: float, words: str, anchor: str | None = None, style: str | None = None) -> Markup:
    """`y` is the middle of the letters."""
    return tag("text", words, x=x, y=y + 4, text_anchor=anchor, class_=style)


def letter(x: float, y: float, character: str, on_dark: bool = False) -> Markup:
    """Small enough to stand inside a dot."""
    return text(x, y - 0.8, character, "middle", "letter on-dark" if on_dark else "letter")


def strokes(runs: Iterable[Sequence[Point]], colour: str, width: float = 1, dashes: str | None = None) -> Markup:
    """Many polylines as one path. Those that fall on the same pixels are written once."""
    moves = dict.fromkeys("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in run) for run in runs)
    if not moves:
        return Markup()
    return tag("path", d="".join(moves), fill="none", stroke=colour, stroke_width=width, stroke_dasharray=dashes)


def dots(points: Iterable[Point], colour: str, radius: float) -> Markup:
    """Many dots as one path: a stroke of no length with round caps."""
    moves = dict.fromkeys(f"M{x:.0f},{y:.0f}h0" for x, y in points)
    return tag("path", d="".join(moves), stroke=colour, stroke_width=2 * radius, stroke_linecap="round")


def box(left: float, top: float, right: float, bottom: float, colour: str, **more: str | float) -> Markup:
    x, y = min(left, right), min(top, bottom)
    return tag("rect", x=x, y=y, width=abs(right - left), height=abs(bottom - top), fill=colour, **more)


def cross(x: float, y: float, colour: str, size: float = 5) -> Markup:
    arms = [[(x - size, y - size), (x + size, y + size)], [(x - size, y + size), (x + size, y - size)]]
    return strokes(arms, "#fff", 3.2) + strokes(arms, colour, 1.7)


def ring(x: float, y: float, colour: str, radius: float = 8) -> Markup:
    return tag("circle", cx=x, cy=y, r=radius, fill="none", stroke=colour, stroke_width=1.5)


def swatch(key: Key) -> Markup:
    if key.shape in ("line", "dashed"):
        mark = strokes([[(0, 8), (20, 8)]], key.colour, key.width, "5 3" if key.shape == "dashed" else None)
    elif key.shape == "dot":
        mark = tag("circle", cx=10, cy=8, r=5.5, fill=key.colour, class_="bus")
    elif key.shape == "box":
        mark = box(4, 2, 16, 14, key.colour, class_="bus")
    else:
        mark = (cross if key.shape == "cross" else ring)(10, 8, key.colour, 5)
    return tag("svg", mark, viewBox="0 0 20 16", aria_hidden="true")


class Labels:
    """Places labels beside their points, and leaves out one that has no room."""

    def __init__(self) -> None:
        self._taken: list[tuple[float, float, float]] = []

    def place(self, x: float, y: float, words: str, offsets: Sequence[float], callout: bool = True) -> Markup:
        half = (LETTER_WIDTH + callout * 0.5) * len(words) / 2 + 2 * callout
        x = min(max(x, half), WIDTH - half)
        for level in (y + offset for offset in offsets):
            if not any(abs(x - at) < half + other and abs(level - row) < 11 for at, row, other in self._taken):
                self._taken.append((x, level, half))
                if not callout:
                    return text(x, level, words, "middle", "tick halo")
                plate = box(x - half, level - 7, x + half, level + 7, "#fff", rx=3, fill_opacity=0.92)
                return plate + text(x, level, words, "middle", "callout")
        return Markup()
