"""Decks at the best point, and what else a program's campaign leads on to."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from helpers import decay, edit, program
from inline import run_inline


def test_decks_run_as_they_are_at_the_mode_or_at_draws(tmp_path, shell):
    result = run_inline(program(tmp_path))
    mode = {name: statistics["mode"] for name, statistics in result.summary()["parameters"].items()}
    shell("export", tmp_path, "decks", tmp_path / "best")
    (folder,) = [tmp_path / "best" / name for name in pd.read_csv(tmp_path / "best/decks.csv")["folder"]]
    subprocess.run(["./solver"], cwd=folder, check=True, capture_output=True)
    assert np.loadtxt(folder / "input.dat") == pytest.approx([mode["a"], mode["b"]]) and (folder / "out.txt").exists()
    assert "may hold results" in shell("export", tmp_path, "decks", tmp_path / "best", code=2).stderr

    calibrant_flows.export(tmp_path, "decks", tmp_path / "some", draws=3)
    drawn = [np.loadtxt(deck)[0] for deck in tmp_path.glob("some/draw-*/*/input.dat")]
    assert len(set(drawn)) == 3 and all(np.isclose(result.posterior["a"], value).any() for value in drawn)


def test_a_python_function_has_no_decks_and_a_parameter_without_effect_no_least_squares(tmp_path):
    edit(decay(tmp_path), "[observations]", 'idle = { prior = "normal", mu = 205, sigma = 8 }\n[observations]')
    result = run_inline(tmp_path)
    parameters = result.summary()["parameters"]
    assert parameters["idle"]["least_squares"] is None and "not determined" in str(result)
    assert parameters["idle"]["mode"] == pytest.approx(205, abs=1)
    assert parameters["a"]["least_squares"] == pytest.approx(parameters["a"]["mode"], abs=0.01)
    with pytest.raises(calibrant.InputError, match="a program's input files"):
        calibrant_flows.export(tmp_path, "decks", tmp_path / "best")
