"""A network's limits as one vector, whatever the model behind it."""

import enum
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Indices, Mask

VOLTAGE_WEIGHT = 10.0
"""Where limits are compared or summed, 0.01 pu of voltage counts as 10 % of a rating."""


class Kind(enum.IntEnum):
    LOW_VOLTAGE = 0
    HIGH_VOLTAGE = 1
    CURRENT = 2
    UNBALANCE = 3


@dataclass(frozen=True)
class Limits:
    """A limit's excess is positive where it is broken: a share of a rating, or per unit times `VOLTAGE_WEIGHT`.

    `movable` leaves out what no injection can act on: a source's fixed voltage, and a current that has no rating.
    """

    kind: Indices
    island: Indices
    movable: Mask

    @property
    def size(self) -> int:
        return len(self.kind)

    def broken(self, excess: Floats) -> Mask:
        return ~(excess <= self.tolerance)

    def by_period(self, periods: int) -> Indices:
        """A row for each period, with the places of its limits."""
        islands = int(self.island.max()) + 1
        return np.argsort(self.island // (islands // periods), kind="stable").reshape(periods, -1)

    @cached_property
    def is_current(self) -> Mask:
        return self.kind == Kind.CURRENT

    @cached_property
    def tolerance(self) -> Floats:
        return np.where(self.is_current, tolerances.LOADING, tolerances.VOLTAGE_PU * VOLTAGE_WEIGHT)

    @cached_property
    def back_off(self) -> Floats:
        return np.where(self.is_current, tolerances.LOADING_BACK_OFF, tolerances.VOLTAGE_BACK_OFF_PU * VOLTAGE_WEIGHT)
