"""Small seeded versions of the adaptive benchmarks, and every option against an exact answer."""

import dataclasses
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import adaptive as benchmark
import calibrant
import calibrant_flows
from helpers import assert_matches, calls, codes, decay, decay_exact, edit, write_csv
from inline import run_inline
from problems import PROBLEMS, matches

ADAPTIVE = 'name = "emulator"\nbudget = 60'


@pytest.mark.parametrize(("seed", "noise"), [(1, 0.1), (3, 0.01)])
def test_the_pendulum_warns_at_16_runs_and_matches_within_44(seed, noise):
    early, late = benchmark.adaptive("pendulum", seed, noise, (16, 44))
    assert early["warned"]
    assert late["matches"]
    assert not late["warned"]


@pytest.mark.parametrize("name", [pytest.param("reactor", marks=pytest.mark.slow), "front"])
def test_adaptive_runs_match_where_twice_as_many_fixed_ones_do_not(name):
    (picked,), (fixed,) = benchmark.adaptive(name, 1, None, (72,)), benchmark.fixed(name, 1, None, (144,))
    assert (picked["matches"], picked["warned"]) == (True, False)
    assert (fixed["matches"], fixed["warned"]) == (False, True)


def test_a_fixed_design_covers_the_truth_and_warns():
    scores = [benchmark.fixed("pendulum", seed, 0.01, (60,))[0] for seed in range(3)]
    assert np.mean([one["covered"] for one in scores]) > 0.8
    assert all(one["warned"] for one in scores)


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
def test_each_option_stops_early_at_the_exact_posterior(tmp_path, keys):
    summary = run_inline(decay(tmp_path, f"{ADAPTIVE}\n{keys}")).summary()
    assert_matches(summary, decay_exact(tmp_path)[0])
    assert (codes(summary), summary["emulator"]["stopped_early"]) == ([], True)
    assert len(set(calls(tmp_path))) == len(calls(tmp_path)) == summary["runs"]["done"]


def test_expected_improvement_runs_every_set_on_every_experiment(tmp_path):
    PROBLEMS["pendulum"].write(
        tmp_path, 1, 'name = "emulator"\npick = "expected-improvement"\ninitial = 18\nbudget = 25'
    )
    runs = run_inline(tmp_path).runs[["M", "x"]].to_dataframe()
    assert runs.groupby("M")["x"].nunique().tolist() == [3] * 8


def test_a_cheap_model_leaves_only_its_difference_to_learn(tmp_path):
    wiggle = "b = b + 0.1 * np.sin(25 * a)"
    for name, mean in (("alone", ""), ("helped", 'mean = "cheap.py:simulate"')):
        folder = decay(tmp_path / name, f'name = "emulator"\ninitial = 14\nbudget = 14\n{mean}', wiggle)
        text = (folder / "model.py").read_text().replace('log("start", a)', "").replace('log("end", a)', "")
        (folder / "cheap.py").write_text(text.replace("a * np.exp(-b * t)", "a * np.exp(-b * t) - 0.02 * a"))
    alone, helped = (run_inline(tmp_path / name).summary() for name in ("alone", "helped"))
    exact = run_inline(decay(tmp_path / "exact", 'name = "direct"', wiggle)).summary()["parameters"]
    assert_matches(helped, {name: (row["mean"], row["sd"]) for name, row in exact.items()})
    assert ("emulator-error" in codes(alone), codes(helped)) == (True, [])
    found = calibrant_flows.predict(tmp_path / "helped", pd.DataFrame({"t": [0.0]}), draws=300)
    assert found["mean"][0] == pytest.approx(exact["a"]["mean"], abs=0.3 * exact["a"]["sd"])


def test_picks_keep_away_from_failures(tmp_path):
    result = run_inline(decay(tmp_path, ADAPTIVE, body="assert a < 2.2"))
    picks = result.runs["status"][result.runs["purpose"] == "pick"]
    assert (picks == "failed").sum() <= 1 < len(picks)
    assert_matches(result.summary(), decay_exact(tmp_path)[0])


def test_a_design_that_mostly_fails_is_filled_further(tmp_path):
    result = run_inline(decay(tmp_path, ADAPTIVE + "\ninitial = 6", body="assert 1.6 < a < 2.4"))
    assert (result.runs["purpose"] == "design").sum() > 6
    assert_matches(result.summary(), decay_exact(tmp_path)[0])


def test_a_poor_fit_is_looked_into_and_then_named(tmp_path):
    edit(decay(tmp_path, ADAPTIVE), "noise = 0.05", "noise = 0.005")
    result = run_inline(tmp_path)
    assert codes(result.summary()) == ["poor-fit"]
    assert (result.runs["purpose"] == "probe").any()


MIXED = """
import numpy as np

def simulate(a, b, x, rig, t):
    rate = b * x * {"steel": 1.0, "brass": 1.7}[rig]
    return {"y": a * np.exp(-rate * t), "peak": a * np.sqrt(rate)}
"""


