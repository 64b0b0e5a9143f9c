"""Priors so wide that one emulator cannot span them. The exact answers are by quadrature."""

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant.learn.emulator import strategy
from helpers import TIMES, assert_matches, calls, codes, decay, decay_exact, edit, write_csv
from inline import run_inline

# The decay, but for poles and ripples away from its posterior.
HOSTILE = "if not 0.05 < b < 5 or not 0.3 < a < 20: a = a * (1.5 + np.sin(5 * np.log(a * b)) / (np.log(b) - 4.1)) ** 2"
WIDE = '{ prior = "loguniform", lower = 1e-7, upper = 1e7 }'


def wide_decay(folder, keys="", body="", **others):
    decay(folder, f'name = "emulator"\n{keys}', f"{body}\n{HOSTILE}", **others)
    edit(folder, "{ lower = 1, upper = 3 }", WIDE)
    edit(folder, "{ lower = 0.2, upper = 1.2 }", WIDE)
    return folder


def exact(folder, allowed=lambda a, b: True):
    """`decay_exact` has a uniform prior with an area of 2."""
    return decay_exact(folder, lambda a, b: allowed(a, b) * 2 / (a * b * np.log(1e14) ** 2))


def assert_found(result, moments, warnings=()):
    summary = result.summary()
    assert summary["emulator"]["searched"]
    assert_matches(summary, moments)
    assert codes(summary) == list(warnings)


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = wide_decay(tmp_path_factory.mktemp("searched"))
    run_inline(folder)
    return folder


@pytest.mark.xdist_group("searched")
def test_a_speck_in_the_prior_is_found_with_its_evidence(searched):
    result = calibrant.open(searched)
    moments, log_evidence = exact(searched)
    assert_found(result, moments)
    assert result.summary()["log_evidence"] == pytest.approx(log_evidence, abs=0.2)
    assert result.summary()["emulator"]["stopped_early"]


@pytest.mark.xdist_group("searched")
def test_predictions_after_a_search_are_the_simulators_own_at_the_draws(searched):
    posterior = calibrant.open(searched).posterior
    at_draws = (posterior["a"] * np.exp(-posterior["b"] * 2.0)).to_numpy()
    prediction = calibrant_flows.predict(searched, pd.DataFrame({"t": [2.0]}))
    assert prediction["mean"][0] == pytest.approx(at_draws.mean(), abs=0.1 * at_draws.std())
    assert prediction["sd"][0] == pytest.approx(at_draws.std(), rel=0.1)


@pytest.mark.long
@pytest.mark.slow
def test_a_twin_that_swaps_two_rates_gets_its_half(tmp_path):
    """A dose is absorbed at one rate and cleared at another. Swapped, they give the same curve from another volume."""
    t = np.geomspace(0.1, 24, 16)
    y = 25 * (np.exp(-0.25 * t) - np.exp(-0.5 * t)) + 0.03 * np.random.default_rng(0).standard_normal(len(t))
    write_csv(decay(tmp_path, 'name = "emulator"') / "observations.csv", t=t, y=y)
    (tmp_path / "model.py").write_text(
        "from numpy import exp\ndef simulate(a, b, v, t): \n"
        "    return {'y': 100 * a / v / (a - b) * (exp(-b * t) - exp(-a * t))}"
    )
    wide = '{ prior = "loguniform", lower = 1e-3, upper = 1e3 }'
    edit(tmp_path, "seed = 3", "seed = 1")
    edit(tmp_path, "noise = 0.05", "noise = 0.03")
    edit(tmp_path, "{ lower = 1, upper = 3 }", wide)
    edit(tmp_path, "{ lower = 0.2, upper = 1.2 }", f"{wide}\nv = {wide}")
    result = run_inline(tmp_path)
    assert result.summary()["emulator"]["searched"]
    assert (result.posterior["a"] > result.posterior["b"]).mean() == pytest.approx(0.5, abs=0.1)


def test_a_first_design_that_serves_starts_no_search(tmp_path):
    result = run_inline(decay(tmp_path, 'name = "emulator"'))
    assert set(result.runs["purpose"].to_numpy()) == {"design", "pick"}
    assert not result.summary()["emulator"]["searched"]


