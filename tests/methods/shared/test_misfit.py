"""Whole campaigns whose simulator or stated noise is wrong."""

import logging
import re

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant.errors import InputError
from calibrant.report.page import render
from calibrant.store.layout import Layout
from calibrant_flows.studies.validation import cross_validate
from helpers import FEW_DRAWS, codes, edit, write_csv
from inline import run_inline, session_for

MODEL = """
import numpy as np

def simulate(gain, delay, load, t):
    return {"y": gain * load * -np.expm1(-t / delay), "top": gain * load}
"""
CAMPAIGN = """
{top}
[simulator]
python = "model.py:simulate"
[parameters]
gain = {{ lower = 1, upper = 3 }}
delay = {{ lower = 1.5, upper = 4.5 }}
[controls]
load = {{ lower = 1, upper = 5 }}
[observations]
file = "data.csv"
coordinate = "t"
[outputs.y]
noise = {noise}
[outputs.top]
scalar = true
[method]
{method}
"""
T = np.linspace(0.5, 10, 14)
LOADS = np.array([[1.0], [2.0], [3.0], [4.0]])
TRUTH = {"gain": 2.0, "delay": 3.0}
DIRECT = 'name = "direct"' + FEW_DRAWS
EMULATOR = 'name = "emulator"\n[sampler]\ness = 400'


def rise(load):
    return 2 * load * -np.expm1(-T / 3)


def with_ripple(load):
    return rise(load) + 0.1 * np.sqrt(load) * np.sin(1.2 * T)


def campaign(folder, y, method=DIRECT, noise=0.02, top=""):
    folder.mkdir(exist_ok=True)
    if y.dtype.kind == "f":
        y = y + 0.02 * np.random.default_rng(0).standard_normal(y.shape)
    write_csv(folder / "data.csv", load=np.repeat(LOADS, len(T)), t=np.tile(T, len(LOADS)), y=y.ravel())
    (folder / "model.py").write_text(MODEL)
    (folder / "campaign.toml").write_text(CAMPAIGN.format(method=method, noise=noise, top=top))
    return folder


def holds_truth(parameters):
    return all(parameters[name]["q2.5"] < value < parameters[name]["q97.5"] for name, value in TRUTH.items())


def predicted(folder, load):
    table = calibrant_flows.predict(folder, pd.DataFrame({"load": load, "t": T}), workers=1, quiet=True)
    return table[table["output"] == "y"]


@pytest.mark.long
def test_outliers_are_named_and_the_answer_as_stated_is_that_of_ignoring_them(tmp_path):
    y = rise(LOADS)
    y[3, -2:] += [1.5, 0]
    result = run_inline(campaign(tmp_path / "default", y))
    summary = result.summary()
    ignored = run_inline(campaign(tmp_path / "ignored", y, top='misfit = "ignore"')).summary()

    assert holds_truth(summary["parameters"]) and not codes(summary)
    assert summary["misfit"]["y"]["outliers"]["where"] == "data.csv, line 56"
    assert "an outlier" in str(result)
    assert not holds_truth(ignored["parameters"]) and codes(ignored) == ["poor-fit"]
    assert summary["as_stated"] == ignored["parameters"]
    assert summary["log_evidence"] == ignored["log_evidence"]
    assert not {"misfit", "as_stated"} & ignored.keys()


@pytest.mark.long
def test_where_the_simulator_fits_nothing_changes(tmp_path):
    default = run_inline(campaign(tmp_path / "default", rise(LOADS), EMULATOR))
    ignored = run_inline(campaign(tmp_path / "ignored", rise(LOADS), EMULATOR, top='misfit = "ignore"'))
    assert default.summary() == ignored.summary()


@pytest.mark.long
def test_a_missing_mechanism_is_carried_into_predictions_validation_and_the_report(tmp_path, caplog):
    folder = campaign(tmp_path, with_ripple(LOADS), EMULATOR)
    result = run_inline(folder)
    summary = result.summary()
    assert "shared_discrepancy" in summary["misfit"]["y"] and not codes(summary)
    assert "may bias the parameters" in render(Layout(result.path))
    assert "discrepancy" in result.charts
    assert run_inline(folder).summary() == summary

    with caplog.at_level(logging.WARNING):
        within, beyond = predicted(folder, 2.5), predicted(folder, 5.0)
    for table, load in ((within, 2.5), (beyond, 5.0)):
        assert np.mean((table["q2.5"] < with_ripple(load)) & (with_ripple(load) < table["q97.5"])) > 0.9
    assert 2 * within["sd"].mean() < beyond["sd"].mean() and within["sd"].mean() < 0.04
    assert "its own error in 'top'" in caplog.text

    questions = (
        '[questions]\nmiddle = { value = "mean(y)", at = { load = 5 } }\ntop = { value = "top", at = { load = 5 } }'
    )
    (folder / "campaign.toml").write_text(f"{(folder / 'campaign.toml').read_text()}\n{questions}")
    middle, top = calibrant_flows.answer(folder, workers=1, quiet=True).values()
    assert middle["q2.5"] < with_ripple(5.0).mean() < middle["q97.5"] and middle["shares"]["misfit"] > 0.5
    assert (codes(middle), codes(top)) == ([], ["unmeasured-output"])
    ranking = calibrant_flows.suggest(folder, {"load": [LOADS.min(), 5]}, for_="middle", workers=1, quiet=True)
    assert ranking["load"][0] == 5 and ranking["sd_middle"][0] < 0.6 * middle["sd"] < ranking["sd_middle"][1]

    truth = write_csv(tmp_path / "truth.csv", load=np.full(len(T), 3), t=T, y=with_ripple(3))
    with session_for(folder) as session:
        assert cross_validate(session, truth)["outputs"]["y"]["coverage"] > 0.85


