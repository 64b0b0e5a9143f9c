"""Whole campaigns with errors that are not plain and normal. `tests/model/errors` has each kind's own algebra."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import calibrant
import public_counts
from error_kinds import Measurements
from helpers import as_stated, assert_matches, codes, edit, needs_data, write_csv
from inline import run_inline


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("poisson", "emulator"),
        *[pytest.param(name, "emulator", marks=pytest.mark.long) for name in ("binomial", "censored-log")],
        *[
            pytest.param(name, "emulator", marks=pytest.mark.slow)
            for name in ("student-t", "proportional", "correlated")
        ],
        pytest.param("negative-binomial", "likelihood-surrogate", marks=pytest.mark.long),
    ],
)
def test_the_posterior_and_the_evidence_are_those_of_quadrature(tmp_path, name, method):
    measurements = Measurements.draw(name, 0)
    exact, log_evidence = measurements.exact()
    summary = run_inline(measurements.write(tmp_path, f'name = "{method}"')).summary()
    assert_matches(summary, exact)
    assert summary["log_evidence"] + summary["log_jacobian"] == pytest.approx(log_evidence, abs=0.2)
    assert set(codes(summary)) <= {"at-bound"}
    assert method != "emulator" or summary["runs"]["done"] <= 80


@needs_data
@pytest.mark.parametrize("write", [public_counts.boarding_school, public_counts.motorette])
@pytest.mark.slow
def test_public_data_match_their_references(tmp_path, write):
    exact = write(tmp_path, "emulator")
    assert_matches(run_inline(tmp_path).summary(), exact)


@pytest.mark.slow
def test_a_cheap_model_and_a_table_of_runs_serve_counts_that_fall_to_zero(tmp_path):
    measurements = Measurements.draw("poisson", 7)
    assert measurements.y.min() == 0
    exact, _ = measurements.exact()
    first = measurements.write(tmp_path / "first", 'name = "emulator"\nmean = "cheap.py:simulate"')
    (first / "cheap.py").write_text((first / "model.py").read_text().replace("a * np", "0.9 * a * np"))
    assert_matches(run_inline(first).summary(), exact)

    second = measurements.write(tmp_path / "second", 'name = "emulator"')
    edit(second, 'python = "model.py:simulate"', f'table = "{calibrant.load(first).store_path}"')
    assert_matches(run_inline(second).summary(), exact)


@pytest.mark.long
def test_a_simulator_that_returns_counts_for_probabilities_is_told_so(tmp_path, shell):
    folder = Measurements.draw("binomial", 0).write(tmp_path)
    edit(folder / "model.py", "1 - np.exp(-amount / 50)", "amount")
    assert "must be a probability" in " ".join(shell("check", folder).stdout.split())
    assert "must be a probability" in " ".join(shell("run", folder, "--no-tracking", code=1).stderr.split())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Object at work")
@pytest.mark.parametrize("method", ["emulator", pytest.param("likelihood-surrogate", marks=pytest.mark.slow)])
def test_censored_counts_go_through_every_command(tmp_path, shell, method):
    folder = Measurements.draw("negative-binomial", 6).write(tmp_path, f'name = "{method}"\n[sampler]\ness = 300')
    table = pd.read_csv(folder / "data.csv")
    table = table.assign(
        run=np.arange(40) % 4, y=table.y.clip(lower=2), seen=(table.y > 2).map({True: "yes", False: "no"})
    )
    table.to_csv(folder / "data.csv", index=False)
    edit(folder, "[outputs.y]", 'experiment = "run"\n[outputs.y]\ncensored.below = { column = "seen", equals = "no" }')

    said = " ".join(shell("check", folder).stdout.split())
    assert "negative-binomial" in said and f"{np.sum(table.y == 2)} censored" in said
    shell("run", folder, "--no-tracking")
    assert "A triangle is a censored value" in (folder / "report.html").read_text()
    stored = xr.open_datatree(calibrant.load(folder).store_path, engine="zarr", consolidated=False)
    assert list(stored.observed_data.y_censored.values) == list(-1 * (table.y == 2))
    predictive = stored.posterior_predictive.y.values
    assert (predictive == np.round(predictive)).all() and predictive.min() == 0

    assert shell.json("validate", folder)["outputs"]["y"]["coverage"] > 0.85
    if method == "emulator":
        (folder / "points.csv").write_text("t\n1\n5.5\n")
        predicted = shell("predict", folder, "--at", folder / "points.csv").stdout
        assert (pd.read_csv(StringIO(predicted)).select_dtypes("number") > 0).all(axis=None)

    shell("synthesize", folder, "--set", "a=30", "--set", "k=0.9")
    ((_, made_up),) = calibrant.load(folder / "synthetic.toml").data.observed
    assert list(made_up.censored) == list(-1 * (made_up.values <= 2))
    assert made_up.values.min() == 2 and 15 < np.sum(made_up.values == 2) < 35


def dose_response(folder, stray_dose):
    """A Hill curve, with one death at a dose that should kill none. Returns the exact moments, where that is not 0."""
    dose = np.array([stray_dose, 0.3, 1, 2, 3, 5, 10, 100])
    dead = np.array([1, 0, 0, 13, 23, 39, 40, 40])
    write_csv(folder / "data.csv", dose=dose, dead=dead)
    (folder / "model.py").write_text("def simulate(e, h, dose):\n    return {'dead': dose**h / (e**h + dose**h)}\n")
    (folder / "campaign.toml").write_text("""
