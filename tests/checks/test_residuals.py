"""Residuals that contradict the noise."""

import re
from dataclasses import replace

import numpy as np
import pytest

from error_kinds import Measurements, log_uniform
from error_models import WORDS, faulty, sample
from helpers import as_stated, decay, edit, fixed, write_csv
from inline import run_inline


def test_a_wrong_model_is_named_even_with_estimated_noise(tmp_path):
    t = np.linspace(0, 4, 60)
    write_csv(decay(tmp_path, fixed(40)) / "observations.csv", t=t, y=2 * np.exp(-0.7 * t) + 0.1 * np.sin(3 * t))
    edit(tmp_path, "noise = 0.05", 'noise = { prior = "halfnormal", sigma = 1 }')
    (warning,) = run_inline(as_stated(tmp_path)).summary()["warnings"]
    assert (warning["code"], "streaks" in warning["message"]) == ("poor-fit", True)


@pytest.mark.parametrize("fault", WORDS)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_fault_is_named_and_its_line_mends_it(tmp_path, fault, seed):
    measurements, noise = faulty(fault, seed)
    _, misfit = sample(tmp_path, measurements, noise)
    assert [kind for kind, word in WORDS.items() if word in misfit.finding] == [fault]
    (line,) = re.findall(r"under \[outputs.y\], write `noise = (.*)`", misfit.mend)
    assert sample(tmp_path, measurements, line)[1] is None


@pytest.mark.parametrize("fault", ["clean", "clean counts"])
def test_clean_measurements_get_no_advice(tmp_path, fault):
    assert [sample(tmp_path, *faulty(fault, seed))[1] for seed in range(4)] == [None] * 4


def test_outliers_are_named_by_their_lines(tmp_path):
    measurements, noise = faulty("clean", 0)
    measurements.y[[3, 20]] += [15, -20]
    _, misfit = sample(tmp_path, measurements, noise)
    assert "2 outliers" in misfit.finding and misfit.finding.endswith("data.csv, lines 5 and 22.")


def test_a_drift_under_white_noise_is_what_one_correlation_length_leaves(tmp_path):
    measurements = Measurements.draw("correlated", 0, count=590)
    t = measurements.t
    y = 100 * np.exp(-0.5 * t) + np.sin(5 * t) + np.random.default_rng(0).normal(0, 1, len(t))
    noise = f"{{ scale = {log_uniform(0.1, 10)}, correlation_length = {log_uniform(0.001, 10)} }}"
    _, misfit = sample(tmp_path, replace(measurements, y=y), noise)
    assert "still drift slowly" in misfit.finding and "discrepancy" in misfit.mend
