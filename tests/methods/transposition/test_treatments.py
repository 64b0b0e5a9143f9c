"""The treatments of model error, against quadrature and published values."""

import numpy as np
import pytest
from scipy import optimize, stats

import calibrant
import calibrant_flows
from calibrant import InputError
from calibrant_flows.studies.validation import cross_validate
from helpers import codes, edit, needs_data, write_csv
from inline import run_inline, session_for
from public_data import DATA, taylor
from wrong_models import published


def validated(folder, truth=None):
    with session_for(folder) as session:
        return cross_validate(session, truth)["outputs"]


X, Y = np.array([0.0, 1.0, 2.0]), np.array([1.3, 1.6, 2.5])


LINE = """
[simulator]
python = "model.py:simulate"
[parameters]
a = {{ prior = "{prior}", {keys} }}
e = {{ lower = 0, upper = 1, role = "model-error" }}
[controls]
x = {{}}
[observations]
file = "observations.csv"
[outputs]
y = {{ noise = 0.3 }}
z = {{}}
[method]
name = "transposition"
error = "{error}"
budget = 36
"""


def line(folder, error, prior="normal", keys="mu = 1, sigma = 1"):
    (folder / "model.py").write_text("def simulate(a, e, x):\n    return {'y': a + e * x, 'z': 3 * e - a + x}")
    write_csv(folder / "observations.csv", x=X, y=Y)
    (folder / "campaign.toml").write_text(LINE.format(error=error, prior=prior, keys=keys))
    return folder


@pytest.mark.parametrize("error", ["none", "uniform", "hierarchical-map", "hierarchical"])
def test_on_a_linear_model_the_map_and_the_prediction_are_those_of_quadrature(tmp_path, error):
    summary = run_inline(line(tmp_path, error)).summary()
    a, e = np.linspace(-1, 4, 500)[:, None], (np.arange(400) + 0.5) / 400
    joint = stats.norm.pdf(a, 1, 1) * np.prod(stats.norm.pdf(Y, a[..., None] + e[:, None] * X, 0.3), axis=-1)

    def prior(alpha):
        return stats.truncnorm.pdf(e, -alpha / 0.45, (1 - alpha) / 0.45, alpha, 0.45)

    best = optimize.minimize_scalar(lambda alpha: -np.sum(joint * prior(alpha)), bounds=(-3, 3)).x
    weights = {
        "none": np.abs(e - 0.5) < 0.002,
        "uniform": 1,
        "hierarchical-map": prior(best),
        "hierarchical": sum(map(prior, np.linspace(best - 4, best + 4, 200))),
    }
    density, z = joint * weights[error], 3 * e - a + 1
    mean = np.average(z, weights=density)
    sd = np.sqrt(np.average((z - mean) ** 2, weights=density))
    found = calibrant_flows.predict(tmp_path, {"x": [1.0]}).set_index("output").loc["z"]
    assert (found["mean"], found["sd"]) == pytest.approx((mean, sd), abs=0.08 * sd)
    assert (codes(summary), "e" in summary["parameters"]) == ([], error != "none")
    if "hierarchical" in error:
        assert summary["transposition"]["alpha"]["e"] == pytest.approx(best, abs=0.15)
        assert summary["transposition"]["confidence"] > 0.95
    if error == "hierarchical":
        elsewhere = calibrant_flows.predict(tmp_path, {"x": [9.0]}, workers=1, quiet=True).set_index("output").loc["z"]
        assert elsewhere["mean"] == pytest.approx(mean + 8, abs=0.25 * sd)


def test_the_embedded_discrepancy_is_that_of_importance_sampling(tmp_path):
    summary = run_inline(line(tmp_path, "embedded", "uniform", "lower = 0, upper = 3")).summary()
    centre, spread = np.random.default_rng(0).random((2, 1_000_000, 2)) * [[[1]], [[0.5]]]
    inside = (spread < np.minimum(centre, 1 - centre)).all(axis=1)
    centre, spread = centre[inside] * [3, 1], spread[inside] * [3, 1]
    sd = np.sqrt(0.3**2 + (spread[:, :1] ** 2 + (spread[:, 1:] * X) ** 2) / 3)
    weights = np.prod(stats.norm.pdf(Y, centre[:, :1] + centre[:, 1:] * X, sd), axis=1)
    for name, draws in zip(("a", "e", "spread_a", "spread_e"), np.hstack([centre, spread]).T, strict=True):
        row = summary["parameters"][name]
        assert row["mean"] == pytest.approx(np.average(draws, weights=weights), abs=0.1 * row["sd"])
    assert summary["log_evidence"] == pytest.approx(np.log(weights.mean()), abs=0.15)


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
    ("old", "new", "said"),
    [
        ('name = "transposition"\nerror = "none"', 'name = "emulator"', "parameters.e.role: .* Use `transposition`"),
        ('"none"', '"embedded"', "parameters.a.prior: .* model error needs a range"),
        ("noise = 0.3", "noise = 0.3, discrepancy = { scale = 1, length = 1 }", "cannot go with `transposition`"),
    ],
)
def test_what_a_method_does_not_support_is_refused(tmp_path, old, new, said):
    edit(line(tmp_path, "none"), old, new)
    with pytest.raises(InputError, match=said):
        calibrant.load(tmp_path)
