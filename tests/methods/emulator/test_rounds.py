"""Small seeded versions of the adaptive benchmarks, and every option against an exact answer."""

import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import adaptive
import calibrant
import calibrant_flows
from helpers import DIRECT, as_stated, assert_matches, calls, codes, decay, decay_exact, edit, write_csv
from inline import run_inline
from problems import PROBLEMS, matches

ADAPTIVE = 'name = "emulator"\nbudget = 60'


def moments_of(summary):
    """Return each quantity's mean and sd, by its name."""
    return {name: (statistics["mean"], statistics["sd"]) for name, statistics in summary["parameters"].items()}


def assert_exact_decay(summary, folder):
    """Check that a summary of the decay campaign has the moments that quadrature gives."""
    moments, _ = decay_exact(folder)
    assert_matches(summary, moments)


@pytest.mark.parametrize(("seed", "noise"), [(1, 0.1), (3, 0.01)])
@pytest.mark.slow
def test_the_pendulum_warns_at_16_runs_and_matches_within_44(seed, noise):
    early, late = adaptive.adaptive("pendulum", seed, noise, (16, 44))
    assert early["warned"]
    assert late["matches"]
    assert not late["warned"]


@pytest.mark.parametrize("name", ["reactor", "front"])
@pytest.mark.slow
def test_adaptive_runs_match_where_twice_as_many_fixed_ones_do_not(name):
    (picked,) = adaptive.adaptive(name, 1, None, (72,))
    assert picked["matches"]
    assert not picked["warned"]

    (fixed,) = adaptive.fixed(name, 1, None, (144,))
    assert not fixed["matches"]
    assert fixed["warned"]


@pytest.mark.slow
def test_a_fixed_design_covers_the_truth_and_warns():
    scores = [adaptive.fixed("pendulum", seed, 0.01, (60,))[0] for seed in range(3)]
    assert np.mean([score["covered"] for score in scores]) > 0.8
    assert all(score["warned"] for score in scores)


@pytest.mark.parametrize(
    "keys",
    [
        'kind = "reduced-basis"',
        'pick = "map"',
        'pick = "expected-improvement"',
        'lengths = "leave-one-out"',
        'kernel = "squared-exponential"\ntrend = "linear"',
        "batch = 1",
    ],
)
@pytest.mark.long
def test_each_option_stops_early_at_the_exact_posterior(tmp_path, keys):
    decay(tmp_path, f"{ADAPTIVE}\n{keys}")
    summary = run_inline(tmp_path).summary()

    assert_exact_decay(summary, tmp_path)
    assert codes(summary) == []
    assert summary["emulator"]["stopped_early"] is True
    # No run was made twice, and every one was kept.
    assert len(set(calls(tmp_path))) == len(calls(tmp_path)) == summary["runs"]["done"]


@pytest.mark.long
def test_expected_improvement_runs_every_set_on_every_experiment(tmp_path):
    """The pendulum has three experiments, so 25 runs allow eight values of its parameter M."""
    method = 'name = "emulator"\npick = "expected-improvement"\ninitial = 18\nbudget = 25'
    PROBLEMS["pendulum"].write(tmp_path, 1, method)

    runs = run_inline(tmp_path).runs[["M", "x"]].to_dataframe()
    experiments_per_set = runs.groupby("M")["x"].nunique()
    assert experiments_per_set.tolist() == [3] * 8


@pytest.mark.slow
def test_a_cheap_model_leaves_only_its_difference_to_learn(tmp_path):
    """Fourteen runs cannot follow the simulator's wiggle, unless a cheap model has it too."""
    wiggle = "b = b + 0.1 * np.sin(25 * a)"
    for name, mean in (("alone", ""), ("helped", 'mean = "cheap.py:simulate"')):
        folder = decay(tmp_path / name, f'name = "emulator"\ninitial = 14\nbudget = 14\n{mean}', wiggle)
        simulator = (folder / "model.py").read_text()
        without_log = simulator.replace('log("start", a)', "").replace('log("end", a)', "")
        cheap_model = without_log.replace("a * np.exp(-b * t)", "a * np.exp(-b * t) - 0.02 * a")
        (folder / "cheap.py").write_text(cheap_model)

    alone = run_inline(tmp_path / "alone").summary()
    helped = run_inline(tmp_path / "helped").summary()
    exact = moments_of(run_inline(decay(tmp_path / "exact", DIRECT, wiggle)).summary())
    assert "emulator-error" in codes(alone)
    assert codes(helped) == []
    assert_matches(helped, exact)

    # At t = 0 the output is a.
    prediction = calibrant_flows.predict(tmp_path / "helped", pd.DataFrame({"t": [0.0]}), draws=300)
    mean_of_a, sd_of_a = exact["a"]
    assert prediction["mean"][0] == pytest.approx(mean_of_a, abs=0.3 * sd_of_a)


