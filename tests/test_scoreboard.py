"""The scoreboard's own logic, on a row that needs no measured data."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np

import tribox_gpu as tb


def test_a_row_that_loses_to_the_simple_method_fails_unless_that_is_known(tmp_path, rng):
    table = runpy.run_path(Path(__file__).parent.parent / "benchmarks/scoreboard/table.py")
    truth = 100 * tb.shepp_logan(32)
    np.save(tmp_path / "noisy.npy", truth + 5 * rng.standard_normal(truth.shape))

    def case(simple_score):
        def score(output):
            return tb.snr_db(truth, np.load(output))

        trial = table["Trial"](["denoise", tmp_path / "noisy.npy"], ".npy", score, simple_score, "--weight")
        return table["Case"](f"against {simple_score}", "SNR", "none", lambda shared, folder: trial)

    cases = [case(0), case(99), replace(case(99), allowance=99)]
    rows = table["score_cases"](cases, tmp_path, tmp_path, sweep=True)
    (failure,) = table["regressions"](cases, rows)
    assert failure.startswith("against 99: the default scores")
    assert 0 < float(rows[0]["Best other weight"]) < float(rows[0]["Default"]) + 1
