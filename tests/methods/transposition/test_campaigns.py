"""Transposition through its emulators, with other errors, joint priors and scatter, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import calibrant
import calibrant_flows
from calibrant_flows.studies.validation import cross_validate
from helpers import assert_matches, codes, edit, needs_data, slow_but, write_csv
from inline import run_inline, session_for
from public_data import DATA, taylor
from wrong_models import published

T = np.tile(np.linspace(0, 2, 5), 2)
X = np.repeat([1.0, 2.0], 5)
Y = np.array([21.0, 17, 24, 21, 27, 18, 25, 23, 31, 29])
LIMIT = 26
LAGS = np.abs(T[:, None] - T)
SAME_EXPERIMENT = X[:, None] == X

MODEL = """
import numpy as np

def simulate(a, b, e, x, t, seed=None):
    scatter = 0 if seed is None else np.random.default_rng(seed).normal(0, 0.3, len(t))
    return {"y": a + (b + e * x) * t + scatter, "z": 3 * e - a + x}
"""
CAMPAIGN = """
{top}
[simulator]
python = "model.py:simulate"
{simulator}
[parameters]
{parameters}
e = {{ lower = 0, upper = 3, role = "model-error" }}
[controls]
x = {{}}
[observations]
file = "observations.csv"
coordinate = "t"
[outputs]
y = {{ {errors} }}
z = {{ scalar = true }}
[method]
name = "transposition"
error = "{error}"
budget = {budget}
"""
NORMALS = 'a = { prior = "normal", mu = 20, sigma = 2 }\nb = { prior = "normal", mu = 2, sigma = 1 }'
SAMPLES = 'a = { samples = "draws.csv" }\nb = { samples = "draws.csv" }'
CORRELATED = stats.multivariate_normal([20, 2], [[4, 1.6], [1.6, 1]])


def plain(mean):
    return stats.norm.logpdf(Y, mean, 2).sum(axis=-1)


def with_covariance(covariance):
    return lambda mean: stats.multivariate_normal(Y, covariance).logpdf(mean)


def censored(mean):
    return np.where(Y > LIMIT, stats.norm.logsf(LIMIT, mean, 2), stats.norm.logpdf(Y, mean, 2)).sum(axis=-1)


COMBINATIONS = {
    "student": (
        {"errors": 'noise = { distribution = "student-t", scale = 1.5, dof = 3 }'},
        lambda mean: stats.t.logpdf(Y, 3, mean, 1.5).sum(axis=-1),
    ),
    "counts": ({"errors": 'noise = "poisson"'}, lambda mean: stats.poisson.logpmf(Y, mean).sum(axis=-1)),
    "proportional": (
        {"errors": "noise = { scale = 1, proportional = 0.08 }"},
        lambda mean: stats.norm.logpdf(Y, mean, np.hypot(1, 0.08 * mean)).sum(axis=-1),
    ),
    "correlated": (
        {"errors": "noise = { scale = 3, correlation_length = 0.4 }"},
        with_covariance(9 * np.exp(-LAGS / 0.4) * SAME_EXPERIMENT),
    ),
    "censored": ({"cells": [f">{LIMIT}" if value > LIMIT else value for value in Y]}, censored),
    "discrepancy": (
        {"errors": 'noise = 2, discrepancy = { scale = 3, length = { t = 1 }, kernel = "squared-exponential" }'},
        with_covariance(4 * np.eye(10) + 9 * np.exp(-(LAGS**2) / 2) * SAME_EXPERIMENT),
    ),
    "correlations": ({"top": 'correlations = [["a", "b", 0.8]]'}, plain),
    "samples": ({"parameters": SAMPLES}, plain),
    "scatter": ({"simulator": 'stochastic = "numerical"', "budget": 100}, plain),
}


def campaign(folder, error, cells=Y, **changes):
    (folder / "model.py").write_text(MODEL)
    write_csv(folder / "observations.csv", x=X, t=T, y=cells)
    write_csv(folder / "draws.csv", **dict(zip("ab", CORRELATED.rvs(4000, random_state=0).T, strict=True)))
    keys = {"top": "", "simulator": "", "parameters": NORMALS, "errors": "noise = 2", "budget": 48} | changes
    (folder / "campaign.toml").write_text(CAMPAIGN.format(error=error, **keys))
    return folder


def by_quadrature(name, summary):
    """The moments of the parameters, and of the unmeasured z at x = 1, at the summary's α."""
    is_held = summary["transposition"]["error"] == "none"
    grids = np.linspace(12, 28, 50), np.linspace(-2, 6, 40), [1.5] if is_held else (np.arange(40) + 0.5) * 3 / 40
    a, b, e = (grid.ravel() for grid in np.meshgrid(*grids))
    if name in ("correlations", "samples"):
        log_density = CORRELATED.logpdf(np.column_stack([a, b]))
    else:
        log_density = stats.norm.logpdf(a, 20, 2) + stats.norm.logpdf(b, 2, 1)
    if "alpha" in summary["transposition"]:
        log_density += stats.norm.logpdf(e / 3, summary["transposition"]["alpha"]["e"], 0.45)
    log_density += COMBINATIONS[name][1](a[:, None] + (b[:, None] + e[:, None] * X) * T)

    weights = special.softmax(log_density)
    quantities = {"a": a, "b": b, "z": 3 * e - a + 1} | ({} if is_held else {"e": e})
    return {key: (weights @ one, np.sqrt(np.cov(one, aweights=weights, ddof=0))) for key, one in quantities.items()}


