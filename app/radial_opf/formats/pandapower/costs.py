"""The cost tables, with the signs that runopp gives them, as costs of power fed in."""

from radial_opf.formats.draft import Draft, Row
from radial_opf.formats.equivalents.costs import Point, curve_cost
from radial_opf.formats.pandapower.net import SavedNet
from radial_opf.formats.records import Record, convert_each

CONSUMERS = ("load", "storage")
"""Their powers count as drawn, and runopp turns the sign of every term of their costs."""


class Costs:
    def __init__(self, net: SavedNet, draft: Draft) -> None:
        self._draft = draft
        self._costs: dict[str, Row] = {}
        curves = list(net.records("pwl_cost"))
        self._has_curves = bool(curves)
        convert_each(curves, self._add_curve, draft)
        convert_each(net.records("poly_cost"), self._add_polynomial, draft)
        self.given = bool(self._costs)

    def take(self, element: str) -> Row:
        """With no costs at all, runopp minimises the power fed in."""
        return self._costs.pop(element, {}) if self.given else {"per_mwh": 1.0}

    def report_unused(self) -> None:
        for element in self._costs:
            self._draft.note("left_out", element, "its cost does not count, since it is not controllable.")

    def _owner(self, cost: Record) -> tuple[str, int]:
        table = cost.text("et")
        if table is None:
            raise cost.error("et has no value. Name the element's table.")
        return f"{table:.60}_{cost.integer('element')}", -1 if table in CONSUMERS else 1

    def _add_polynomial(self, cost: Record) -> None:
        element, sign = self._owner(cost)
        terms = {
            "per_mwh": sign * cost.number("cp1_eur_per_mw", 0),
            "per_mvarh": sign * cost.number("cq1_eur_per_mvar", 0),
            "per_h": sign * (cost.number("cp0_eur", 0) + cost.number("cq0_eur", 0)),
        }
        if self._has_curves and (terms["per_h"] or terms["per_mvarh"]):
            sentence = "beside piecewise costs, runopp counts neither its fixed nor its reactive cost. Nor does this."
            self._draft.note("left_out", element, sentence)
            terms = {"per_mwh": terms["per_mwh"]}
        for term, field in (("per_mw2h", "cp2_eur_per_mw2"), ("per_mvar2h", "cq2_eur_per_mvar2")):
            square = cost.number(field, 0)
            if square < 0 < sign:
                self._draft.refuse(element, f"has a negative {field}, which is not convex. Make it 0 or more.")
            if sign < 0 < square:
                sentence = f"its {field} counts as a cost here, while runopp would count it as a gain."
                self._draft.note("approximated", element, sentence)
            terms[term] = abs(square)
        self._costs.setdefault(element, {}).update({term: value for term, value in terms.items() if value})

    def _add_curve(self, cost: Record) -> None:
        element, sign = self._owner(cost)
        terms = curve_cost(self._draft, cost, element, _corners(cost, sign))
        if cost.text("power_type") == "q":
            if "points" in terms:
                self._draft.refuse(element, "has a piecewise cost of reactive power. Give it a polynomial one.")
            terms = {"per_mvarh": terms.get("per_mwh", 0.0)}
        self._costs.setdefault(element, {}).update(terms)


def _corners(cost: Record, sign: int) -> list[Point]:
    """From pandapower's rows of start, end and slope. The first row's line passes through the origin."""
    areas = cost.values.get("points")
    if not isinstance(areas, list) or not all(isinstance(area, list) and len(area) == 3 for area in areas):
        raise cost.error("points is not a list of [from, to, cost per MW]. Mend it.")
    corners: list[Point] = []
    for area in areas:
        named = Record(cost.id, cost.place, dict(zip(("from", "to", "slope"), area, strict=True)))
        start, end, slope = named.number("from"), named.number("to"), sign * named.number("slope")
        corners = corners or [(start, start * slope)]
        if start != corners[-1][0]:
            raise cost.error(f"its points jump from {corners[-1][0]:g} to {start:g}. Let each start where one ends.")
        corners.append((end, corners[-1][1] + (end - start) * slope))
    return corners
