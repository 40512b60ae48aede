"""Refinement: a sequence of convex models, each judged by a load flow.

It has no proof of its own. It walks through load flows, some of which break limits, and keeps the best that holds.
"""

import dataclasses
from collections import deque
from dataclasses import dataclass
from functools import partial

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Mask
from radial_opf.opf.dispatch.step import Step, Weights, solve_step
from radial_opf.opf.problem.problem import Point, Problem
from radial_opf.tracker import Tracker

MOST_ROUNDS = 80
PENALTY, STRICT_PENALTY = 300.0, 3e5
LEAST_DAMPING = 1e-6
NEAR = 0.15  # A limit this close joins the working set.
OVERSHOOT = 0.5  # A step that would break a left-out limit by this much is solved again instead of taken.


@dataclass(frozen=True)
class Refined:
    """The best point that holds, or else the one that violates least. `settled` means that it is a local optimum.

    A multiplier is the fall in the objective for each unit by which its limit is relaxed.
    """

    point: Point
    multipliers: Floats
    rounds: int
    settled: bool


def refine(problem: Problem, start: Point, tracker: Tracker, multipliers: Floats | None = None) -> Refined:
    """`start` must keep the devices' own limits and coupling. It may break the network's."""
    if not problem.controls.free.any():
        return Refined(start, np.zeros(problem.limits.size), 0, settled=True)
    weight = 1 / problem.objective_scale
    walk = _Walk(problem, start, tracker, multipliers)
    settled = walk.descend(weight, PENALTY)
    if not walk.point.holds and not tracker.expired:
        # Either no point holds, or the limits are worth more than the penalty. Look for one without the objective.
        settled = walk.descend(0.0, 1.0)
        if walk.point.holds:
            settled = walk.descend(weight, STRICT_PENALTY) and walk.point.holds
    near_enough = walk.point.holds and not walk.best.beats(walk.point, by=tolerances.NEARLY_SETTLED)
    best = walk.point if settled and near_enough and not start.beats(walk.point) else walk.best
    return Refined(best, walk.multipliers / weight, walk.rounds, settled)


def least_penalised(problem: Problem, start: Point, tracker: Tracker) -> tuple[Point, Floats]:
    """The optimum of the objective plus `PENALTY` times the scaled violation, and its multipliers."""
    walk = _Walk(problem, start, tracker, None)
    walk.descend(1 / problem.objective_scale, PENALTY)
    return walk.point, walk.multipliers * problem.objective_scale


class _Walk:
    def __init__(self, problem: Problem, start: Point, tracker: Tracker, multipliers: Floats | None) -> None:
        self.problem, self.limits, self.tracker = problem, problem.limits, tracker
        self.point = self.best = start
        self.multipliers = np.zeros(self.limits.size) if multipliers is None else multipliers / problem.objective_scale
        self.met: Mask = np.zeros(self.limits.size, dtype=bool)
        self.rounds = 0
        self.elastic = False
        self.movable = problem.movable

    def descend(self, weight: float, penalty: float) -> bool:
        """Lower the weighted objective plus the penalised excess. True if no further round can gain."""
        self.multipliers = np.minimum(self.multipliers, penalty) if weight else np.zeros(self.limits.size)
        damping, failures, last_gain = LEAST_DAMPING, 0, np.inf
        prices = np.zeros(self.limits.size)
        recent: deque[Point] = deque(maxlen=2)
        for _ in range(MOST_ROUNDS):
            if self.tracker.expired or failures > 5:
                return False
            self.tracker.advance()
            step, overshoot = self._plan(Weights(weight, penalty, damping))
            if step is None:
                damping, failures = damping * 100, failures + 1
                continue
            if overshoot > OVERSHOOT:
                continue
            self.multipliers = step.multipliers
            # Each limit is priced just above its worth. The full penalty would reject good steps along a curved limit.
            prices = np.minimum(np.maximum(2 * step.multipliers, prices / 2), penalty)
            recent.append(self.point)
            merits = [self._merit(weight * seen.objective, seen.excess, prices) for seen in recent]
            gain = merits[-1] - self._merit(step.objective, step.excess, prices)
            length = self._move(step, weight, prices, max(merits) - 0.01 * gain + tolerances.SOLVER)

            size = max(abs(merits[-1]), 1e-4)
            small = self._little_is_left(step, gain, last_gain if length == 1 else 0.0, size)
            blocked = self.limits.broken(step.excess).any() and overshoot <= 0
            if self.point.holds and not weight:
                return True
            if small and overshoot <= 0 and (self.point.excess <= np.maximum(step.excess, 0) + 1e-9).all():
                return True
            if blocked and not self.point.holds and (small or (weight and gain < 1e-2 * size)):
                return True
            if small and self.point.holds and last_gain <= size * tolerances.NEARLY_SETTLED:
                return True
            if small or length < 1:
                damping = max(damping * 30, 1e-3 if length < 1 else 0)
                failures += length == 0
            else:
                damping = max(damping / 10, LEAST_DAMPING)
            last_gain = gain
        return False

    def _little_is_left(self, step: Step, gain: float, last_gain: float, size: float) -> bool:
        """Gains that fall fast are taken to go on falling, which saves a round that would only confirm it."""
        if gain <= size * tolerances.SETTLED + 3 * tolerances.SOLVER:
            return True
        if gain >= last_gain / 10:
            return False
        rate = max(gain / last_gain, 0.02) if np.isfinite(last_gain) else 0.1
        back_onto_the_limits = float(step.multipliers @ np.abs(self.point.excess - step.excess))
        return max(gain * rate, back_onto_the_limits) <= size * tolerances.NEARLY_SETTLED

    def _plan(self, weights: Weights) -> tuple[Step | None, float]:
        """The next step, and the most by which it would break a limit that it left out."""
        limits, excess = self.limits, self.point.excess
        working = (
            self.met
            | (self.multipliers > 10 * tolerances.WORTHLESS)
            | (self.problem.model.peaks(excess) & (excess > -NEAR))
        )
        working &= self.movable
        self.rounds += 1
        model = partial(solve_step, self.problem, self.point, working, self.multipliers)
        step = None
        # Hard limits solve in half the iterations. They turn elastic once they prove too dear, or impossible.
        if weights.objective and not self.elastic:
            step = model(dataclasses.replace(weights, penalty=np.inf), self.tracker)
        if step is None or step.multipliers.max() > weights.penalty:
            step, self.elastic = model(weights, self.tracker), True
        if step is None:
            return None, 0.0
        missed = self.movable & ~working & (step.excess > 0)
        if not missed.any():
            return step, 0.0
        worst = missed & self.problem.model.peaks(step.excess)
        self.met |= worst if worst.any() and not (working & limits.broken(step.excess)).any() else missed
        return step, float(step.excess[missed].max())

    def _merit(self, objective: float, excess: Floats, prices: Floats) -> float:
        return objective + float(prices @ np.maximum(excess + self.limits.back_off, 0))

    def _move(self, step: Step, weight: float, prices: Floats, required: float) -> float:
        """Go as far along the step as lowers the merit, and return that share of it."""
        for length in (1.0, 0.5, 0.2, 0.05, 0.01):
            x = step.x if length == 1 else self.point.x + length * (step.x - self.point.x)
            trial = self.problem.evaluate(x, self.point.state)
            if trial is None:
                continue
            if trial.beats(self.best):
                self.best = trial
            if self._merit(weight * trial.objective, trial.excess, prices) <= required:
                self.point = trial
                return length
        return 0.0
