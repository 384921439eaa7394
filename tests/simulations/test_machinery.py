"""The calibration machinery works. The calibration itself is `python -m tests.simulations`."""

from dataclasses import replace

import pytest

from tests.simulations import tables
from tests.simulations.__main__ import MANUAL, saved_records
from tests.simulations.records import Cell, Record, run
from tests.simulations.settings import LINEAR


def test_a_run_resumes_and_reruns_and_the_manual_shows_the_saved_results(tmp_path):
    # By hand: E[M(0)] = 0.3 × 0.4, and the mediator's slope is 0.5 + 0.25a.
    truth = LINEAR.estimand.truth(LINEAR.world, people=100_000)
    assert truth == pytest.approx({"cde": 0.65, "pnde": 0.43, "tnie": 0.375, "te": 0.805}, abs=0.003)

    whole, parts = tmp_path / "whole.json", tmp_path / "parts.json"
    for path in (whole, parts):
        Record({effect: Cell(value) for effect, value in truth.items()}).save(path)
    # No coverage in 4 data sets is within range, so there is a rerun.
    at_once = run(replace(LINEAR, data_sets=4, rerun=6), whole)
    run(replace(LINEAR, data_sets=2, rerun=2), parts)
    resumed = run(replace(LINEAR, data_sets=4, rerun=6), parts)
    assert resumed.cells == at_once.cells
    assert (resumed.data_sets, resumed.cells["te"].count, resumed.failures) == (6, 6, {})
    assert abs(resumed.cells["te"].bias) < 4 * resumed.cells["te"].estimated_error / 6**0.5

    page = MANUAL.read_text(encoding="utf-8")
    assert tables.rewrite(page, saved_records()) == page
