"""The legs of devices, and the current that each draws at a voltage."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from radial_opf.opf.arrays import Complexes, Floats, Indices, Mask, select
from radial_opf.opf.physics.nodal.matrices import Matrix

CUTOFF_STEEPNESS = 500.0  # Per unit of voltage.
SLOPE_STEP = 1e-7
TRACE = 1e-15  # Per unit. Added to a leg's voltage before dividing by it, since one on a dead conductor has none.


@dataclass(frozen=True)
class Law:
    """The share of its rated P, or Q, that each leg takes at the voltage v.

    From `v_min` to `v_max` it is `squared v^2 + linear v + (1 - squared - linear) v^exponent`. Outside it is v^2 times
    `below` or `above`, except that the current runs straight from `v_min` down to that of the rated impedance at
    `v_low`. A bound that is not used is 0, or infinite.
    """

    squared: Floats
    linear: Floats
    exponent: Floats
    v_min: Floats
    v_max: Floats
    below: Floats
    above: Floats
    v_low: Floats
    v_cutoff: Floats

    def inside(self, v: Floats) -> Floats:
        rest = 1 - self.squared - self.linear
        return (self.squared * v + self.linear) * v + (rest * v**self.exponent if self.exponent.any() else rest)

    def share(self, v: Floats, near: Floats) -> Floats:
        """By the piece of the law that holds at `near`, so that a slope is never taken across a jump."""
        share = self.inside(v)
        if (high := near > self.v_max).any():
            share = np.where(high, self.above * v**2, share)
        if (low := near <= self.v_min).any():
            rise = (self.below * self.v_min - self.v_low) / np.maximum(self.v_min - self.v_low, 1e-12)
            share = np.where(low, (self.v_low + rise * (v - self.v_low)) * v, share)
        if self.v_cutoff.any():
            share = share * np.where(self.v_cutoff > 0, (1 + np.tanh(CUTOFF_STEEPNESS * (v - self.v_cutoff))) / 2, 1)
        return np.where(lowest, v**2, share) if (lowest := near <= self.v_low).any() else share


@dataclass(frozen=True)
class Legs:
    """`across @ w` is each leg's voltage, per unit of its own rating. It takes `share` of its port's power."""

    across: Matrix
    port: Indices
    share: Floats
    follows_voltage: Mask
    active: Law
    reactive: Law
    steadying: Complexes
    """An admittance that is moved into the equations, for a leg that alone holds one of its ends in place."""
    jumps: Mask
    """Its law is not continuous, so near an edge it may have a load flow on both sides, or on neither."""
    start: Floats
    """The voltage whose piece of the law it is first solved on, or NaN."""

    def chosen(self, rows: Indices) -> "Legs":
        parts: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, part in parts.items():
            parts[name] = select(part, rows) if isinstance(part, Law) else part[rows]
        return Legs(**parts)

    @cached_property
    def onto_nodes(self) -> Matrix:
        return Matrix(self.across.T)

    def shares(self, u: Complexes, step: float = 0.0, held: Floats | None = None) -> tuple[Floats, Floats]:
        """Of the rated P and Q that are taken. A leg keeps to the piece of its law at `held`, unless that is NaN."""
        v = np.abs(u)
        if not self.follows_voltage.any():
            return np.ones_like(v), np.ones_like(v)
        near = v if held is None else np.where(np.isnan(held), v, held)
        stepped = np.abs(v + step) if step else v
        return self.active.share(stepped, near), self.reactive.share(stepped, near)

    def taken(self, rated: Complexes, u: Complexes, step: float = 0.0, held: Floats | None = None) -> Complexes:
        if not self.follows_voltage.any():
            return rated
        of_p, of_q = self.shares(u, step, held)
        return rated.real * of_p + 1j * (rated.imag * of_q)

    def current(self, rated: Complexes, u: Complexes, held: Floats | None = None) -> Complexes:
        """What each draws beyond the current of its steadying admittance."""
        u = u + TRACE
        current = (self.taken(rated, u, held=held) / u).conj()
        return current - self.steadying * u if self.steadying.any() else current

    def slopes(self, rated: Complexes, u: Complexes) -> tuple[Complexes, Complexes]:
        """Of that current, by u and by its conjugate."""
        u = u + TRACE
        by_v = (self.taken(rated, u, SLOPE_STEP) - self.taken(rated, u, -SLOPE_STEP)).conj() / (2 * SLOPE_STEP)
        along = by_v / (2 * np.abs(u))
        return along - self.steadying, (along * u - (self.taken(rated, u) / u).conj()) / u.conj()
