"""The figures of `docs/paper.md`."""

import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from benchmarks.paper.cables import FORMULATIONS, RATING_A, Outcome
from benchmarks.paper.injections import condition_shares
from benchmarks.paper.networks import Benchmark
from radial_opf.report.drawing.palette import INK, PALE, SERIES

# Text stays text, and ids are the same in every run, so the files are small and change only with the results.
matplotlib.rcParams |= {
    "svg.fonttype": "none",
    "svg.hashsalt": "radial-opf",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": matplotlib.cycler(color=SERIES[:5], linestyle=["-", "--", "-.", ":", "-"]),
    "legend.frameon": False,
}


def plot_currents(outcomes: dict[float, dict[str, Outcome | None]], path: Path) -> None:
    figure = Figure((10, 3.1), layout="constrained")
    panels = figure.subplots(1, len(FORMULATIONS), sharex=True, sharey=True)
    for axes, name in zip(panels, FORMULATIONS, strict=True):
        found = [row[name] for row in outcomes.values()]
        for cable in next(filter(None, found)).currents_a:
            axes.plot(list(outcomes), [each.currents_a[cable] if each else math.nan for each in found], label=cable)
        if refused := [length for length, row in outcomes.items() if row[name] is None]:
            axes.axvspan(min(refused), max(outcomes), color=PALE, linewidth=0, label="infeasible")
        axes.axhline(RATING_A, color=INK, linewidth=0.8, linestyle=(0, (5, 3)), label="rating")
        axes.set(title=name, xlabel="Length of each cable, km", xlim=(0, max(outcomes)))
    panels[0].set_ylabel("True current, A")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, metadata={"Date": None})


def plot_conditions(cases: Sequence[tuple[Benchmark, float, float]], path: Path) -> None:
    """Each case is a network, the largest factor to show, and the MW at which the paper has C3 fail."""
    figure = Figure((10, 3.3), layout="constrained")
    panels = figure.subplots(1, len(cases), sharey=True)
    for axes, (benchmark, largest, quoted_mw) in zip(panels, cases, strict=True):
        factors = np.linspace(0, largest, 41).tolist()
        shares = [condition_shares(benchmark, factor) for factor in factors]
        for name in shares[0]:
            axes.plot([*map(benchmark.injection, factors)], [row[name] for row in shares], label=name.upper())
        axes.axhline(1, color=INK, linewidth=0.8, linestyle=(0, (5, 3)), label="limit")
        axes.plot([quoted_mw], [1], "D", color=INK, linestyle="", label="the paper's first failure (C3)")
        title = f"{benchmark.name}, {benchmark.variant}"
        axes.set(title=title, xlabel=f"{benchmark.measure.capitalize()}, MW", ylim=(0, 2))
    panels[0].set_ylabel("Value over its limit")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, metadata={"Date": None})
