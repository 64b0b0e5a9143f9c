"""Discrepancy, transposition and validation, through their flows."""

import numpy as np
import pytest
from scipy import optimize, stats

import calibrant
import calibrant_flows
from calibrant import InputError
from calibrant.methods.discrepancy import slow_misfit
from calibrant.methods.scores import score, summarised
from calibrant_flows.validation import validate
from helpers import codes, decay, edit, needs_data, write_csv
from inline import run_inline, session_for
from public_data import DATA, taylor
from wrong_models import BEAM, PLAIN_BEAM, beam_campaign, beam_errors, published


def validated(folder, truth=None):
    with session_for(folder) as session:
        return validate(session, truth)["outputs"]


@pytest.mark.parametrize(("method", "within"), [("direct", 0.1), ("emulator", 0.25)])
def test_the_beam_gives_the_chapters_values(tmp_path, method, within):
    for exact in (PLAIN_BEAM, BEAM):
        result = run_inline(folder := beam_campaign(tmp_path / str(len(exact)), method, exact is BEAM))
        # Its predictions by `direct` take 8,000 stored runs, so the benchmark alone makes them all.
        wanted = {name: moments for name, moments in exact.items() if isinstance(name, str) or method == "emulator"}
        mean, sd = beam_errors(folder, wanted)
        assert (mean < within, sd < max(within, 0.1), codes(result.summary())) == (True, True, [])
        assert result.summary()["parameters"]["E"]["least_squares"] == pytest.approx(21.68, abs=0.05)
    assert result.to_datatree()["discrepancy"]["deflection"].dims == ("chain", "draw", "deflection_point")
    if method == "direct":
        found = calibrant_flows.predict(folder, {"x": [7500]}, draws=300, workers=1, quiet=True)
        assert (found["mean"][0], found["q97.5"][0] - found["q2.5"][0]) == pytest.approx((-7.42, 2.9), abs=0.4)


def shots(folder, method, wobble=0.0, outputs=""):
    """Five experiments that the simulator cannot tell apart, each off by a smooth curve of its own."""
    rng, t = np.random.default_rng(2), np.linspace(0, 4, 25)
    root = np.linalg.cholesky(np.exp(-((t - t[:, None]) ** 2) / 2) + 1e-9 * np.eye(25))
    y = 2 * np.exp(-0.7 * t) + wobble * rng.normal(size=(5, 25)) @ root.T + rng.normal(0, 0.05, (5, 25))
    decay(folder, method)
    write_csv(folder / "observations.csv", shot=np.repeat(list("ABCDE"), 25), t=np.tile(t, 5), y=y.ravel())
    edit(folder, "[observations]", "[controls]\nshot = {}\n[observations]")
    edit(folder, "noise = 0.05", f"noise = 0.05\n{outputs}")
    return folder


def test_a_discrepancy_mends_a_poor_fit_covers_left_out_experiments_and_wins_on_evidence(tmp_path, shell):
    wrong = run_inline(shots(tmp_path / "wrong", 'name = "direct"', 0.2)).summary()
    mended = run_inline(
        shots(
            tmp_path / "mended",
            'name = "direct"',
            0.2,
            "discrepancy = { scale = { lower = 0, upper = 1 }, length = 1 }",
        )
    ).summary()
    assert (codes(wrong), codes(mended)) == (["poor-fit"], [])
    assert "`discrepancy`" in wrong["warnings"][0]["message"]
    assert validated(tmp_path / "wrong")["y"]["coverage"] < 0.6
    assert shell.json("validate", tmp_path / "mended", "--workers", 1)["outputs"]["y"]["coverage"] > 0.88
    best, _ = shell.json("summary", tmp_path / "wrong", tmp_path / "mended")["ranking"]
    assert (best["campaign"], best["probability"] > 0.999) == (str(tmp_path / "mended"), True)


def test_a_discrepancy_too_short_for_the_slow_errors_is_named(tmp_path):
    """It follows the measurements, so that what is left looks like the noise."""
    shots(tmp_path, 'name = "direct"\n[sampler]\nmax_steps = 40', 0.2, "discrepancy = { scale = 0.15, length = 0.02 }")
    edit(tmp_path, "lower = 0.2, upper = 1.2", "value = 0.7")
    assert "slow errors of 'y'" in run_inline(tmp_path).summary()["warnings"][-1]["message"]


def test_slow_errors_that_the_discrepancy_allows_are_not_named(tmp_path):
    campaign = calibrant.load(shots(tmp_path, 'name = "direct"', 0, "discrepancy = { scale = 0.2, length = 1 }"))
    rng, t, measured = np.random.default_rng(0), np.linspace(0, 4, 25), campaign.observed[0][1].values
    covariance = 0.2**2 * np.exp(-((t - t[:, None]) ** 2) / 2) + 0.05**2 * np.eye(25)
    errors = rng.multivariate_normal(np.zeros(25), covariance, (100, 5)).reshape(100, 1, -1)
    for times, named in ((1, 0), (4, 100)):
        said = [slow_misfit(campaign, np.array([[2, 0.7]]), {"y": measured - times * one}) for one in errors]
        assert sum(map(bool, said)) == named


@pytest.mark.parametrize(
    "method", ['name = "emulator"\nbudget = 90', 'name = "likelihood-surrogate"\ntrajectories = 20']
)
def test_a_right_model_validates_on_its_stored_runs(tmp_path, method):
    runs = run_inline(shots(tmp_path, method)).runs.sizes["run"]
    found = validated(tmp_path)["y"]
    assert (found["rmse"], found["coverage"], found["level_q90"]) == pytest.approx((0.05, 0.95, 0.9), rel=0.1)
    assert calibrant.open(tmp_path).runs.sizes["run"] == runs


def test_the_scores_are_the_papers():
    draws, values = np.random.default_rng(0).normal([10, 20], [1, 4], (100_000, 2)), np.array([11.0, 10.0])
    found = summarised([score(draws, values)])
    levels = 2 * stats.norm.cdf([1, 2.5]) - 1
    expected = np.sqrt((1 / 11**2 + 1) / 2), np.quantile(levels, 0.9), 0.5
    assert (found["rmsre"], found["level_q90"], found["coverage"]) == pytest.approx(expected, rel=0.01)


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
        (
            'name = "transposition"\nerror = "none"',
            'name = "emulator"',
            'parameters.e.role: only name = "transposition"',
        ),
        ('"none"', '"embedded"', "parameters.a: its model error needs a range"),
        ("noise = 0.3", "noise = 0.3, discrepancy = { scale = 1, length = 1 }", "`transposition` takes none"),
    ],
)
def test_what_a_method_does_not_support_is_refused(tmp_path, old, new, said):
    edit(line(tmp_path, "none"), old, new)
    with pytest.raises(InputError, match=said):
        calibrant.load(tmp_path)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("scale = 1", "add `length`, the distance along t"),
        ("scale = 1, length = { time = 1 }", "'time' is neither a numeric control nor its coordinate"),
        ('scale = { prior = "normal", mu = 0, sigma = 1 }, length = 1', "scale: this cannot be negative"),
        ("scale = 1, length = { lower = 1, uper = 2 }", "uper"),
    ],
)
def test_a_discrepancy_that_is_not_well_defined_is_refused(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        calibrant.load(shots(tmp_path, 'name = "direct"', 0, f"discrepancy = {{ {keys} }}"))
