"""Valid requests with absurd numbers get an answer or a clear failure, and never an unsafe set-point."""

import random

import pytest

from radial_opf.network.findings import InvalidInputError
from radial_opf.tracker import StudyError
from tests.networks import answer, mixed_network

ABSURD = [0, 1e-12, 1e-6, 1e-3, 0.5, 1, 30, 1e3, 1e6, 1e12, -1e-6, -1, -1e6]
HORIZON = {"start": "2026-01-01T00:00:00Z", "step_minutes": 30, "steps": 3}
PARTICIPANTS = [{"id": bus, "bus": bus, "max_export_mw": 5.0, "max_import_mw": 2.0} for bus in ("1", "2", "lv2")]
KINDS = [
    {"options": {"lower_bound": True}},
    {"method": "sequential", "objective": "curtailment"},
    {"method": "ar_opf", "objective": "losses"},
    {"kind": "load_flow"},
    {"kind": "conditions"},
    {"kind": "schedule", "horizon": HORIZON},
    {"kind": "envelopes", "participants": PARTICIPANTS, "fairness": "max_total"},
    {"kind": "envelopes", "participants": PARTICIPANTS},
    {"kind": "hosting_capacity"},
]


def absurd_request(seed):
    rng, network = random.Random(seed), mixed_network(seed % 7, pv_mw=0.4)
    network["transformers"][3]["tap"]["controllable"] = seed % 4 == 0
    rows = [row for rows in network.values() for row in rows]
    for row in rng.sample(rows, rng.randint(1, 3)):
        if fields := [name for name, value in row.items() if isinstance(value, float)]:
            row[rng.choice(fields)] = rng.choice(ABSURD)
    return {"network": network, **KINDS[seed % len(KINDS)]}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_absurd_numbers_end_in_an_answer_or_a_clear_failure():
    answered = 0
    for seed in range(180):
        try:
            result = answer(absurd_request(seed))
        except (InvalidInputError, StudyError):
            continue
        answered += 1
        for period in result.get("periods") or [result]:
            if period.get("outcome") == "solved" and "buses" in period:
                margins = [row[side] or 0 for row in period["buses"] for side in ("margin_low_pu", "margin_high_pu")]
                assert min(margins) >= -1e-6, seed
                assert all(
                    (row["margin_a"] or 0) >= -1e-5 * max(row["i_from_a"], row["i_to_a"]) for row in period["branches"]
                ), seed
    assert answered > 60
