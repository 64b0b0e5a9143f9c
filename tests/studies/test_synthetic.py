"""Measurements made up from chosen parameters."""

import numpy as np
import pytest

import calibrant
from calibrant import InputError
from helpers import decay, edit, write_csv
from inline import run_inline


@pytest.mark.long
def test_made_up_measurements_follow_the_campaigns_noise_and_are_recovered(tmp_path, shell):
    folder = decay(tmp_path, 'name = "emulator"\nbudget = 30')
    write_csv(folder / "observations.csv", t=np.linspace(0, 4, 400), y=np.ones(400), sd=np.tile([0.02, 0.2], 200))
    edit(folder, "noise = 0.05", 'transform = "log"\nnoise = { column = "sd" }')
    assert "outside the priors: uniform(1, 3)" in shell("synthesize", folder, "--set", "a=9", code=2).stderr
    shell("synthesize", folder, "--set", "a=1.5", "--workers", 1)
    _, t, y, sd = np.loadtxt(folder / "synthetic.csv", delimiter=",", skiprows=1).T
    assert np.std((np.log(y) - np.log(1.5) + 0.7 * t) / sd) == pytest.approx(1, abs=0.1)
    found = run_inline(folder / "synthetic.toml").summary()["parameters"]
    assert abs(found["a"]["mean"] - 1.5) < 3 * found["a"]["sd"] < 0.02
    assert "exists already" in shell("synthesize", folder, code=2).stderr
    (folder / "loop.toml").write_text('extends = "loop.toml"')
    with pytest.raises(InputError, match="name another campaign file"):
        calibrant.load(folder / "loop.toml")


@pytest.mark.long
def test_relative_noise_is_sized_by_the_made_up_values_and_not_by_the_real_ones(tmp_path, shell):
    folder = decay(tmp_path, body="if t[0] == 0: return {'y': a * np.exp(-b * t) * (t > 0)}")
    write_csv(folder / "observations.csv", t=np.linspace(0, 4, 400), y=np.tile([100, 0.001], 200))
    edit(folder, "noise = 0.05", "noise = { relative = 0.05 }")
    shell("synthesize", folder, "--set", "a=1.5", "--workers", 1)

    t, y = np.genfromtxt(folder / "synthetic.csv", delimiter=",", skip_header=1, usecols=(1, 2)).T
    relative_errors = y[1:] / (1.5 * np.exp(-0.7 * t[1:])) - 1
    assert np.std(relative_errors[::2]) == pytest.approx(0.05, rel=0.15)
    assert np.std(relative_errors[1::2]) == pytest.approx(0.05, rel=0.15)
    assert np.isnan(y[0]), "an exact 0 can have no relative noise"
    assert calibrant.load(folder / "synthetic.toml").name == "synthetic"
