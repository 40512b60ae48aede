"""What other tools' files say of each phase, where the caller asks for the unbalanced model."""

from collections.abc import Iterator, Sequence

from radial_opf.formats.draft import Draft, Row
from radial_opf.network.schema import PHASES


def by_phase(
    draft: Draft, identity: Row, powers: Sequence[complex], delta: bool = False
) -> Iterator[tuple[Row, complex]]:
    """A device with its own power on each leg, as rows that each share theirs equally. A balanced model sums them."""
    if not draft.by_phase:
        sentence = (
            "its phases were summed into a balanced power. A balanced answer can be unsafe, since one phase may pass "
            "a limit that their average holds. Import it with ?model=unbalanced, or --model unbalanced."
        )
        draft.note("approximated", identity["id"], sentence)
        yield identity, sum(powers)
        return
    identity = identity | ({"connection": "delta"} if delta else {})
    if len(set(powers)) == 1:
        yield identity, sum(powers)
        return
    used = [(phase, letter, power) for phase, letter, power in zip(PHASES, "abc", powers, strict=True) if power]
    if len(used) > 1:
        draft.note("split", identity["id"], "its phases differ, so it is a row for each, with _a, _b or _c on its id.")
    for phase, letter, power in used:
        row = identity | {"conductors": [phase, phase % len(PHASES) + 1] if delta else [phase]}
        yield row | ({"id": f"{identity['id']}_{letter}"} if len(used) > 1 else {}), power


def sequence_ohms(sequence: str, ohm: complex) -> Row:
    """A source's fields for one sequence: `0`, `2`, or none for the positive."""
    return {f"r{sequence}_ohm": ohm.real, f"x{sequence}_ohm": ohm.imag}