@pytest.mark.slow
def test_the_surrogate_allows_for_specimens_and_validates_with_them(tmp_path):
    y = rise(LOADS) * np.array([[1.03], [0.97], [1.02], [0.98]])
    folder = campaign(tmp_path, y, 'name = "likelihood-surrogate"\n[sampler]\ness = 400')
    summary = run_inline(folder).summary()
    assert summary["misfit"]["y"]["specimens"]["sds"]["gain"] == pytest.approx(0.06, rel=0.5)
    assert holds_truth(summary["parameters"]) and not holds_truth(summary["as_stated"])
    with session_for(folder) as session:
        assert cross_validate(session, None)["outputs"]["y"]["coverage"] > 0.85


@pytest.mark.long
def test_an_experiment_in_a_wrong_unit_is_not_absorbed_in_silence(tmp_path):
    y = rise(LOADS) * np.array([[1], [1], [0.001], [1]])
    (warning,) = [one for one in run_inline(campaign(tmp_path, y)).summary()["warnings"] if one["code"] == "poor-fit"]
    assert re.search("misses 'y' by .* Check the units", warning["message"])


@pytest.mark.slow
def test_an_unknown_noise_is_estimated_and_enlarged_like_any_other(tmp_path):
    summary = run_inline(campaign(tmp_path, with_ripple(LOADS), noise='"unknown"')).summary()
    assert summary["as_stated"]["noise_y"]["mean"] > 0.08
    assert summary["parameters"]["noise_y"]["mean"] == pytest.approx(0.02, rel=0.3)


@pytest.mark.slow
def test_overdispersed_counts_get_a_noise_that_grows(tmp_path):
    rng = np.random.default_rng(0)
    counts = rng.poisson(100 * rise(LOADS) * rng.gamma(25, 1 / 25, (len(LOADS), len(T))))
    folder = campaign(tmp_path, counts, noise='"poisson"')
    edit(folder / "model.py", '"y": gain', '"y": 100 * gain')
    result = run_inline(folder)
    summary = result.summary()
    assert "growing_noise" in summary["misfit"]["y"] and holds_truth(summary["parameters"])
    drawn = result.group("posterior_predictive")["y"].to_numpy()
    assert (drawn == drawn.round()).all() and drawn[..., -1].std() > 3 * np.sqrt(800)


@pytest.mark.slow
def test_a_declared_discrepancy_that_is_too_small_is_enlarged(tmp_path):
    folder = campaign(tmp_path, with_ripple(LOADS))
    edit(folder, "[outputs.top]", "discrepancy = { scale = 0.01, length = 5 }\n[outputs.top]")
    summary = run_inline(folder).summary()
    assert "shared_discrepancy" in summary["misfit"]["y"] and not codes(summary)


@pytest.mark.slow
def test_on_a_field_only_the_output_that_misfits_is_enlarged(tmp_path):
    x, z = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 1, 18), np.linspace(0, 1, 18)))
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, len(x)))
    bump = 0.15 * np.exp(-8 * ((x - 0.7) ** 2 + (z - 0.3) ** 2))
    write_csv(tmp_path / "data.csv", x=x, z=z, u=2 * x + 3 * z + bump + noise[0], v=2 * z + noise[1])
    (tmp_path / "model.py").write_text("def simulate(a, b, x, z):\n    return {'u': a * x + b * z, 'v': a * z}\n")
    (tmp_path / "campaign.toml").write_text(f"""
simulator = {{ python = "model.py:simulate" }}
parameters = {{ a = {{ lower = 0, upper = 5 }}, b = {{ lower = 0, upper = 5 }} }}
observations = {{ file = "data.csv", coordinate = ["x", "z"] }}
outputs = {{ u = {{ noise = 0.02 }}, v = {{ noise = 0.02 }} }}
[method]
{EMULATOR}""")
    summary = run_inline(tmp_path).summary()
    assert list(summary["misfit"]) == ["u"]
    assert summary["parameters"]["b"]["q2.5"] < 3 < summary["parameters"]["b"]["q97.5"]

    table = calibrant_flows.predict(tmp_path, pd.DataFrame({"x": x, "z": z}), quiet=True).query("output == 'u'")
    real = 2 * x + 3 * z + bump
    assert np.mean((table["q2.5"] < real) & (real < table["q97.5"])) > 0.9


def test_a_misspelt_choice_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"misfit.*estimate"):
        calibrant.load(campaign(tmp_path, rise(LOADS), top='misfit = "estimated"'))