def test_picks_keep_away_from_failures(tmp_path):
    decay(tmp_path, ADAPTIVE, body="assert a < 2.2")
    result = run_inline(tmp_path)

    status_of_picks = result.runs["status"][result.runs["purpose"] == "pick"]
    assert len(status_of_picks) > 1
    assert (status_of_picks == "failed").sum() <= 1
    assert_exact_decay(result.summary(), tmp_path)


def test_a_design_that_mostly_fails_is_filled_further(tmp_path):
    decay(tmp_path, ADAPTIVE + "\ninitial = 6", body="assert 1.6 < a < 2.4")
    result = run_inline(tmp_path)

    assert (result.runs["purpose"] == "design").sum() > 6
    assert_exact_decay(result.summary(), tmp_path)


@pytest.mark.long
def test_a_poor_fit_is_looked_into_and_then_named(tmp_path):
    decay(tmp_path, ADAPTIVE)
    edit(tmp_path, "noise = 0.05", "noise = 0.005")
    result = run_inline(as_stated(tmp_path))

    assert codes(result.summary()) == ["poor-fit"]
    assert (result.runs["purpose"] == "probe").any()


TWO_RIGS_MODEL = """
import numpy as np

def simulate(a, b, x, rig, t):
    rate = b * x * {"steel": 1.0, "brass": 1.7}[rig]
    return {"y": a * np.exp(-rate * t), "peak": a * np.sqrt(rate)}
"""


def two_rigs(folder, method):
    """Write a campaign of three experiments on two rigs, each with a curve at random times and a scalar."""
    rng = np.random.default_rng(2)
    lengths = [9, 6, 11]
    x = np.repeat([0.6, 1.4, 1.0], lengths)
    rig = np.repeat(["steel", "steel", "brass"], lengths)
    t = rng.uniform(0, 3, sum(lengths))
    rate = 0.7 * x * np.where(rig == "brass", 1.7, 1)
    peak = 2 * np.sqrt(rate) + np.repeat(rng.normal(0, 0.05, len(lengths)), lengths)
    y = 2 * np.exp(-rate * t) + rng.normal(0, 0.03, len(t))

    decay(folder, method)
    write_csv(folder / "observations.csv", x=x, rig=rig, t=t, y=y, peak=peak)
    (folder / "model.py").write_text(TWO_RIGS_MODEL)
    edit(folder, "[observations]", "[controls]\nx = {}\nrig = {}\n[observations]")
    edit(folder, "noise = 0.05", 'noise = { prior = "halfnormal", sigma = 0.2 }\n[outputs.peak]\nnoise = 0.05')
    return folder


@pytest.mark.parametrize("kind", ["separable", pytest.param("reduced-basis", marks=pytest.mark.slow)])
@pytest.mark.long
@pytest.mark.slow
def test_cases_ragged_coordinates_two_outputs_and_estimated_noise(tmp_path, kind):
    direct_folder = two_rigs(tmp_path / "direct", DIRECT)
    emulator_folder = two_rigs(tmp_path / "emulator", f'name = "emulator"\nbudget = 80\nkind = "{kind}"')
    exact = moments_of(run_inline(direct_folder).summary())
    summary = run_inline(emulator_folder).summary()

    assert matches(summary["parameters"], exact)
    assert codes(summary) == []


@pytest.mark.slow
def test_long_curves_form_no_matrix_of_their_length_squared(tmp_path):
    points = 6000
    problem = dataclasses.replace(PROBLEMS["pendulum"], times=np.linspace(0, 10, points), settings=(8.0,))
    problem.write(tmp_path, 1, 'name = "emulator"\ninitial = 10\nbudget = 14')

    tracemalloc.start()
    try:
        run_inline(tmp_path)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    matrix_bytes = 8 * points**2
    assert peak_bytes < matrix_bytes / 2


