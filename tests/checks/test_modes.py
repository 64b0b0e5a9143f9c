"""Telling separate modes apart."""

import numpy as np
import pytest

from calibrant.checks.modes import separate_modes
from calibrant.report.verdict import verdict
from helpers import DIRECT, codes, decay, edit
from inline import run_inline


def test_modes_along_different_axes_are_separated_with_the_largest_first():
    centres = np.repeat([[0, 0], [20, 0], [20, 20]], [200, 500, 300], axis=0)
    modes = separate_modes(centres + np.random.default_rng(0).normal(size=centres.shape))
    assert [mode.tolist() for mode in modes] == [list(range(200, 700)), list(range(700, 1000)), list(range(200))]


@pytest.mark.long
def test_separate_modes_are_named_and_press_on_no_bound(tmp_path):
    decay(tmp_path, DIRECT, body="a = 2 + (a - 0.3) * (a - 2.5)")
    edit(tmp_path, "lower = 1, upper = 3", "lower = 0.1, upper = 14")
    summary = run_inline(tmp_path).summary()
    assert sorted(one["median"]["a"] for one in summary["modes"]) == pytest.approx([0.3, 2.5], abs=0.02)
    assert [one["weight"] for one in summary["modes"]] == pytest.approx([0.5, 0.5], abs=0.06)
    assert (codes(summary), verdict(summary)[-1].word) == ([], "2 modes")


@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy", "standard_exponential", "lognormal", "random"])
def test_one_mode_is_not_split_whatever_its_tails(draw):
    points = np.repeat(getattr(np.random.default_rng(0), draw)(size=(1000, 30)), 3, axis=0)
    assert len(separate_modes(points)) == 1
