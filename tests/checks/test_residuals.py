"""Residuals that contradict the noise."""

import numpy as np

from helpers import DIRECT, decay, edit, write_csv
from inline import run_inline


def test_a_wrong_model_is_named_even_with_estimated_noise(tmp_path):
    t = np.linspace(0, 4, 60)
    write_csv(decay(tmp_path, DIRECT) / "observations.csv", t=t, y=2 * np.exp(-0.7 * t) + 0.1 * np.sin(3 * t))
    edit(tmp_path, "noise = 0.05", 'noise = { prior = "halfnormal", sigma = 1 }')
    (warning,) = run_inline(tmp_path).summary()["warnings"]
    assert (warning["code"], "streaks" in warning["message"]) == ("poor-fit", True)
