"""Requests that are known to be feasible: is every one answered?"""

import multiprocessing
import statistics
import time
from dataclasses import dataclass

from benchmarks import report
from benchmarks.options import METHODS, Options
from radial_opf.studies import intake
from radial_opf.tracker import StudyError
from tests.peers.pandapower_flow import faults, schedule_faults
from tests.peers.planted import planted

PROCESSES = 2


@dataclass(frozen=True)
class Outcome:
    seed: int
    kind: str
    answered: bool
    faults: list[str]
    seconds: float


def run(options: Options) -> bool:
    seeds = options.seeds or range(options.requests)
    report.heading(
        "Known-feasible requests",
        f"{len(seeds)} seeded requests, in process, with the methods in turns. Set-points, stored energy and up to "
        "five taps are drawn first, and the limits put just outside their load flow in pandapower. Answers are "
        "replayed there.",
    )
    with multiprocessing.get_context("spawn").Pool(PROCESSES) as pool:
        outcomes = pool.map(_outcome, seeds, chunksize=5)
    report.table(["Kind", "Requests", "Unanswered", "Faulty", "Median time", "Longest"])
    for kind in sorted({outcome.kind for outcome in outcomes}):
        own = [outcome for outcome in outcomes if outcome.kind == kind]
        times = [outcome.seconds for outcome in own]
        figures = map(report.duration, (statistics.median(times), max(times)))
        report.row(kind, len(own), *_counts(own), *figures)
    report.bullets(f"Seed {outcome.seed}: {outcome.faults[0]}" for outcome in outcomes if outcome.faults)
    unanswered, faulty = _counts(outcomes)
    return report.verdicts(
        [("None is unanswered", str(unanswered), not unanswered), ("No answer is faulty", str(faulty), not faulty)]
    )


def _counts(outcomes: list[Outcome]) -> tuple[int, int]:
    return sum(not each.answered for each in outcomes), sum(each.answered and bool(each.faults) for each in outcomes)


def _outcome(seed: int) -> Outcome:
    request = planted(seed) | list(METHODS.values())[seed % len(METHODS)]
    kind, started = request.get("kind", "opf"), time.process_time()
    try:
        result = intake.run(intake.prepare(request))
    except StudyError as error:
        return Outcome(seed, kind, False, [error.detail], time.process_time() - started)
    seconds, check = time.process_time() - started, faults if kind == "opf" else schedule_faults
    return Outcome(seed, kind, result["outcome"] == "solved", check(request, result), seconds)
