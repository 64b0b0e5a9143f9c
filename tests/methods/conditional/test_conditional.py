"""Whole campaigns of `conditional`: what only a store and its runs can show."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.stats import qmc

import calibrant
import calibrant_flows
from calibrant_flows.opening import log_notices
from calibrant_flows.studies.validation import cross_validate
from chained import against_direct, example, of_second
from helpers import TIMES, assert_matches, calls, codes, decay, edit
from inline import run_inline, session_for

UPSTREAM = np.linspace(1.95, 2.05, 41)
WARNED = ["no-compensation"]  # No rate makes up for the value at t = 0.
RATES = np.linspace(0.2, 1.2, 1001)


def chained(folder, simulator=""):
    """The decay campaign y = a exp(-b t), with `a` upstream."""
    decay(folder, 'name = "conditional"\nupstream_points = 6\nruns_per_point = 4', simulator=simulator)
    edit(folder, "lower = 1, upper = 3 }", 'lower = 1.95, upper = 2.05, role = "upstream" }')
    return folder


def with_table(folder, count, highest_rate=1.2, alone=False):
    chained(folder, 'table = "runs.csv"')
    if alone:
        edit(folder, 'python = "model.py:simulate"', "")
    runs = pd.DataFrame(qmc.scale(qmc.LatinHypercube(2, rng=0).random(count), [1.9, 0.2], [2.1, highest_rate]))
    runs = runs.set_axis(["a", "b"], axis=1).merge(pd.DataFrame({"t": TIMES}), how="cross")
    runs.assign(y=runs.a * np.exp(-runs.b * runs.t)).to_csv(folder / "runs.csv", index=False)
    return folder


def exact(folder, upstream=UPSTREAM, sds=(0.05,)):
    """The cut posterior's means and sds of `b` and the noise, by quadrature: each `a` has the same weight."""
    y = np.loadtxt(folder / "observations.csv", delimiter=",", skiprows=1)[:, 1]
    a, b, sd = np.meshgrid(upstream, RATES, sds, indexing="ij")
    squares = np.sum((a[..., :1, None] * np.exp(-b[..., :1, None] * TIMES) - y) ** 2, axis=-1)
    weights = special.softmax(-0.5 * squares / sd**2 - len(y) * np.log(sd), axis=(1, 2))
    return [
        (mean := np.average(x, weights=weights), np.average((x - mean) ** 2, weights=weights) ** 0.5) for x in (b, sd)
    ]


@pytest.mark.long
def test_estimated_noise_has_its_own_posterior_in_the_summary_and_at_an_upstream_value(tmp_path):
    edit(chained(tmp_path), "noise = 0.05", 'noise = { prior = "loguniform", lower = 0.005, upper = 0.5 }')
    summary, sds = run_inline(tmp_path).summary(), np.geomspace(0.005, 0.5, 100)
    names = list(summary["parameters"])[1:]
    assert_matches(summary, dict(zip(names, exact(tmp_path, sds=sds), strict=True)))
    assert codes(summary) == WARNED

    predicted = calibrant_flows.predict(tmp_path, {"a": [2.03]}).set_index("output").to_dict("index")
    assert_matches({"parameters": predicted}, dict(zip(names, exact(tmp_path, [2.03], sds), strict=True)))

    edit(tmp_path, "upstream_points", 'posterior = "pooled"\nupstream_points')
    with pytest.raises(calibrant.InputError, match='estimated noise cannot go with `posterior = "pooled"`'):
        calibrant.load(tmp_path)


def test_a_table_alone_calibrates_and_predicts(tmp_path):
    summary = run_inline(with_table(tmp_path, 30, alone=True)).summary()
    assert_matches(summary, {"b": exact(tmp_path)[0]})
    assert (codes(summary), summary["conditional"]["sweeps"]) == (WARNED, 0)
    predicted = calibrant_flows.predict(tmp_path, {"t": [1.0]})
    assert predicted["mean"][0] == pytest.approx(2 * np.exp(-exact(tmp_path)[0][0]), abs=0.005)


