"""What only the asymmetric calculation reads: zero sequences, windings, and lines given by their matrices."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from radial_opf.formats.draft import Row
from radial_opf.formats.equivalents.branches import TwoWindings, Winding, ZeroSequence, with_real_part
from radial_opf.formats.records import Record

GROUPS = ("y", "yn", "d", "z", "zn")
ZIGZAG_SHARE = 0.1  # Of the short-circuit impedance: what power-grid-model gives a grounded zigzag's zero sequence.


def line_fields(line: Record, omega: float) -> Row:
    """One that is left out is reported when the network is checked."""
    r, x, farad = line.optional("r0"), line.optional("x0"), line.optional("c0")
    row = {"r0_ohm_per_km": r, "x0_ohm_per_km": x}
    if farad is not None:
        row |= {"c0_nf_per_km": 1e9 * farad, "g0_us_per_km": 1e6 * omega * farad * line.number("tan0", 0)}
    return row


def matrix_fields(line: Record) -> Row:
    """As there, a neutral is taken as grounded at both ends, and so folded into the phases."""
    conductors = "abc" if line.optional("r_na") is None and line.optional("x_na") is None else "abcn"
    ohm = _matrix(line, "r", conductors) + 1j * _matrix(line, "x", conductors)
    if "n" in conductors:
        if not ohm[3, 3]:
            raise line.error("r_nn and x_nn are 0. Give the neutral an impedance, or leave it out.")
        with np.errstate(all="raise", under="ignore"):
            ohm = ohm[:3, :3] - np.outer(ohm[:3, 3], ohm[3, :3]) / ohm[3, 3]
    if line.optional("c0") is None or line.optional("c1") is None:
        farad = _matrix(line, "c", "abc")
    else:
        farad = np.eye(3) * line.number("c1") + (line.number("c0") - line.number("c1")) / 3
    return {
        "r_matrix_ohm_per_km": ohm.real.tolist(),
        "x_matrix_ohm_per_km": ohm.imag.tolist(),
        "c_matrix_nf_per_km": (1e9 * farad).tolist(),
    }


def _matrix(line: Record, quantity: str, conductors: str) -> NDArray[np.float64]:
    return np.array([[line.number(f"{quantity}_{max(i, j)}{min(i, j)}") for j in conductors] for i in conductors])


def wound(winding: Winding, unit: Record, side: str, group: str | None = None) -> Winding:
    ohm = complex(unit.number(f"r_grounding_{side}", 0), unit.number(f"x_grounding_{side}", 0))
    return replace(winding, group=group or group_of(unit, side), ground_ohm=ohm)


def group_of(unit: Record, side: str) -> str:
    number = unit.integer(f"winding_{side}")
    if not 0 <= number < len(GROUPS):
        raise unit.error(f"winding_{side} is {number}. Use 0 to {len(GROUPS) - 1}.")
    return GROUPS[number]


def with_zero_sequence(circuit: TwoWindings, unit: Record) -> TwoWindings:
    groups = circuit.first.group, circuit.second.group
    if "zn" in groups:
        return replace(circuit, zero_sequence=ZeroSequence(ZIGZAG_SHARE * circuit.impedance))
    current = unit.optional("i0_zero_sequence")
    if not current or "yn" not in groups:
        return circuit
    losses = unit.optional("p0_zero_sequence")
    core = with_real_part(-current, circuit.magnetising.real if losses is None else losses / 1e6 / circuit.sn_mva)
    share = None if groups == ("yn", "yn") else float(groups[1] == "yn")
    return replace(circuit, zero_sequence=ZeroSequence(circuit.impedance, share, 1 / core))
