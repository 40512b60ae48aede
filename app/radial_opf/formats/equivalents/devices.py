"""Loads that depend on voltage, generators that cannot move, and what a load flow makes of those that can."""

import math

from radial_opf.formats.draft import Draft, Row

SAME_POWER = 1e-9


def add_load(
    draft: Draft, place: str, identity: Row, power: complex, by_impedance: complex = 0j, by_current: complex = 0j
) -> None:
    """`identity` holds the id, name, bus and in_service. The last two are the parts of `power` that follow V² and V.

    In a balanced model, constant impedance is a shunt, exactly. Constant current is split evenly, since
    V = (1 + V²) / 2 to first order.
    """
    if draft.by_phase:
        law = {"voltage_dependence": _shares(power, by_impedance, by_current)} if by_impedance or by_current else {}
        draft.add("loads", place, identity | {"p_mw": power.real, "q_mvar": power.imag} | law)
        return
    following = by_impedance + by_current / 2
    draft.add("loads", place, identity | {"p_mw": (power - following).real, "q_mvar": (power - following).imag})
    if following:
        shunt = identity | {"id": f"{identity['id']}_z", "p_mw": following.real, "q_mvar": following.imag}
        draft.add("shunts", place, shunt)
    if by_impedance:
        draft.note("converted", identity["id"], "its constant-impedance part became a shunt, whose id ends in _z.")
    if by_current:
        sentence = "its constant current became half constant power and half a shunt, which is 0.13 % off at 0.95 pu."
        draft.note("approximated", identity["id"], sentence)


def _shares(power: complex, by_impedance: complex, by_current: complex) -> Row:
    shares = {}
    for kind, part in (("impedance", by_impedance), ("current", by_current)):
        shares[f"p_{kind}_share"] = power.real and part.real / power.real
        shares[f"q_{kind}_share"] = power.imag and part.imag / power.imag
    return shares


def pinned(power: complex) -> Row:
    """The limits of a generator or storage unit that feeds in exactly this."""
    p, q = power.real + 0.0, power.imag + 0.0
    return {"p_min_mw": p, "p_max_mw": p, "q_min_mvar": q, "q_max_mvar": q}


def note_load_flow_point(draft: Draft, row: Row, given: complex, idles: bool = False) -> None:
    """Limits and a set-point cannot both be kept: `load_flow` takes its point from the limits."""
    p = min(max(0.0, row["p_min_mw"]), row["p_max_mw"]) if idles else row["p_max_mw"]
    lowest, highest = row.get("q_min_mvar"), row.get("q_max_mvar")
    q = min(max(0.0, -math.inf if lowest is None else lowest), math.inf if highest is None else highest)
    if row.get("in_service", True) and abs(complex(p, q) - given) > SAME_POWER:
        draft.note(
            "set_point_not_kept",
            row["id"],
            f"controllable, so its limits were kept and not its set-point. A load_flow runs it "
            f"{'as near idle as it can' if idles else 'at p_max_mw'}, with the Q nearest 0. Pin it with updates.",
        )


def note_source_limits(draft: Draft, element: str) -> None:
    draft.note("left_out", element, "became a source, which has no power limits. Check the import in the result.")