@pytest.mark.slow
def test_failures_a_constraint_and_small_roughness_are_taken_in_stride(tmp_path):
    body = "assert b < 30\na = a * (1 + 1e-5 * np.sin(1e7 * b))"
    wide_decay(tmp_path, body=body, top='constraints = ["a < 2.9 * b"]')
    result = run_inline(tmp_path)
    assert_found(result, exact(tmp_path, lambda a, b: a < 2.9 * b)[0], ["failed-runs"])
    assert (result.runs["a"] < 2.9 * result.runs["b"]).all()


@pytest.mark.slow
def test_new_measurements_move_the_posterior_out_of_its_neighbourhood(tmp_path):
    wide_decay(tmp_path, "budget = 300")
    first_runs = run_inline(tmp_path).summary()["runs"]["done"]

    measured = 2.6 * np.exp(-0.45 * TIMES) + np.random.default_rng(0).normal(0, 0.05, len(TIMES))
    write_csv(tmp_path / "observations.csv", t=TIMES, y=measured)
    result = run_inline(tmp_path)
    assert_found(result, exact(tmp_path)[0])
    assert len(calls(tmp_path)) == result.summary()["runs"]["done"] < 2 * first_runs


@pytest.mark.long
@pytest.mark.slow
def test_a_budget_that_ends_too_soon_says_so_and_a_larger_one_mends_it(tmp_path):
    wide_decay(tmp_path, "budget = 24")
    (warning,) = run_inline(tmp_path).summary()["warnings"]
    assert warning["code"] == "emulator-error"
    assert "More runs are likely to help" in warning["message"]

    edit(tmp_path, "budget = 24", "budget = 200")
    assert_found(run_inline(tmp_path), exact(tmp_path)[0])


@pytest.mark.slow
def test_two_modes_get_their_weights(tmp_path):
    """The rate is b or 100,000 / b, which the prior favours alike."""
    wide_decay(tmp_path, "budget = 300", body="b = min(b, 1e5 / b)")
    b = run_inline(tmp_path).posterior["b"].to_numpy().ravel()
    mean, sd = exact(tmp_path)[0]["b"]
    assert np.mean(b < 10) == pytest.approx(0.5, abs=0.1)
    assert np.minimum(b, 1e5 / b).mean() == pytest.approx(mean, abs=0.25 * sd)


@pytest.mark.slow
def test_controls_and_their_folds(tmp_path, monkeypatch):
    monkeypatch.setattr(strategy, "_MOST_PICKS", 0)  # With so many experiments, picks alone would get there.
    loads = np.linspace(0.5, 1.5, 5)
    wide_decay(tmp_path)
    edit(tmp_path / "model.py", "np.exp(-b * t)", 'np.exp(-b * t * others["load"])')
    edit(tmp_path, "[observations]", "[controls]\nload = {}\n[observations]")
    load, t = (grid.ravel() for grid in np.meshgrid(loads, TIMES, indexing="ij"))
    y = 2 * np.exp(-0.7 * t * load) + np.random.default_rng(0).normal(0, 0.05, len(t))
    (tmp_path / "joined").mkdir()
    write_csv(tmp_path / "joined" / "observations.csv", t=t * load, y=y)
    write_csv(tmp_path / "observations.csv", load=load, t=t, y=y)

    assert_found(run_inline(tmp_path), exact(tmp_path / "joined")[0])
    validation = calibrant_flows.validate(tmp_path, quiet=True, workers=1)
    assert validation["outputs"]["y"]["coverage"] > 0.85


@pytest.mark.slow
def test_an_asynchronous_search_through_the_command(tmp_path, shell):
    wide_decay(tmp_path, "asynchronous = true")
    shell("run", tmp_path, "--no-tracking", "--workers", "2")
    assert_found(calibrant.open(tmp_path), exact(tmp_path)[0])


@pytest.mark.slow
def test_a_search_by_hand_finds_the_posterior(tmp_path):
    wide_decay(tmp_path)
    edit(tmp_path, 'python = "model.py:simulate"', "manual = true")
    simulator = {}
    exec(f"import numpy as np\ndef curve(a, b, t):\n    {HOSTILE}\n    return a * np.exp(-b * t)", simulator)
    while len(runs := calibrant_flows.ask(tmp_path, quiet=True, workers=1)):
        results = runs.merge(pd.DataFrame({"t": TIMES}), how="cross")
        results["y"] = [simulator["curve"](row.a, row.b, row.t) for row in results.itertuples()]
        calibrant_flows.tell(tmp_path, results, quiet=True)
    assert_found(calibrant.open(tmp_path), exact(tmp_path)[0])
