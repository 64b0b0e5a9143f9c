"""Leaving out one experiment at a time."""

import numpy as np
import pytest
from scipy import stats

import calibrant
from calibrant.studies.validation.accuracy import score, summarised
from calibrant_flows.studies.validation import cross_validate
from helpers import as_stated, codes, shots
from inline import run_inline, session_for


def validated(folder, truth=None):
    with session_for(folder) as session:
        return cross_validate(session, truth)["outputs"]


@pytest.mark.slow
@pytest.mark.long
def test_a_discrepancy_mends_a_poor_fit_covers_left_out_experiments_and_wins_on_evidence(tmp_path, shell):
    method = 'name = "direct"\n[sampler]\ness = 300'
    discrepancy = "discrepancy = { scale = { lower = 0, upper = 1 }, length = 1 }"
    wrong = run_inline(as_stated(shots(tmp_path / "wrong", method, 0.2))).summary()
    mended = run_inline(shots(tmp_path / "mended", method, 0.2, discrepancy)).summary()
    assert (codes(wrong), codes(mended)) == (["poor-fit"], [])
    assert "`discrepancy`" in wrong["warnings"][0]["message"]
    assert validated(tmp_path / "wrong")["y"]["coverage"] < 0.6
    assert shell.json("validate", tmp_path / "mended", "--workers", 1)["outputs"]["y"]["coverage"] > 0.88
    best, _ = shell.json("summary", tmp_path / "wrong", tmp_path / "mended")["ranking"]
    assert (best["campaign"], best["probability"] > 0.999) == (str(tmp_path / "mended"), True)


@pytest.mark.parametrize(
    "method",
    [
        pytest.param('name = "emulator"\nbudget = 90', marks=pytest.mark.long),
        'name = "likelihood-surrogate"\ntrajectories = 20',
    ],
)
@pytest.mark.long
def test_a_right_model_validates_on_its_stored_runs(tmp_path, method):
    runs = run_inline(shots(tmp_path, method)).runs.sizes["run"]
    found = validated(tmp_path)["y"]
    assert (found["rmse"], found["coverage"], found["level_q90"]) == pytest.approx((0.05, 0.95, 0.9), rel=0.1)
    assert calibrant.open(tmp_path).runs.sizes["run"] == runs


def test_the_scores_are_the_papers():
    draws, values = np.random.default_rng(0).normal([10, 20], [1, 4], (100_000, 2)), np.array([11.0, 10.0])
    found = summarised([score(draws, values)])
    levels = 2 * stats.norm.cdf([1, 2.5]) - 1
    expected = np.sqrt((1 / 11**2 + 1) / 2), np.quantile(levels, 0.9), 0.5
    assert (found["rmsre"], found["level_q90"], found["coverage"]) == pytest.approx(expected, rel=0.01)
