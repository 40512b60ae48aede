"""One `opf` job over HTTP, beside pandapower's `runopp` and IPOPT on the same request."""

import dataclasses
import json
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks import report
from benchmarks.options import METHODS, Options
from benchmarks.timed_service import Timing, timed_service
from tests.peers.feeders import OBERRHEIN, SIMBENCH_MVLV, feeder
from tests.peers.ipopt_opf import PeerAnswer, ipopt
from tests.peers.pandapower_flow import faults
from tests.peers.pandapower_opf import runopp
from tests.peers.scenarios import sunny_noon

CASES = Path(__file__).resolve().parents[1] / "tests" / "cases"
# ieee34_pv is left out: its inverters have circles and power factors, which runopp cannot express.
SMALL_CASES = ("cigre_mv_der", "case33bw_pv", "case33bw_losses", "case33bw_undervoltage")
SMALL_FEEDERS = ("1-LV-rural1--2-sw", "1-LV-semiurb4--2-sw", "1-MV-rural--2-sw", "1-MV-urban--2-sw", OBERRHEIN)
TIMES_FASTER_THAN_RUNOPP = {"default": 5, "sequential": 15}
LARGEST_GAP = 1e-4


@dataclasses.dataclass(frozen=True)
class Comparison:
    name: str
    request: dict
    ours: dict[str, Timing]
    ipopt: PeerAnswer

    def gap(self, objective: float) -> float:
        return (objective - self.ipopt.objective) / abs(self.ipopt.objective)


def run(options: Options) -> bool:
    met = []
    for size, names, measure in (("small", (*SMALL_CASES, *SMALL_FEEDERS), _small), ("large", SIMBENCH_MVLV, _large)):
        if chosen := [name for name in names if options.only in f"{size} {name}"]:
            met.append(measure({name: _request(name) for name in chosen}, options.runs))
    if not met:
        raise SystemExit(f"No network has {options.only!r} in its name.")
    return all(met)


def _request(name: str) -> dict:
    return json.loads((CASES / name / "request.json").read_text()) if name in SMALL_CASES else sunny_noon(feeder(name))


def _small(requests: dict[str, dict], runs: int) -> bool:
    report.heading(
        "Speed, 15 to 200 buses",
        f"Submit to result over HTTP on a warm service. The service and `runopp` take {3 * runs} turns each, so that "
        "both meet the same state of the machine, and figures are medians. The time of `runopp` leaves out building "
        "its net. In brackets: how many times faster than `runopp`.",
    )
    report.table(["Network", "Buses", *METHODS, "runopp", "runopp's gap", "IPOPT build", "IPOPT solve"])
    comparisons, ratios = [], {method: [] for method in METHODS}
    with timed_service() as service:
        for name, request in requests.items():
            turns = [
                ({method: service.time(request | fields, 3) for method, fields in METHODS.items()}, runopp(request))
                for _ in range(3 * runs)
            ]
            ours = {method: _middle([turn[method] for turn, _ in turns]) for method in METHODS}
            peer = _median([answer for _, answer in turns], name)
            found = Comparison(name, request, ours, _median([ipopt(request) for _ in range(runs)], name))
            comparisons.append(found)
            for method in METHODS:
                ratios[method].append(median(answer.solve_s / turn[method].seconds for turn, answer in turns))
            report.row(
                name,
                len(request["network"]["buses"]),
                *(f"{report.duration(ours[method].seconds)} ({ratios[method][-1]:.1f})" for method in METHODS),
                report.duration(peer.solve_s),
                report.percent(found.gap(peer.objective)),
                *map(report.duration, (found.ipopt.build_s, found.ipopt.solve_s)),
            )
    means = {method: geometric_mean(ratios[method]) for method in METHODS}
    targets = [
        (f"{method}: {goal} times faster than runopp, geometric mean", f"{means[method]:.1f}", means[method] >= goal)
        for method, goal in TIMES_FASTER_THAN_RUNOPP.items()
    ]
    return report.verdicts([*targets, *_answers(comparisons)])


def _large(requests: dict[str, dict], runs: int) -> bool:
    report.heading(
        "Speed, 5,000 to 10,000 buses",
        f"Submit to result over HTTP, median of {runs} runs, each method on a service of its own after one run to warm "
        "it. In brackets: how many times faster than IPOPT's build plus solve (default) or solve alone (sequential).",
    )
    report.table(["Network", "Buses", *METHODS, "IPOPT build", "IPOPT solve"])
    comparisons, ratios = [], {method: [] for method in METHODS}
    for name, request in requests.items():
        ours = {}
        for method, fields in METHODS.items():
            with timed_service() as service:
                ours[method] = service.time(request | fields, runs)
        peer = _median([ipopt(request) for _ in range(runs)], name)
        comparisons.append(Comparison(name, request, ours, peer))
        ratios["default"].append((peer.build_s + peer.solve_s) / ours["default"].seconds)
        ratios["sequential"].append(peer.solve_s / ours["sequential"].seconds)
        report.row(
            name,
            len(request["network"]["buses"]),
            *(f"{report.duration(ours[method].seconds)} ({ratios[method][-1]:.1f})" for method in METHODS),
            *map(report.duration, (peer.build_s, peer.solve_s)),
        )
    default, sequential = min(ratios["default"]), min(ratios["sequential"])
    targets = [
        ("default: no slower than IPOPT's build plus solve, on each", f"{default:.2f}", default >= 1),
        ("sequential: twice as fast as IPOPT's solve alone, on each", f"{sequential:.2f}", sequential >= 2),
    ]
    return report.verdicts([*targets, *_answers(comparisons)])


def _middle(timings: list[Timing]) -> Timing:
    return sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2]


def _median(answers: list[PeerAnswer], name: str) -> PeerAnswer:
    """A time that a peer spent failing is nothing to compare with, so a failure stops the benchmark."""
    if not answers[0].solved:
        raise RuntimeError(f"A peer failed on {name}: {answers[0].status}")
    build_s, solve_s = median(answer.build_s for answer in answers), median(answer.solve_s for answer in answers)
    return dataclasses.replace(answers[0], build_s=build_s, solve_s=solve_s)


def _answers(comparisons: list[Comparison]) -> list[tuple[str, str, bool]]:
    """Print what was answered and where the time went. Speed counts only if the answers are right."""
    report.table(["Network", "Method", "Objective", "IPOPT", "Gap", "Worker's peak so far", "Stages"])
    gaps, wrong = [], []
    for found in comparisons:
        for method, timing in found.ours.items():
            wrong += [f"{found.name}, {method}: {fault}" for fault in faults(found.request, timing.result)[:3]]
            gaps.append(found.gap(timing.objective))
            report.row(
                found.name,
                method,
                *(f"{objective:.7g}" for objective in (timing.objective, found.ipopt.objective)),
                report.percent(gaps[-1]),
                report.megabytes(timing.peak_bytes),
                report.stages(timing.result["timings"]),
            )
    report.bullets(wrong)
    return [
        ("Every answer within 0.01 % of IPOPT", report.percent(max(gaps)), max(gaps) <= LARGEST_GAP),
        ("Every answer confirmed by pandapower's load flow", f"{len(wrong)} faults", not wrong),
    ]
