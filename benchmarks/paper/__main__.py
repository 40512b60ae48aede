"""Reproduce Section VII of the paper: print the tables of docs/paper.md, and write its plots."""

import argparse
from pathlib import Path

from benchmarks.paper import cables, injections, plots
from benchmarks.paper.networks import Benchmark, cigre, ieee34
from benchmarks.report import heading, row, table
from radial_opf.report.words.kinds import CONDITIONS

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
LENGTHS_KM = [half / 2 for half in range(2, 61)]
TABULATED_KM = (1, 10, 15, 18, 20, 22, 24, 26, 27, 30)
# What the paper prints, for comparison only.
FIRST_FAILURE = {"IEEE 34": (2.2, 1.073), "CIGRE MV": (18.01, 1.0857)}
VOLTAGE_GAP = {"IEEE 34": ("its node 20", "1.0489", "0.0011"), "CIGRE MV": ("its node 8", "", "0.0037")}
TRUE_CURRENT = {"IEEE 34": "0.91", "CIGRE MV": "0.912"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--images", type=Path, default=IMAGES, metavar="FOLDER", help="default: docs/images")
    images = parser.parse_args().images
    images.mkdir(parents=True, exist_ok=True)
    families = [[build(False), build(True)] for build in (ieee34, cigre)]
    figure_4(images)
    conditions(families, images)
    compression(families)


def figure_4(images: Path) -> None:
    heading("Figure 4", "The highest true current, and the battery's power. Bold breaks the rating of 120 A.")
    outcomes = {length: cables.compare(length) for length in LENGTHS_KM}
    rows = [[f"{length} km", *map(_current, outcomes[length].values())] for length in TABULATED_KM]
    table(["Each cable", *cables.FORMULATIONS], rows)
    table(["Formulation", "Lengths at which it breaks the rating", "Lengths that it calls infeasible"])
    for name in cables.FORMULATIONS:
        found = {length: each[name] for length, each in outcomes.items()}
        broken = [length for length, outcome in found.items() if outcome and not outcome.holds]
        row(name, _span(broken), _span([length for length, outcome in found.items() if outcome is None]))
    plots.plot_currents(outcomes, images / "paper-currents.svg")


def conditions(families: list[list[Benchmark]], images: Path) -> None:
    heading(
        "Conditions",
        "The MW at which each first fails, and the highest voltage where C3 does. In brackets: value over limit.",
    )
    table(["Network", "MW of", *map(str.upper, CONDITIONS), "Voltage"])
    plotted = []
    for family in families:
        quoted_mw, quoted_pu = FIRST_FAILURE[family[0].name]
        row(
            f"*{family[0].name}, paper*",
            family[0].measure,
            "",
            "",
            f"*{quoted_mw}, the first*",
            "",
            "",
            f"*{quoted_pu} pu*",
        )
        for benchmark in family:
            factors = injections.first_failures(benchmark)
            failing = [factor for factor in factors.values() if factor is not None]
            voltage = f"{injections.highest_voltage(benchmark, factors['c3']):.4f} pu" if factors["c3"] else ""
            row(_name(benchmark), benchmark.measure, *(_failure(benchmark, *each) for each in factors.items()), voltage)
            if benchmark is family[0]:
                plotted.append((benchmark, 1.25 * max(failing), quoted_mw))
    plots.plot_conditions(plotted, images / "paper-conditions.svg")


def compression(families: list[list[Benchmark]]) -> None:
    heading("Auxiliary voltage", "At the injection where it first reaches 1.05 pu.")
    table(["Network", "MW", "First at", "True voltage there, pu", "Widest gap, pu"])
    for family in families:
        row(f"*{family[0].name}, paper*", "", *(text and f"*{text}*" for text in VOLTAGE_GAP[family[0].name]))
        for benchmark in family:
            gap = injections.voltage_gap(benchmark)
            megawatts = f"{benchmark.injection(gap.factor):.2f}"
            row(_name(benchmark), megawatts, gap.element, f"{gap.true:.4f}", f"{gap.widest:.4f}")

    heading("Auxiliary current", "At the injection where it first reaches the rating.")
    table(["Network", "MW", "First at", "True current over the rating", "Its square"])
    for family in families:
        row(f"*{family[0].name}, paper*", "", "*its line 1*", f"*{TRUE_CURRENT[family[0].name]}*", "")
        for benchmark in family:
            gap = injections.current_gap(benchmark)
            megawatts = f"{benchmark.injection(gap.factor):.2f}"
            row(_name(benchmark), megawatts, gap.element, f"{gap.true:.3f}", f"{gap.true**2:.3f}")


def _name(benchmark: Benchmark) -> str:
    return f"{benchmark.name}, {benchmark.variant}"


def _current(outcome: cables.Outcome | None) -> str:
    if outcome is None:
        return "infeasible"
    current = f"{outcome.highest_a:.1f} A"
    return f"{current if outcome.holds else f'**{current}**'}, {outcome.battery_mw:.2f} MW"


def _span(lengths: list[float]) -> str:
    return f"{min(lengths):g} to {max(lengths):g} km" if lengths else "none"


def _failure(benchmark: Benchmark, name: str, factor: float | None) -> str:
    if factor == 0:
        return f"always ({injections.condition_shares(benchmark, 0)[name]:.3f})"
    return "never" if factor is None else f"{benchmark.injection(factor):.2f}"


if __name__ == "__main__":
    main()