@pytest.mark.parametrize("kind", ["separable", "reduced-basis"])
def test_cases_ragged_coordinates_two_outputs_and_estimated_noise(tmp_path, kind):
    rng, summaries = np.random.default_rng(2), {}
    x, rig = np.repeat([0.6, 1.4, 1.0], [9, 6, 11]), np.repeat(["steel", "steel", "brass"], [9, 6, 11])
    t, rate = rng.uniform(0, 3, 26), 0.7 * x * np.where(rig == "brass", 1.7, 1)
    peak = 2 * np.sqrt(rate) + np.repeat(rng.normal(0, 0.05, 3), [9, 6, 11])
    columns = {"x": x, "rig": rig, "t": t, "y": 2 * np.exp(-rate * t) + rng.normal(0, 0.03, 26), "peak": peak}
    for name, method in (
        ("direct", 'name = "direct"'),
        ("emulator", f'name = "emulator"\nbudget = 80\nkind = "{kind}"'),
    ):
        folder = decay(tmp_path / name, method)
        write_csv(folder / "observations.csv", **columns)
        (folder / "model.py").write_text(MIXED)
        edit(folder, "[observations]", "[controls]\nx = {}\nrig = {}\n[observations]")
        edit(folder, "noise = 0.05", 'noise = { prior = "halfnormal", sigma = 0.2 }\n[outputs.peak]\nnoise = 0.05')
        summaries[name] = run_inline(folder).summary()
    exact = {name: (row["mean"], row["sd"]) for name, row in summaries["direct"]["parameters"].items()}
    assert matches(summaries["emulator"]["parameters"], exact)
    assert codes(summaries["emulator"]) == []


def test_long_curves_form_no_matrix_of_their_length_squared(tmp_path):
    points = 6000
    problem = dataclasses.replace(PROBLEMS["pendulum"], times=np.linspace(0, 10, points), settings=(8.0,))
    problem.write(tmp_path, 1, 'name = "emulator"\ninitial = 10\nbudget = 14')
    tracemalloc.start()
    try:
        run_inline(tmp_path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * points**2 / 2


def one_parameter(folder, formula, truth, prior, noise, seed):
    t = np.linspace(0, 2, 40)
    decay(folder, 'name = "emulator"')
    (folder / "model.py").write_text(f"from numpy import *\n\ndef simulate(a, b, t):\n    return {{'y': {formula}}}\n")
    y = eval(formula, vars(np) | {"a": truth, "b": 1, "t": t})
    write_csv(folder / "observations.csv", t=t, y=y + np.random.default_rng(0).normal(0, 0.02, len(t)))
    edit(folder, "lower = 1, upper = 3", prior)
    edit(folder, "lower = 0.2, upper = 1.2", "value = 1")
    edit(folder, "noise = 0.05", f"noise = {noise}")
    edit(folder, "seed = 3", f"seed = {seed}")
    return folder


ESTIMATED = '{ prior = "loguniform", lower = 0.001, upper = 2 }'


def test_a_second_mode_as_good_as_the_first_is_usually_pursued(tmp_path):
    """Not always: where no run falls near it, the emulator has no sign of it."""
    shares = []
    for seed in range(4):
        folder = one_parameter(
            tmp_path / str(seed), "exp(-b * t) * sin(3 * a * a * t)", 1.2, "lower = -2, upper = 2", 0.02, seed
        )
        edit(folder, "value = 1", "lower = 0, upper = 2")
        shares.append(float((run_inline(folder).posterior["a"] > 0).mean()))
    assert sum(abs(share - 0.5) < 0.1 for share in shares) >= 3


def test_a_widened_prior_is_explored_or_else_named(tmp_path):
    run_inline(one_parameter(tmp_path, "exp(-a * a * t)", 1.2, "lower = 0, upper = 2", 0.02, 1))
    edit(tmp_path, "lower = 0, upper = 2", "lower = -2, upper = 2")
    edit(tmp_path, '"emulator"', f'"emulator"\nbudget = {len(calibrant.open(tmp_path).runs["run"])}')
    assert "No run has been near" in run_inline(tmp_path).summary()["warnings"][0]["message"]
    edit(tmp_path, "budget = ", "budget = 60  # ")
    assert float((run_inline(tmp_path).posterior["a"] > 0).mean()) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("sin(3 * a * t) + exp(-(((a - 1.7) / 0.04) ** 2)) * (sin(2 * t) + cos(9 * t) / 5 - sin(5.1 * t))", 1.7),
        ("25 * maximum(a - 1.97, 0) * t", 1.99),
    ],
    ids=["a decoy", "a threshold"],
)
def test_estimated_noise_does_not_hide_a_wrong_answer(tmp_path, formula, truth):
    summary = run_inline(one_parameter(tmp_path, formula, truth, "lower = 0, upper = 2", ESTIMATED, 2)).summary()
    assert codes(summary) or summary["parameters"]["a"]["mean"] == pytest.approx(truth, abs=0.02)


def test_a_cheap_model_that_starts_from_its_first_coordinate_cancels(tmp_path):
    decay(tmp_path, ADAPTIVE + '\nmean = "model.py:cheap"')
    (tmp_path / "model.py").write_text(
        "from numpy import exp\n"
        "def simulate(a, b, x, t): return {'y': a * x * exp(-b * t)}\n"
        "def cheap(a, b, x, t): return {'y': a * x * exp(-b * (t - t[0])) + 0.01 * a}\n"
    )
    x, t = np.repeat([1, 2], 10), np.append(np.linspace(0, 2, 10), np.linspace(0.3, 2, 10))
    write_csv(tmp_path / "observations.csv", x=x, t=t, y=2 * x * np.exp(-0.7 * t))
    edit(tmp_path, "[observations]", "[controls]\nx = {}\n[observations]")
    assert run_inline(tmp_path).summary()["parameters"]["a"]["mean"] == pytest.approx(2, abs=0.01)
