"""Search for the best whole positions over some periods. Every trial is an optimal power flow at whole positions."""

import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from radial_opf.opf import tolerances
from radial_opf.opf.arrays import Floats, Indices, Mask
from radial_opf.opf.dispatch.other_optima import concave_part
from radial_opf.opf.dispatch.refinement import Refined, refine
from radial_opf.opf.dispatch.search import better, local_optimum, with_other_optima
from radial_opf.opf.dispatch.starts import any_start, start_near
from radial_opf.opf.dispatch.taps.changers import Build, Taps, moves
from radial_opf.opf.dispatch.taps.planes import Cut, cut_at
from radial_opf.opf.dispatch.taps.proposal import Proposal, Proposer
from radial_opf.opf.problem.directions import held_to
from radial_opf.opf.problem.problem import Problem
from radial_opf.tracker import Tracker

DOUBTS = (0.0, 0.05, 0.25)  # Once the planes promise nothing, they are trusted less.
WORTHWHILE = 2e-5  # Share of the objective that doubted planes must promise. Trusted ones need only save a move.
LESS_VIOLATION = 0.99
HOPEFUL = 2e-3  # A promised violation within the planes' own error: 2e-4 pu, or 0.2 % of a rating.
MOST_TRIALS = 80
# Trials in a row that gain nothing, before the search ends.
PATIENCE_ALONE, PATIENCE_OVER_A_HORIZON, PATIENCE_WHILE_HOPEFUL, PATIENCE_WHILE_HOPELESS = 8, 3, 25, 2
FEW_POSITIONS = 5  # Periods times groups. Up to here a trial is cheap, and the search is thorough.


@dataclass(frozen=True)
class Trial:
    offsets: Indices
    problem: Problem
    found: Refined


class Search:
    """`best` keeps the caps on moves. Between equals it has the fewest moves from `origin`."""

    def __init__(self, build: Build, taps: Taps, origin: Indices, tracker: Tracker) -> None:
        self.build, self.taps, self.origin, self.tracker = build, taps, origin, tracker
        self.best: Trial | None = None
        self._explored: Trial | None = None
        self._tried: list[Indices] = []
        self._uncut: list[Trial] = []
        self._cuts: list[Cut] = []

    def _add(self, trial: Trial) -> bool:
        """True if it is the best so far."""
        self._tried.append(trial.offsets)
        self._uncut.append(trial)
        gains = self.taps.allow(trial.offsets) and (self.best is None or self._beats(trial, self.best))
        self.best = trial if gains else self.best
        return gains

    def try_each(self, candidates: Iterable[tuple[Indices, Floats]]) -> bool:
        """Each is a choice of offsets, and set-points to start from. True if one is the best so far."""
        before = self.best
        for offsets, x in candidates:
            if not any(np.array_equal(offsets, earlier) for earlier in self._tried):
                self._try(offsets, x)
        return self.best is not before

    def explore(self) -> bool:
        """Where losses pay, look for a better optimum at the best positions. True if there is one."""
        if (best := self.best) is None or best is self._explored:
            return False
        found = with_other_optima(best.problem, best.found, self.tracker)
        gains = found.point is not best.found.point and self._add(dataclasses.replace(best, found=found))
        self._explored = self.best
        return gains

    def improve(self) -> None:
        self._follow_proposals()
        while self._try_neighbours() or self.explore():
            self.tracker.pulse()

    def _follow_proposals(self) -> None:
        doubts, idle = list(DOUBTS), 0
        while doubts and len(self._tried) < MOST_TRIALS and (best := self._best_cut()) is not None:
            assert self.best is not None
            proposer = Proposer(self.best.problem, self.taps, self.origin, self._move_cost(self.best))
            wanted = self._wanted(self.best, doubted=bool(doubts[0]))
            proposal = proposer.propose(self._cuts, best, self._tried, doubts[0], wanted, self.tracker.remaining_s)
            if proposal is None:
                doubts.pop(0)
                continue
            held = best.point.holds
            gains = self._try(proposal.offsets, best.point.x if held else proposal.x, proposal.feeds)
            idle = 0 if gains else idle + 1
            if self.best.found.point.holds != held:
                doubts = list(DOUBTS)
            elif idle >= self._patience(proposal, self.best):
                doubts, idle = ([] if held else doubts[1:]), 0

    def _try_neighbours(self) -> bool:
        """Where losses pay, the objective lies under its planes, and only a trial shows what a step is worth."""
        best = self.best
        if best is None or not best.found.point.holds or best.offsets.size > FEW_POSITIONS:
            return False
        if concave_part(best.problem, best.found) is None:
            return False
        steps = np.array(list(itertools.product((0, -1, 1), repeat=best.offsets.size)))
        steps = steps[np.count_nonzero(steps, axis=1) <= (3 if best.offsets.size <= 3 else 2)]
        around = np.clip(best.offsets + steps.reshape(-1, *best.offsets.shape), self.taps.low, self.taps.high)
        return self.try_each((offsets, best.found.point.x) for offsets in around if not self.tracker.expired)

    def _best_cut(self) -> Cut | None:
        """Makes the planes of the latest trials. None if there is nothing to go by, or no time."""
        while self._uncut and not self.tracker.expired:
            trial = self._uncut.pop(0)
            if cut := cut_at(self.build, self.taps, trial.offsets, trial.problem, trial.found, self.tracker):
                self._cuts.append(cut)
        if self.best is None or self.tracker.expired:
            return None
        return next(cut for cut in self._cuts if cut.point is self.best.found.point)

    def _try(self, offsets: Indices, x: Floats, feeds: Mask | None = None) -> bool:
        problem = self.build(offsets)
        if (start := any_start(problem, x, self.tracker)) is None:
            self._tried.append(offsets)
            return False
        found = local_optimum(problem, start, self.tracker)
        if not found.point.holds and feeds is not None and problem.controls.two_way.any():
            directed = dataclasses.replace(problem, controls=held_to(problem.controls, feeds))
            if (start := start_near(directed, x, self.tracker)) is not None:
                found = better(found, refine(directed, start, self.tracker))
        return self._add(Trial(offsets, problem, found))

    def _beats(self, trial: Trial, other: Trial) -> bool:
        if trial.found.point.holds and other.found.point.holds:
            cost = self._move_cost(other)
            return self._merit(trial, cost) < self._merit(other, cost)
        return trial.found.point.beats(other.found.point, by=tolerances.NEARLY_SETTLED)

    def _wanted(self, best: Trial, doubted: bool) -> float:
        """What a proposal must promise to be worth a trial."""
        if not best.found.point.holds:
            return max(LESS_VIOLATION * best.found.point.violation, HOPEFUL)
        cost, size = self._move_cost(best), best.problem.size_of(best.found.point)
        return self._merit(best, cost) - (WORTHWHILE * size if doubted else cost / 2)

    def _patience(self, proposal: Proposal, best: Trial) -> int:
        if not best.found.point.holds:
            return PATIENCE_WHILE_HOPEFUL if proposal.promise < HOPEFUL else PATIENCE_WHILE_HOPELESS
        return PATIENCE_ALONE if best.offsets.size <= FEW_POSITIONS else PATIENCE_OVER_A_HORIZON

    def _merit(self, trial: Trial, move_cost: float) -> float:
        return trial.found.point.objective + move_cost * float(moves(trial.offsets, self.origin).sum())

    @staticmethod
    def _move_cost(trial: Trial) -> float:
        return tolerances.TIE * trial.problem.size_of(trial.found.point) / len(trial.offsets)
