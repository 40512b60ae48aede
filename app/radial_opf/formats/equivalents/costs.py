"""Cost curves as MATPOWER and pandapower optimise them, in the forms that the schema has."""

import itertools
from collections.abc import Sequence

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.records import Record

Point = tuple[float, float]
Segment = tuple[float, float]
"""A slope, and the cost at no power."""

ROUNDING = 1e-9


def curve_cost(draft: Draft, record: Record, element: str, points: Sequence[Point]) -> Row:
    """Both tools minimise the highest of the segments' lines, which is the curve itself only where it is convex."""
    if len(points) < 2 or any(right[0] <= left[0] for left, right in itertools.pairwise(points)):
        raise record.error("the cost curve needs two or more points with rising powers. Mend them.")
    segments = _segments(points)
    if any(later[0] < earlier[0] - ROUNDING * abs(earlier[0]) for earlier, later in itertools.pairwise(segments)):
        sentence = "its cost curve is not convex, so the highest of its segments counts, as in the file's own tool."
        draft.note("approximated", element, sentence)
        points = _upper_envelope(segments, points[0][0], points[-1][0])
        segments = _segments(points)
    if len(segments) == 1:
        return {"per_mwh": segments[0][0], "per_h": segments[0][1]}
    return {"points": [list(point) for point in points]}


def _segments(points: Sequence[Point]) -> list[Segment]:
    slopes = [(right[1] - left[1]) / (right[0] - left[0]) for left, right in itertools.pairwise(points)]
    return [(slope, cost - slope * power) for slope, (power, cost) in zip(slopes, points, strict=False)]


def _upper_envelope(segments: list[Segment], lowest: float, highest: float) -> list[Point]:
    def crossing(one: Segment, other: Segment) -> float:
        return (one[1] - other[1]) / (other[0] - one[0])

    hull: list[Segment] = []
    for segment in dict(sorted(segments)).items():  # Of equal slopes, the highest line stays.
        while len(hull) > 1 and crossing(hull[-2], segment) <= crossing(hull[-2], hull[-1]):
            hull.pop()
        hull.append(segment)
    corners = [(crossing(*pair), pair[0]) for pair in itertools.pairwise(hull)]
    inside = [(power, slope * power + cost) for power, (slope, cost) in corners if lowest < power < highest]
    first, last = ((power, max(slope * power + cost for slope, cost in hull)) for power in (lowest, highest))
    return [first, *inside, last]


def source_prices(draft: Draft, element: str, cost: Row) -> Row:
    """A device's cost as a source's prices, which have no curve and no reactive part."""
    if cost.get("per_mvarh") or cost.get("per_mvar2h"):
        draft.note("left_out", element, "became a source, whose reactive power has no cost.")
    price, fixed = cost.get("per_mwh", 0.0), 0.0
    if points := cost.get("points"):
        first_importing = sum(power <= 0 for power, _ in points[1:-1])
        price, fixed = _segments(points)[first_importing]
        draft.note("approximated", element, "became a source, which has one price: that of its first MW imported.")
    return {
        "price_per_mwh": price,
        "price_per_mw2h": cost.get("per_mw2h", 0.0),
        "cost_per_h": fixed + cost.get("per_h", 0.0),
    }