def one_parameter(folder, formula, truth, prior, noise, seed):
    """Write a campaign for y = `formula`, in a, b and t. It has b fixed at 1, and is measured at a = `truth`."""
    decay(folder, 'name = "emulator"')
    (folder / "model.py").write_text(f"from numpy import *\n\ndef simulate(a, b, t):\n    return {{'y': {formula}}}\n")

    t = np.linspace(0, 2, 40)
    y = eval(formula, vars(np) | {"a": truth, "b": 1, "t": t})
    errors = np.random.default_rng(0).normal(0, 0.02, len(t))
    write_csv(folder / "observations.csv", t=t, y=y + errors)

    edit(folder, "lower = 1, upper = 3", prior)
    edit(folder, "lower = 0.2, upper = 1.2", "value = 1")
    edit(folder, "noise = 0.05", f"noise = {noise}")
    edit(folder, "seed = 3", f"seed = {seed}")
    return folder


def share_above_zero(result):
    """Return the share of the posterior in which a is positive."""
    return float((result.posterior["a"] > 0).mean())


@pytest.mark.slow
def test_a_second_mode_as_good_as_the_first_is_usually_pursued(tmp_path):
    """The modes lie at a = ±1.2. Where no run falls near the second, the emulator has no sign of it."""
    formula = "exp(-b * t) * sin(3 * a * a * t)"
    shares = []
    for seed in range(4):
        folder = tmp_path / str(seed)
        one_parameter(folder, formula, truth=1.2, prior="lower = -2, upper = 2", noise=0.02, seed=seed)
        edit(folder, "value = 1", "lower = 0, upper = 2")
        shares.append(share_above_zero(run_inline(folder)))

    balanced = [share for share in shares if abs(share - 0.5) < 0.1]
    assert len(balanced) >= 3


@pytest.mark.long
def test_a_widened_prior_is_explored_or_else_named(tmp_path):
    """Widening the prior lets in a second mode, at a = −1.2."""
    one_parameter(tmp_path, "exp(-a * a * t)", truth=1.2, prior="lower = 0, upper = 2", noise=0.02, seed=1)
    run_inline(tmp_path)
    runs_made = len(calibrant.open(tmp_path).runs["run"])

    edit(tmp_path, "lower = 0, upper = 2", "lower = -2, upper = 2")
    edit(tmp_path, '"emulator"', f'"emulator"\nbudget = {runs_made}')
    warnings = run_inline(tmp_path).summary()["warnings"]
    assert "No run has been near" in warnings[0]["message"]

    edit(tmp_path, f"budget = {runs_made}", "budget = 60")
    assert share_above_zero(run_inline(tmp_path)) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("sin(3 * a * t) + exp(-(((a - 1.7) / 0.04) ** 2)) * (sin(2 * t) + cos(9 * t) / 5 - sin(5.1 * t))", 1.7),
        ("25 * maximum(a - 1.97, 0) * t", 1.99),
    ],
    ids=["a decoy", "a threshold"],
)
@pytest.mark.slow
def test_estimated_noise_does_not_hide_a_wrong_answer(tmp_path, formula, truth):
    """The truth lies in a narrow feature that the runs may miss. The campaign must find it, or doubt its own fit."""
    estimated_noise = '{ prior = "loguniform", lower = 0.001, upper = 2 }'
    one_parameter(tmp_path, formula, truth, prior="lower = 0, upper = 2", noise=estimated_noise, seed=2)
    summary = run_inline(tmp_path).summary()

    is_right = summary["parameters"]["a"]["mean"] == pytest.approx(truth, abs=0.02)
    assert is_right or {"poor-fit", "emulator-error"} & set(codes(summary))


@pytest.mark.long
def test_a_cheap_model_that_starts_from_its_first_coordinate_cancels(tmp_path):
    """The experiments start at different times, so the cheap model must be given the same ones wherever it runs."""
    decay(tmp_path, ADAPTIVE + '\nmean = "model.py:cheap"')
    (tmp_path / "model.py").write_text(
        "from numpy import exp\n"
        "def simulate(a, b, x, t): return {'y': a * x * exp(-b * t)}\n"
        "def cheap(a, b, x, t): return {'y': a * x * exp(-b * (t - t[0])) + 0.01 * a}\n"
    )
    x = np.repeat([1, 2], 10)
    t = np.append(np.linspace(0, 2, 10), np.linspace(0.3, 2, 10))
    write_csv(tmp_path / "observations.csv", x=x, t=t, y=2 * x * np.exp(-0.7 * t))
    edit(tmp_path, "[observations]", "[controls]\nx = {}\n[observations]")

    summary = run_inline(tmp_path).summary()
    assert summary["parameters"]["a"]["mean"] == pytest.approx(2, abs=0.01)
