"""Figure 4's claim, with pandapower as the judge, and the figures that docs/paper.md gives for the benchmarks."""

from pathlib import Path

import pytest

from benchmarks.paper import injections
from benchmarks.paper.cables import RATING_A, compare
from benchmarks.paper.networks import cigre, ieee34

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "paper.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("length_km", [20, 25])
def test_only_ar_opf_and_the_refined_method_hold_the_rating(length_km):
    outcomes = compare(length_km)
    assert [name for name, outcome in outcomes.items() if outcome.holds] == ["AR-OPF", "Refined"]
    assert min(outcomes[name].highest_a for name in ("R-OPF", "AR-OPF without shunts")) > 1.04 * RATING_A
    assert outcomes["AR-OPF"].highest_a < outcomes["Refined"].highest_a == pytest.approx(RATING_A, rel=1e-4)


@pytest.mark.parametrize("build", [ieee34, cigre])
def test_the_page_has_the_gaps_that_are_measured(build):
    benchmark = build(False)
    voltage, current = injections.voltage_gap(benchmark), injections.current_gap(benchmark)
    assert (voltage.auxiliary, current.auxiliary) == pytest.approx((1.05, 1), abs=1e-5)
    assert f"| {voltage.element} | {voltage.true:.4f} | {voltage.widest:.4f} |" in PAGE
    assert f"| {current.element} | {current.true:.3f} |" in PAGE