def validated(folder, truth=None):
    with session_for(folder) as session:
        return cross_validate(session, truth)["outputs"]


@pytest.mark.parametrize("name", slow_but(COMBINATIONS, "student", "counts"))
@pytest.mark.long
def test_it_gives_the_exact_posterior_and_prediction_with(tmp_path, name):
    error = {"student": "none", "counts": "uniform", "censored": "uniform"}.get(name, "hierarchical-map")
    summary = run_inline(campaign(tmp_path, error, **COMBINATIONS[name][0])).summary()
    moments = by_quadrature(name, summary)
    mean, sd = moments.pop("z")
    assert_matches(summary, moments, 0.15, 0.1)
    assert set(summary["parameters"]) == set(moments)
    assert set(codes(summary)) <= {"not-identified"}

    found = calibrant_flows.predict(tmp_path, {"x": [1.0], "t": [0.0]}).set_index("output").loc["z"]
    assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=0.15 * sd)


@pytest.mark.slow
def test_an_embedded_error_is_scattered_in_predictions_by_new_runs_and_in_folds(tmp_path):
    uniforms = "a = { lower = 10, upper = 30 }\nb = { lower = 0, upper = 4 }"
    posterior = run_inline(campaign(tmp_path, "embedded", parameters=uniforms)).posterior
    centre = 3 * posterior["e"] - posterior["a"] + 9
    sd = float(np.sqrt(centre.var() + (3 * posterior["spread_e"] ** 2 + posterior["spread_a"] ** 2 / 3).mean()))

    found = calibrant_flows.predict(tmp_path, {"x": [9.0], "t": [0.0]}, workers=1, quiet=True).set_index("output")
    assert tuple(found.loc["z", ["mean", "sd"]]) == pytest.approx((float(centre.mean()), sd), abs=0.2 * sd)
    assert validated(tmp_path)["y"]["coverage"] == 1


@needs_data
@pytest.mark.slow
def test_the_taylor_data_give_the_published_errors(tmp_path):
    summary = run_inline(taylor(tmp_path, "Y3", "hierarchical-map")).summary()
    assert "hyperparameter lies on its bound" in summary["warnings"][0]["message"]
    edit(tmp_path, "hierarchical-map", "uniform")
    run_inline(tmp_path)
    for output, found in validated(tmp_path, DATA / "taylor" / "truth.csv").items():
        assert found["rmsre"] == pytest.approx(float(published()["Y3", "uniform_error", output]["rmsre"]), rel=0.1)


@pytest.mark.parametrize(
    ("error", "changes", "said"),
    [
        ("embedded", {}, "parameters.a.prior: .* model error needs a range"),
        ("none", {"top": 'correlations = [["a", "e", 0.5]]'}, "parameters.e: `correlations` cannot .* or holds it"),
        ("hierarchical", {"parameters": 'a = { samples = "draws.csv", role = "model-error" }'}, "a.samples: .* sets"),
    ],
)
def test_a_prior_that_the_treatment_would_replace_is_refused(tmp_path, error, changes, said):
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(campaign(tmp_path, error, **changes))
