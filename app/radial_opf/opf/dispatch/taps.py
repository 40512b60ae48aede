"""Choose whole tap positions.

Taps as continuous voltage boosts give a first guess. From there every trial is an optimal power flow at whole
positions, whose multipliers also give a plane under the objective, and the planes propose the next trial.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Indices
from radial_opf.opf.dispatch.methods import Answer, Method, solve
from radial_opf.opf.dispatch.refinement import PENALTY, least_penalised
from radial_opf.opf.dispatch.starts import start_near, starts
from radial_opf.opf.dispatch.tap_model import Cut, Taps, best_offsets, nearest_offsets
from radial_opf.opf.problem.directions import one_way
from radial_opf.opf.problem.problem import Point, Problem
from radial_opf.tracker import Tracker

Build = Callable[[Indices], Problem]
FEW_GROUPS = 3  # Up to here every neighbouring combination is tried.
MOST_TRIALS, MOST_TRIALS_OF_MANY = 200, 12
MOST_PASSES = 3
MODEL_UNIT = 1e-3  # Of a period's objective scale.


def solve_with_taps(build: Build, taps: Taps, periods: int, method: Method, tracker: Tracker) -> tuple[Indices, Answer]:
    """The offsets and their answer, which is never worse than the one with the taps left alone."""
    offsets = np.zeros((periods, len(taps.place)), dtype=np.intp)
    best = solve(build(offsets), method, tracker)
    if not len(taps.place) or tracker.expired:
        return offsets, best
    with tracker.stage("taps"):
        guess, x = _first_guess(build, taps, offsets, best.point, tracker)
    for _ in range(MOST_PASSES):
        # Part of the time is kept back for solving at the positions found.
        with tracker.stage("taps"):
            guess, x = _Trials(build, taps, x, tracker.part(0.7)).improve([guess, offsets])
        if np.array_equal(guess, offsets):
            break
        answer = solve(build(guess), method, tracker, hint=x)
        if not answer.beats(best) or answer.point is None:
            break
        offsets, best, x = guess, answer, answer.point.x
        if not best.problem.controls.coupled.any():
            break
    return offsets, best


def combinations(taps: Taps) -> Iterator[Indices]:
    """Every choice of offsets for one period."""
    ranges = [range(low, high + 1) for low, high in zip(taps.low, taps.high, strict=True)]
    return (np.array([offsets], dtype=np.intp) for offsets in itertools.product(*ranges))


def _start(problem: Problem, x: Floats, tracker: Tracker) -> Point | None:
    return start_near(problem, x, tracker) or next(starts(problem, tracker), None)


def _first_guess(
    build: Build, taps: Taps, offsets: Indices, known: Point | None, tracker: Tracker
) -> tuple[Indices, Floats]:
    problem, periods = build(offsets), len(offsets)
    x = problem.controls.corner(0, 0) if known is None else known.x
    if not problem.model.takes_boosts:
        return offsets, x
    lines, per_step = problem.model.boost_places(taps.place, periods), np.tile(taps.rise, periods)
    ends = np.sort([np.tile(taps.low, periods) * per_step, np.tile(taps.high, periods) * per_step], axis=0)
    boosted = dataclasses.replace(problem, controls=problem.controls.with_boosts(lines, *ends))
    start = _start(boosted, np.concatenate([x, np.zeros(len(lines))]), tracker)
    if start is None:
        return offsets, x
    relaxed = least_penalised(boosted, start, tracker)[0].x
    wanted = (relaxed[len(x) :] / per_step).reshape(offsets.shape)
    return nearest_offsets(taps, wanted, tracker.remaining_s), one_way(problem.controls, relaxed[: len(x)])


@dataclass(frozen=True)
class _Trial:
    offsets: Indices
    x: Floats
    cut: Cut

    @property
    def value(self) -> float:
        return float(self.cut.value.sum())


class _Trials:
    """Storage and ramped generators stay at `x`, so that each period can be judged on its own."""

    def __init__(self, build: Build, taps: Taps, x: Floats, tracker: Tracker) -> None:
        self.build, self.taps, self.x, self.tracker = build, taps, x, tracker
        self.trials: dict[bytes, _Trial | None] = {}
        self.best: _Trial | None = None
        self.unit = 0.0

    def improve(self, first: list[Indices]) -> tuple[Indices, Floats]:
        for offsets in first:
            self._try(offsets)
        most = MOST_TRIALS if len(self.taps.place) <= FEW_GROUPS and len(first[0]) == 1 else MOST_TRIALS_OF_MANY
        while self.best is not None and len(self.trials) < most and not self.tracker.expired:
            untried = (offsets for offsets in self._proposals(self.best) if offsets.tobytes() not in self.trials)
            if (following := next(untried, None)) is None:
                break
            self._try(following)
        return (first[-1], self.x) if self.best is None else (self.best.offsets, self.best.x)

    def _proposals(self, best: _Trial) -> Iterator[Indices]:
        taps, (periods, groups) = self.taps, best.offsets.shape
        known = [trial for trial in self.trials.values() if trial is not None]
        cuts = []
        for trial in known:
            # The objective is only nearly convex in the taps. A plane that passes above a known value is lowered.
            above = np.max([trial.cut.predict(other.offsets) - other.cut.value for other in known], axis=0)
            cuts.append(dataclasses.replace(trial.cut, value=trial.cut.value - above - best.cut.value))
        radius = 2 if groups <= FEW_GROUPS else 1
        low, high = np.maximum(best.offsets - radius, taps.low), np.minimum(best.offsets + radius, taps.high)
        proposed = best_offsets(cuts, low, high, taps.most_moves, self.tracker.remaining_s)
        if proposed is not None:
            promised = -np.max([cut.predict(proposed) for cut in cuts], axis=0).sum()
            if promised > tolerances.NEARLY_SETTLED * abs(best.value):
                yield proposed
        if groups <= FEW_GROUPS:
            for move in itertools.product((0, -1, 1), repeat=groups):
                if periods == 1 or np.count_nonzero(move) == 1:
                    yield np.clip(best.offsets + move, taps.low, taps.high)

    def _try(self, offsets: Indices) -> None:
        if offsets.tobytes() in self.trials:
            return
        self.trials[offsets.tobytes()] = None
        problem = self.build(offsets)
        x = self.x if self.best is None else self.best.x
        problem = dataclasses.replace(problem, controls=problem.controls.uncoupled(self.x))
        if (start := _start(problem, x, self.tracker)) is None:
            return
        point, multipliers = least_penalised(problem, start, self.tracker)
        self.unit = self.unit or MODEL_UNIT * problem.objective_scale / len(offsets)
        penalties = np.where(problem.limits.broken(point.excess), PENALTY * problem.objective_scale, 0.0)
        value = self._by_period(problem, point, penalties, len(offsets))
        cut = Cut(offsets.astype(float), value, self._slopes(offsets, problem, point, multipliers))
        trial = self.trials[offsets.tobytes()] = _Trial(offsets, point.x, cut)
        if self.taps.allow(offsets) and (self.best is None or self._gains(trial, self.best)):
            self.best = trial

    @staticmethod
    def _gains(trial: _Trial, best: _Trial) -> bool:
        """Between equals, the positions nearer the present ones win."""
        noise = tolerances.NEARLY_SETTLED / 5 * (abs(best.value) + 1)
        nearer = np.abs(trial.offsets).sum() < np.abs(best.offsets).sum()
        return bool(trial.value < best.value + (noise / 2 if nearer else -noise))

    def _slopes(self, offsets: Indices, problem: Problem, point: Point, multipliers: Floats) -> Floats:
        """The change of the Lagrangian for a step of each tap, at fixed set-points."""
        periods, groups = offsets.shape
        slopes, here = np.zeros(offsets.shape), self._by_period(problem, point, multipliers, periods)
        for group in range(groups):
            changes = []
            for step in (1, -1) if groups <= FEW_GROUPS else (1,):
                moved = self.build(offsets + step * (np.arange(groups) == group))
                if (there := moved.evaluate(point.x, point.state)) is not None:
                    changes.append(step * (self._by_period(moved, there, multipliers, periods) - here))
            slopes[:, group] = np.mean(changes, axis=0) if changes else 0
            self.tracker.pulse()
        return slopes

    def _by_period(self, problem: Problem, point: Point, multipliers: Floats, periods: int) -> Floats:
        priced = np.bincount(problem.limits.island, multipliers * point.excess, problem.model.islands)
        return (problem.objective_by_island(point.x, point.state) + priced).reshape(periods, -1).sum(axis=1) / self.unit
