"""Tap positions as unknowns of an integer program."""

import numpy as np

from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.convex.affine import Affine
from radial_opf.opf.convex.program import Program
from radial_opf.opf.dispatch.taps.changers import Taps


class Positions:
    """Each offset climbs a ladder of yes-or-no rungs from `low`, which makes any function of it linear.

    Expressions have an entry for each group in each period. The caps on moves are held, counted from `origin`.
    """

    def __init__(self, program: Program, taps: Taps, low: Indices, high: Indices, origin: Indices) -> None:
        self.program, self.shape = program, low.shape
        height = int((high - low).max())
        self.ladder = np.minimum(low + np.arange(height + 1)[:, None, None], high)
        exists = [(upper > lower).ravel() for lower, upper in zip(self.ladder, self.ladder[1:], strict=False)]
        self._rungs = [program.choices(where) for where in exists]
        for below, above, where in zip(self._rungs, self._rungs[1:], exists[1:], strict=False):
            program.at_least_zero((below - above)[where])

        self.offsets = self.of(self.ladder.astype(float))
        entry = np.arange(low.size)
        later = entry >= taps.count
        change = (
            self.offsets - self.offsets[entry - taps.count] * later - np.where(later, 0, np.resize(origin, low.size))
        )
        self.moves = program.variables(np.ones(low.size))
        program.at_least_zero(self.moves - change)
        program.at_least_zero(self.moves + change)
        capped = np.isfinite(taps.most_moves)
        counted, cap = capped[entry % taps.count], (np.cumsum(capped) - 1)[entry % taps.count]
        program.at_least_zero(Affine([], taps.most_moves[capped]), (cap[counted], -self.moves[counted]))

    def of(self, values: Floats) -> Affine:
        """The function that has these values along the `ladder`."""
        rises = np.diff(values, axis=0).reshape(len(self._rungs), values[0].size)
        return sum((rung * rise for rung, rise in zip(self._rungs, rises, strict=True)), Affine([], values[0].ravel()))

    def named(self, values: Floats) -> Affine:
        """The same as one variable for each entry, which keeps the many rows that use it short."""
        variable = self.program.variables(np.ones(values[0].size))
        self.program.equal_zero(variable - self.of(values))
        return variable

    def distance(self, offsets: Indices | Floats) -> Affine:
        return self.of(np.abs(self.ladder - offsets).astype(float))

    def exclude(self, offsets: Indices) -> None:
        self.program.at_least_zero(Affine([], -np.ones(1)), (np.zeros(offsets.size, np.intp), self.distance(offsets)))

    def read(self, y: Floats) -> Indices:
        return np.rint(self.offsets.value(y)).astype(np.intp).reshape(self.shape)
