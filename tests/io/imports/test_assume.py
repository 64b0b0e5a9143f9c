"""Runs that were made before a parameter existed."""

import numpy as np
import pytest

import calibrant
from helpers import edit, write_csv
from inline import run_inline

T = np.linspace(0, 2, 8)

CAMPAIGN = """
misfit = "ignore"
observations = { file = "observations.csv", coordinate = "t" }
outputs.y.noise = 0.05
method.name = "emulator"
[simulator]
python = "model.py:simulate"
[parameters]
a = { lower = 0, upper = 2 }
"""


@pytest.mark.long
def test_they_serve_the_larger_model_once_it_repeats_them(tmp_path, shell):
    y = T + 0.3 * T**2 + np.random.default_rng(0).normal(0, 0.05, len(T))
    write_csv(tmp_path / "observations.csv", t=T, y=y)
    (tmp_path / "model.py").write_text("def simulate(a, t): return {'y': a * t}")
    (tmp_path / "campaign.toml").write_text(CAMPAIGN)
    old_count = len(run_inline(tmp_path).runs.run)

    (tmp_path / "model.py").write_text("def simulate(a, eps, t): return {'y': a * t + eps * t**2}")
    larger = tmp_path / "larger.toml"
    larger.write_text(CAMPAIGN + "eps = { lower = 0, upper = 1 }")
    edit(larger, "[parameters]", 'table = { file = "campaign.zarr" }\n[parameters]')
    flags = ("--no-tracking", "--workers", 1)
    assert "assume = { eps" in shell("run", larger, *flags, code=2).stderr
    edit(larger, '.zarr" }', '.zarr", assume = { eps = 1 } }')
    assert "does not repeat the table's runs" in shell("run", larger, *flags, code=2).stderr
    edit(larger, "eps = 1", "eps = 0")
    shell("run", larger, *flags)

    slopes = np.column_stack([T, T**2])
    sds = 0.05 * np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    result = calibrant.open(larger)
    for name, mean, sd in zip(("a", "eps"), np.linalg.lstsq(slopes, y)[0], sds, strict=True):
        found = result.summary()["parameters"][name]
        assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=0.2 * sd)
    is_used = (result.runs.purpose == "table") & (result.runs.status == "done")
    assert is_used.sum() == old_count and (result.runs.eps[is_used] == 0).all()


@pytest.mark.parametrize(
    ("assumed", "said"), [("b = 0", "no parameter or control"), ('a = "0"', "a number"), ("c = 0", "logarithm")]
)
def test_a_wrong_assumption_is_refused(tmp_path, assumed, said):
    write_csv(tmp_path / "observations.csv", t=T, y=T)
    (tmp_path / "campaign.toml").write_text(CAMPAIGN + 'c = { prior = "loguniform", lower = 1, upper = 2 }')
    table = f'table = {{ file = "observations.csv", assume = {{ {assumed} }} }}'
    edit(tmp_path / "campaign.toml", 'python = "model.py:simulate"', table)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)