@pytest.mark.long
def test_a_table_that_misses_the_posterior_warns_alone_and_is_mended_by_a_simulator(tmp_path):
    warning = run_inline(with_table(tmp_path, 12, highest_rate=0.45, alone=True)).summary()["warnings"][0]
    assert warning["code"] == "emulator-error"
    assert "of b lies outside the range of the runs" in warning["message"]

    edit(tmp_path, "[simulator]", '[simulator]\npython = "model.py:simulate"')
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, {"b": exact(tmp_path)[0]})
    made = len(calls(tmp_path))
    assert (codes(summary), made > 0) == (WARNED, True)
    run_inline(tmp_path)
    assert len(calls(tmp_path)) == made


def test_a_good_table_spares_the_simulator(tmp_path):
    assert_matches(run_inline(with_table(tmp_path, 30)).summary(), {"b": exact(tmp_path)[0]})
    assert calls(tmp_path) == []


@pytest.mark.long
def test_a_small_edit_keeps_the_sweeps_and_a_large_one_makes_more(tmp_path):
    assert run_inline(chained(tmp_path)).summary()["conditional"]["sweeps"] > 1
    made = len(calls(tmp_path))
    edit(tmp_path, "noise = 0.05", "noise = 0.051")
    run_inline(tmp_path)
    assert len(calls(tmp_path)) == made

    pd.DataFrame({"t": TIMES, "y": 2 * np.exp(-0.3 * TIMES)}).to_csv(tmp_path / "observations.csv", index=False)
    assert_matches(run_inline(tmp_path).summary(), {"b": exact(tmp_path, sds=[0.051])[0]})
    assert len(calls(tmp_path)) > made


def test_more_upstream_points_keep_the_runs_and_lower_the_second_examples_error(tmp_path):
    folder = example(tmp_path, 2, 0)
    few, many = (of_second(folder, 0, points, "cut") for points in (6, 20))
    assert (sum(many[:2]) < sum(few[:2]), many[2]) == (True, False)
    assert calibrant.open(folder).summary()["runs"]["done"] == 20 * 4


@pytest.mark.parametrize(("mu", "sigma"), [(2.5, 0.1), (1, 1)], ids=["moved", "widened"])
@pytest.mark.long
def test_the_upstream_points_follow_a_changed_distribution(tmp_path, mu, sigma):
    edit(folder := example(tmp_path, 1, 1), "lower = 1, upper = 10", 'prior = "normal", mu = 1, sigma = 0.1')
    edit(folder / "model.py", "lam * theta", "min(lam, 1.5) + theta")
    run_inline(folder)
    edit(folder, "mu = 1, sigma = 0.1", f"mu = {mu}, sigma = {sigma}")
    posterior, measured = run_inline(folder).posterior, np.loadtxt(folder / "observations.csv", skiprows=1).mean()
    errors = (np.minimum(posterior["lam"], 1.5) + posterior["theta"]).to_numpy() - measured
    assert stats.kstest(posterior["lam"].values.ravel(), stats.norm(mu, sigma).cdf).statistic < 0.03
    assert abs(errors.mean()) < 0.03
    assert 0.19 < errors.std() < 0.3, "0.2 is exact, and interpolating across the kink may add to it"


@pytest.mark.slow
def test_the_fuel_chain_matches_direct_at_upstream_draws_from_far_fewer_runs(tmp_path, caplog):
    summary, errors, runs = against_direct(tmp_path, 2)
    assert all(at_one < 0.3 and width < 0.2 for *_, at_one, width in errors.values()), errors
    assert (codes(summary), runs > 100 * summary["runs"]["done"]) == ([], True)
    with session_for(tmp_path / "release.toml") as session:
        assert cross_validate(session, None)["outputs"]["released"]["coverage"] > 0.8
    log_notices(calibrant.load(tmp_path / "release.toml"))
    assert "earlier campaign has changed" not in caplog.text
    edit(tmp_path, "seed = ", "seed = 1")
    log_notices(calibrant.load(tmp_path / "release.toml"))
    assert "earlier campaign has changed" in caplog.text
