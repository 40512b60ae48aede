"""Imported once by the fork server, so that every process forked from it starts warm, within milliseconds."""

import logging

from radial_opf.examples import read_example
from radial_opf.jobs import runtime
from radial_opf.studies import intake

try:
    for choice in ({}, {"method": "ar_opf"}):  # The second imports cvxpy.
        intake.run(intake.prepare(read_example("small_feeder") | choice))
    intake.run(intake.prepare(read_example("village_street")))
except Exception:
    # A cold worker is better than none, and a real job will report the fault to someone who can see it.
    logging.getLogger(__name__).exception("the warm-up solve failed")
runtime.settle()
