"""Bound the negative and zero sequences over the devices' ranges, as the paper's Section VIII asks.

The circuit is linear in the legs' currents. Around the load flow at the middle of the ranges, each current moves along
two segments, for its port's P and Q, and within a disc, as its own voltage moves. The discs grow until they contain
the voltages that they cause. Every reading then lies in a sum of segments and discs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, totals
from radial_opf.opf.physics.limits import Kind
from radial_opf.opf.physics.nodal.load_flow import SOLVED_AT_ONCE
from radial_opf.opf.physics.nodal.matrices import Matrix, matrix, scaled
from radial_opf.opf.physics.nodal.parts import Parts
from radial_opf.tracker import Tracker

ALONE = -1
PHASE_COUNT = 3
EVEN = 1e-3  # Per unit: the most that the unloaded voltages across a three-phase port's legs add up to.
AXES = np.exp(1j * np.pi / 4 * np.arange(4))
OUTWARDS, SIDEWAYS, INWARDS = 0, [2, 6], 4  # Among the eight directions: the axes, and then their opposites.
CORNERS = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])[:, None]
SAMPLES = np.linspace(-1, 1, 5)[:, None, None]  # Across a disc. A constant power is steepest at the first.
WIDEST_DISC = 0.5  # Of a leg's voltage.
OVERSHOOT, MOST_ROUNDS = 1.002, 100


@dataclass(frozen=True)
class Triples:
    """Readings that make up a three-phase set share a `label`. `phasor` is each one's unit positive sequence."""

    label: Indices
    phasor: Complexes

    def without_positive(self, rows: Matrix) -> Matrix:
        """The sum of the negative and zero sequences. A reading that is `ALONE`, such as a neutral's, stays whole."""
        member = np.flatnonzero(self.label != ALONE)
        shape = self.label.max(initial=0) + 1, len(self.label)
        positive = matrix(self.label[member], member, self.phasor[member].conj(), shape)
        return Matrix(rows - positive.conj().T @ (positive @ rows) / PHASE_COUNT)


@dataclass(frozen=True)
class SequenceBounds:
    """`margin` is the most that the two sequences move each limit's figure towards it, or for an unbalance the
    negative sequence itself. `demand` is what each port's loads take at the middle of the ranges."""

    margin: Floats
    demand: Complexes


def even_ports(parts: Parts) -> Mask:
    """Those with a leg on each phase, which feed the other sequences only as far as the voltages are unbalanced."""
    legs = parts.equations.legs
    together = totals(legs.port, legs.across @ parts.equations.unloaded, len(parts.ports.demand))
    return np.asarray((parts.legs_of_port == PHASE_COUNT) & (np.abs(together) < EVEN))


def sequence_bounds(
    parts: Parts, gauges: Triples, least: Complexes, most: Complexes, tracker: Tracker
) -> SequenceBounds | None:
    """For all that the ports can be fed between these powers. None where the ranges are too wide to enclose."""
    demand, limits, equations = parts.ports.demand, parts.limits, parts.equations
    middle, half = demand - (least + most) / 2, (most - least) / 2
    in_play = (middle != 0) | (half != 0)
    state, converged = equations.solve(middle, None, 1.0)
    if converged:
        legs = equations.legs
        demand = totals(legs.port, legs.taken(demand[legs.port] * legs.share, legs.across @ state.w), len(demand))
    if even_ports(parts)[in_play].all():
        return SequenceBounds(np.zeros(limits.size), demand)
    if not converged or not (currents := _Currents(parts, state.w, middle, half, tracker)).enclose():
        return None

    margin, every = np.zeros(limits.size), parts.circuit.gauges
    held = np.isfinite(limits.bound)
    watched, place = np.unique(limits.gauge[held], return_inverse=True)
    is_band = np.isin(watched, limits.gauge[limits.kind == Kind.HIGH_VOLTAGE])
    bands = every[watched[is_band]]
    voltage, frame = bands @ state.w, gauges.phasor[watched]
    frame[is_band] = voltage / np.abs(voltage)
    rest = gauges.without_positive(every)[watched]
    support = currents.support(rest, rest @ state.w, frame) + currents.through(rest, currents.uneven_disc)
    size = _largest(support)
    # A voltage's size follows the part that lies along it, and both it and its positive sequence can turn.
    moved = _largest(currents.support(bands, 0 * voltage, frame[is_band]) + currents.through(bands, currents.disc))
    turn = np.ones(len(watched))
    turn[is_band] = np.minimum((moved + size[is_band]) / np.abs(voltage), 1)
    sideways = turn * support[SIDEWAYS].max(axis=0)
    rise, fall = (np.minimum(np.maximum(support[way], 0) + sideways, size)[place] for way in (OUTWARDS, INWARDS))
    kind = limits.kind[held]
    margin[held] = np.select([kind == Kind.HIGH_VOLTAGE, kind == Kind.LOW_VOLTAGE], [rise, fall], size[place])
    return SequenceBounds(margin, demand)


