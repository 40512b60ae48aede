"""Vectors of affine expressions, light enough to build a small program in under a millisecond."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from radial_opf.opf.arrays import Indices, Mask

Term = tuple[Indices, NDArray[Any]]


class Affine:
    """Entry i is `constant[i]` plus `coefficients[i] * y[columns[i]]` for each term. Coefficients may be complex."""

    __slots__ = ("constant", "terms")
    __array_ufunc__ = None  # Makes numpy hand `array * Affine` to this class.

    def __init__(self, terms: list[Term], constant: NDArray[Any]) -> None:
        self.terms = terms
        self.constant = constant

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Affine":
        return Affine([(columns[rows], factors[rows]) for columns, factors in self.terms], self.constant[rows])

    def __add__(self, other: Any) -> "Affine":
        if isinstance(other, Affine):
            return Affine(self.terms + other.terms, self.constant + other.constant)
        return Affine(self.terms, self.constant + other)

    def __mul__(self, factor: Any) -> "Affine":
        return Affine([(columns, factors * factor) for columns, factors in self.terms], self.constant * factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        if isinstance(other, Affine):
            negated = [(columns, -factors) for columns, factors in other.terms]
            return Affine(self.terms + negated, self.constant - other.constant)
        return Affine(self.terms, self.constant - other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Affine":
        return self * (1 / divisor)

    @property
    def real(self) -> "Affine":
        terms = [(columns, factors.real) for columns, factors in self.terms if np.count_nonzero(factors.real)]
        return Affine(terms, self.constant.real)

    @property
    def imag(self) -> "Affine":
        terms = [(columns, factors.imag) for columns, factors in self.terms if np.count_nonzero(factors.imag)]
        return Affine(terms, self.constant.imag)

    def value(self, y: NDArray[np.float64]) -> Any:
        return sum((factors * y[columns] for columns, factors in self.terms), self.constant)