simulator.python = "model.py:simulate"
parameters = { e = { lower = 0.2, upper = 20 }, h = { lower = 0.5, upper = 10 } }
observations = { file = "data.csv", coordinate = "dose" }
outputs.dead.noise = { distribution = "binomial", trials = 40 }
method.name = "emulator"
""")
    e, h = np.meshgrid(np.linspace(1.5, 4, 200), np.linspace(1, 9, 200))
    with np.errstate(all="ignore"):
        probability = 1 / (1 + (e[..., None] / dose) ** h[..., None])
        weights = special.softmax(stats.binom.logpmf(dead, 40, probability).sum(axis=-1))
    means = {"e": np.sum(weights * e), "h": np.sum(weights * h)}
    return {
        name: (means[name], np.sum(weights * (grid - means[name]) ** 2) ** 0.5) for name, grid in (("e", e), ("h", h))
    }


@pytest.mark.long
def test_a_count_whose_mean_is_tiny_pulls_as_it_should_and_is_named(tmp_path):
    exact = dose_response(tmp_path, 0.001)
    summary = run_inline(as_stated(tmp_path)).summary()
    assert_matches(summary, exact)
    assert codes(summary) == ["poor-fit"]
    assert "impossible: data.csv, line 2." in summary["warnings"][0]["message"]


@pytest.mark.long
def test_a_count_whose_mean_the_emulator_cannot_tell_from_zero_is_warned_of(tmp_path):
    dose_response(tmp_path, 0)
    (warning,) = run_inline(tmp_path).summary()["warnings"]
    assert (warning["code"], "data.csv, line 2." in warning["message"]) == ("emulator-error", True)


def test_proportional_errors_bear_a_simulated_zero_below_a_limit(tmp_path):
    folder = Measurements.draw("proportional", 0).write(tmp_path, 'name = "emulator"', noise="{ proportional = 0.3 }")
    t = np.arange(8)
    write_csv(folder / "data.csv", t=t, y=["<1", *(100 * t * np.exp(-0.5 * t))[1:]])
    edit(folder / "model.py", '"y": amount', '"y": t * amount')
    summary = run_inline(folder).summary()
    assert codes(summary) == []
    assert summary["parameters"]["k"]["mean"] == pytest.approx(0.5, abs=0.02)