def _largest(support: Floats) -> Floats:
    """The greatest magnitude in a set that reaches so far in each of the eight directions."""
    in_a_box = np.hypot(support[[OUTWARDS, INWARDS]].max(axis=0), support[SIDEWAYS].max(axis=0))
    return np.minimum(in_a_box, support.max(axis=0) / np.cos(np.pi / len(support)))


class _Currents:
    """Where the legs' currents can be. `uneven_disc` leaves out of `disc` what is known to be positive sequence."""

    disc: Floats
    uneven_disc: Floats

    def __init__(self, parts: Parts, w: Complexes, middle: Complexes, half: Complexes, tracker: Tracker) -> None:
        self.equations, self.w, self.tracker = parts.equations, w, tracker
        every = parts.equations.legs
        self.legs = legs = every.chosen(np.flatnonzero(((middle != 0) | (half != 0))[every.port]))
        self.u, self.even = legs.across @ w, even_ports(parts)[legs.port]
        own, count = half[legs.port], len(legs.port)
        self.corners = (middle[legs.port] + own.real * CORNERS.real + 1j * own.imag * CORNERS.imag) * legs.share
        segments = []
        for part in (own.real + 0j, 1j * own.imag):
            moving = np.flatnonzero(part)
            ports, column = np.unique(legs.port[moving], return_inverse=True)
            current = (legs.taken(part * legs.share, self.u) / self.u).conj()
            segments.append(matrix(moving, column, current[moving], (count, len(ports))))
        self.segments = sparse.hstack(segments, format="csc")
        self.each_leg = sparse.eye_array(count, dtype=complex, format="csc")

    def enclose(self) -> bool:
        """Find discs that contain the change of voltage that they allow, if there are any."""
        legs, u, even, size = self.legs, self.u, self.even, np.abs(self.u)
        unloaded = legs.across @ self.equations.unloaded
        phasor = np.exp(1j * np.angle(unloaded))
        rest = scaled(Triples(np.where(even, legs.port, ALONE), phasor).without_positive(legs.across), even * 1.0)
        rest_at_middle = rest @ self.w
        by_segments = _largest(self.support(legs.across, 0 * u, u / size))
        rest_by_segments = _largest(self.support(rest, rest_at_middle, phasor))
        coupling, rest_coupling = (
            np.hstack([np.abs(part) for part in self._responses(rows, self.each_leg)]) for rows in (legs.across, rest)
        )
        moved, skew = by_segments, rest_by_segments
        for _ in range(MOST_ROUNDS):
            if (moved + skew > WIDEST_DISC * size).any():
                break
            by_u, by_conjugate = legs.slopes(self.corners, size + SAMPLES * (moved + skew) + 0j)
            steepness = (np.abs(by_u) + np.abs(by_conjugate)).max(axis=(0, 1))
            self.disc = steepness * moved
            self.uneven_disc = np.where(even, steepness * (skew + np.abs(rest_at_middle)), self.disc)
            caused = by_segments + coupling @ self.disc, rest_by_segments + rest_coupling @ self.uneven_disc
            if (caused[0] <= moved).all() and (caused[1] <= skew).all():
                return True
            moved, skew = (OVERSHOOT * part for part in caused)
        return False

    def support(self, rows: Matrix, centre: Complexes, frame: Complexes) -> Floats:
        """How far the segments take each reading from zero, in eight directions counted from its `frame`."""
        width = np.zeros((len(AXES), len(centre)))
        for response in self._responses(scaled(rows, frame.conj()), self.segments):
            for axis, direction in enumerate(AXES):
                width[axis] += np.abs(response.real * direction.real + response.imag * direction.imag).sum(axis=1)
        offset = (centre * (frame * AXES[:, None]).conj()).real
        return np.concatenate([width + offset, width - offset])

    def through(self, rows: Matrix, discs: Floats) -> Floats:
        """How far the discs take each reading, in any direction."""
        found = np.zeros(rows.shape[0])
        for response in self._responses(rows, self.each_leg * discs):
            found += np.abs(response).sum(axis=1)
        return found

    def _responses(self, rows: Matrix, currents: sparse.sparray) -> Iterator[Complexes]:
        """Of the readings to each column of currents, a few columns at a time."""
        at_nodes = sparse.csc_array(self.legs.onto_nodes @ currents)
        for first in range(0, at_nodes.shape[1], SOLVED_AT_ONCE):
            self.tracker.pulse()
            yield rows @ self.equations.solved(at_nodes[:, first : first + SOLVED_AT_ONCE].toarray().T).T
