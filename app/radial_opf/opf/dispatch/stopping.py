"""When a descent is over. Each of `RULES` looks at one finished round."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.dispatch.step import Step
from radial_opf.opf.problem.problem import Point

SOLVER_NOISE = 3 * tolerances.SOLVER
PREDICTION_NOISE = 1e-9  # In units of excess.
FAST = 0.1  # Gains that fall by this factor in a round are taken to go on falling.
FASTEST = 0.02  # They are not trusted to fall faster than this.
CREEPING_ROUNDS = 10
BLOCKED_GAIN = 1e-2  # Share of the merit. Polishing the objective of a point that cannot hold is wasted.


@dataclass(frozen=True)
class Round:
    """A step, and the load flow that it led to after `length` of the way.

    `gain` is the fall in merit that the model promised, and `size` the merit's own. `complete` means that the step
    broke no limit that it left out, and `hopeless` that even the model breaks some.
    """

    step: Step
    point: Point
    seeks_objective: bool
    gain: float
    last_gain: float
    size: float
    length: float
    complete: bool
    hopeless: bool

    @cached_property
    def little_is_left(self) -> bool:
        """Trusting a fast fall saves a round that would only confirm it."""
        if self.gain <= self.size * tolerances.SETTLED + SOLVER_NOISE:
            return True
        if self.length < 1 or self.gain >= FAST * self.last_gain:
            return False
        rate = max(self.gain / self.last_gain, FASTEST) if np.isfinite(self.last_gain) else FAST
        back_onto_the_limits = float(self.step.multipliers @ np.abs(self.point.excess - self.step.excess))
        return max(self.gain * rate, back_onto_the_limits) <= self.size * tolerances.NEARLY_SETTLED


def limits_are_reached(seen: Round) -> bool:
    """A descent without the objective only looks for a point that holds."""
    return seen.point.holds and not seen.seeks_objective


def model_is_confirmed(seen: Round) -> bool:
    """The model sees no further gain, and the load flow breaks nothing that the model did not."""
    as_predicted = (seen.point.excess <= np.maximum(seen.step.excess, 0) + PREDICTION_NOISE).all()
    return seen.little_is_left and seen.complete and bool(as_predicted)


def limits_are_out_of_reach(seen: Round) -> bool:
    """Neither the model nor the load flow holds, and the violation has stopped falling."""
    slow = seen.little_is_left or (seen.seeks_objective and seen.gain < BLOCKED_GAIN * seen.size)
    return seen.hopeless and seen.complete and not seen.point.holds and slow


def gains_have_died_out(seen: Round) -> bool:
    """Two idle rounds at a point that holds: it only drifts along a flat optimum."""
    return seen.little_is_left and seen.point.holds and seen.last_gain <= seen.size * tolerances.NEARLY_SETTLED


def only_creeps(objectives: Sequence[float]) -> bool:
    """The last points all hold and gain next to nothing together. One that does not hold counts as NaN."""
    if len(objectives) < CREEPING_ROUNDS:
        return False
    return bool(np.ptp(objectives) <= tolerances.NEARLY_SETTLED * abs(objectives[-1]))


RULES = (limits_are_reached, model_is_confirmed, limits_are_out_of_reach, gains_have_died_out)


def is_settled(seen: Round) -> bool:
    return any(rule(seen) for rule in RULES)
