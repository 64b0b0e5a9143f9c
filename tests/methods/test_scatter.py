"""Whole campaigns whose simulators scatter."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest

import calibrant
from calibrant.examples import copy
from helpers import DIRECT, TIMES, as_stated, assert_matches, calls, codes, decay, decay_exact, edit, fixed, write_csv
from inline import run_inline
from scatter_problems import NUMERICAL, PHYSICAL

ADAPTIVE = 'name = "emulator"\nbudget = 60'
SURROGATE = 'name = "likelihood-surrogate"\nbudget = 60'

RANDOM = "np.random.default_rng(int(os.environ.get('CALIBRANT_SEED', 1e9 * a + calls_so_far())))"
ROUGH = "np.random.default_rng([int(1e9 * a), int(1e9 * b)])"


def scattering(folder, method, generator=RANDOM, meaning="numerical", scatter="0.05 * {}.normal(size=len(t))"):
    """The decay campaign, with scatter that is by default as large as its noise."""
    decay(folder, method, simulator=f'stochastic = "{meaning}"' if meaning else "")
    edit(folder / "model.py", "np.exp(-b * t)", f"np.exp(-b * t) + {scatter.format(generator)}")
    edit(folder / "model.py", "def log", "calls_so_far = lambda: os.path.getsize('calls.log')\n\ndef log")
    return folder


def replicates_in(result):
    runs = result.runs
    return runs.sizes["run"] - len(set(zip(runs["a"].values, runs["b"].values, strict=True)))


@pytest.mark.parametrize("method", [ADAPTIVE, pytest.param(SURROGATE, marks=pytest.mark.long)])
@pytest.mark.long
def test_numerical_scatter_gives_the_posterior_of_the_mean(tmp_path, method):
    summary = run_inline(scattering(tmp_path, method)).summary()
    assert_matches(summary, decay_exact(tmp_path)[0], mean_within=0.5, sd_within=0.25)
    sizes = summary["scatter"]["outputs"]["y"]
    assert (sizes["scatter"], sizes["noise"]) == pytest.approx((0.05, 0.05), rel=0.15)
    assert sizes["emulator"] < 0.02
    assert codes(summary) == []


@pytest.mark.slow
def test_a_rough_simulator_that_ignores_its_seed_is_replicated_only_to_find_that_out(tmp_path):
    result = run_inline(scattering(tmp_path, ADAPTIVE, ROUGH))
    assert replicates_in(result) == 1
    assert_matches(result.summary(), decay_exact(tmp_path)[0], mean_within=0.5, sd_within=0.25)


@pytest.mark.slow
def test_loud_scatter_is_replicated_widens_the_intervals_and_is_not_taken_for_misfit(tmp_path):
    result = run_inline(scattering(tmp_path, ADAPTIVE, scatter="0.3 * {}.normal(size=len(t))"))
    summary = result.summary()
    assert replicates_in(result) > 1
    assert codes(summary) == ["emulator-error"]
    for name, (mean, sd) in decay_exact(tmp_path)[0].items():
        found = summary["parameters"][name]
        assert found["q2.5"] < mean < found["q97.5"]
        assert found["sd"] > 1.15 * sd


@pytest.mark.parametrize("meaning", ["numerical", "physical"])
@pytest.mark.slow
def test_scatter_does_not_hide_a_simulator_that_misfits(tmp_path, meaning):
    scattering(tmp_path, 'name = "emulator"\nbudget = 160', meaning=meaning, scatter="0.02 * {}.normal(size=len(t))")
    write_csv(tmp_path / "observations.csv", t=TIMES, y=2 * np.exp(-0.7 * TIMES) + 0.2 * np.cos(5 * TIMES))
    summary = run_inline(as_stated(tmp_path)).summary()
    assert "poor-fit" in codes(summary)
    assert_matches(summary, decay_exact(tmp_path)[0], mean_within=0.6, sd_within=0.3)


@pytest.mark.long
@pytest.mark.slow
def test_physical_scatter_gives_the_exact_likelihoods_posterior_and_joins_the_predictions(tmp_path, shell):
    problem = PHYSICAL["relaxation"]
    truth, measured = problem.write(tmp_path, 0, 'name = "emulator"\nbudget = 300\nbatch = 100')
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, problem.exact(measured), mean_within=0.5, sd_within=0.25)
    assert set(codes(summary)) <= {"emulator-error"}

    points = write_csv(tmp_path / "points.csv", x=[2.0], t=[5.0])
    predicted = pd.read_csv(StringIO(shell("predict", tmp_path, "--at", points, "--workers", 1).stdout))
    true_sd = np.sqrt(problem.model()["covariance"](*truth.values(), 2.0, np.array([5.0])).item())
    assert predicted["sd"].item() == pytest.approx(true_sd, rel=0.3)


@pytest.mark.slow
def test_physical_scatter_that_is_far_from_normal_warns(tmp_path):
    scattering(tmp_path, fixed(120), meaning="physical", scatter="-a * np.exp(-b * t) * ({}.random() < 0.4)")
    assert "scatter-not-normal" in codes(run_inline(tmp_path).summary())


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "generator"),
    [
        (ADAPTIVE, RANDOM),
        pytest.param(SURROGATE, ROUGH, marks=pytest.mark.slow),
        (f"{DIRECT}\n[sampler]\nmax_steps = 200", ROUGH),
    ],
    ids=["emulator", "surrogate", "direct"],
)
def test_undeclared_scatter_is_named_with_its_size_and_the_line_to_add(tmp_path, method, generator):
    summary = run_inline(scattering(tmp_path, method, generator, meaning=None)).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "noisy-simulator"]
    assert float(message.partition("varies by ")[2].split()[0]) == pytest.approx(1, rel=0.35)
    assert '`stochastic = "numerical"`' in message
    assert "poor-fit" not in codes(summary)


@pytest.mark.long
def test_conditional_warns_of_undeclared_scatter(tmp_path):
    scattering(tmp_path, 'name = "conditional"', meaning=None)
    edit(tmp_path, "lower = 0.2, upper = 1.2 }", 'prior = "normal", mu = 0.7, sigma = 0.02, role = "upstream" }')
    assert "noisy-simulator" in codes(run_inline(tmp_path).summary())


@pytest.mark.long
def test_check_repeats_its_run_on_request_and_the_campaign_remembers_the_difference(tmp_path, shell):
    smooth = decay(tmp_path / "smooth")
    assert "--repeat" in shell("check", smooth).stdout
    assert "gave the same" in shell("check", smooth, "--repeat").stdout
    assert len(calls(smooth)) == 2

    noisy = scattering(tmp_path / "noisy", fixed(12), meaning=None)
    assert "noisy-simulator" in shell("check", noisy, "--repeat").stdout
    summary = run_inline(noisy).summary()
    assert "noisy-simulator" in codes(summary)
    assert summary["runs"]["done"] == 12


@pytest.mark.parametrize(
    ("method", "meaning", "said"),
    [
        (DIRECT, "numerical", "numerical scatter cannot go with `direct`.* Use `emulator` or `likelihood-surrogate`"),
        ('name = "conditional"', "physical", "physical scatter cannot go with `conditional`"),
        (SURROGATE, "physical", "Use `emulator`\\."),
        (f'{ADAPTIVE}\npick = "map"', "numerical", "method.pick: .* this choice takes every run for exact"),
        (ADAPTIVE, "yes", "numerical.*physical"),
    ],
)
def test_what_cannot_take_scatter_is_refused(tmp_path, method, meaning, said):
    scattering(tmp_path, method, meaning=meaning)
    if "conditional" in method:
        edit(tmp_path, "upper = 1.2 }", 'upper = 1.2, role = "upstream" }')
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)


def test_a_table_of_runs_may_hold_replicates(tmp_path):
    rng = np.random.default_rng(0)
    a, b = np.repeat(rng.uniform([1.7, 0.5], [2.3, 0.9], (20, 2)), 4, axis=0).T
    y = a[:, None] * np.exp(-b[:, None] * TIMES) + rng.normal(0, 0.05, (80, 9))
    y[1] = y[0]
    columns = {"a": np.repeat(a, 9), "b": np.repeat(b, 9), "seed": np.repeat(np.arange(80) % 4, 9)}
    table = pd.DataFrame({**columns, "t": np.tile(TIMES, 80), "y": y.ravel()})

    decay(tmp_path, 'name = "emulator"', simulator='stochastic = "numerical"')
    table.sort_values("t", kind="stable").to_csv(tmp_path / "runs.csv", index=False)
    edit(tmp_path, 'python = "model.py:simulate"', 'table = "runs.csv"')
    edit(tmp_path, "lower = 1, upper = 3", "lower = 1.7, upper = 2.3")
    edit(tmp_path, "lower = 0.2, upper = 1.2", "lower = 0.5, upper = 0.9")
    summary = run_inline(tmp_path).summary()
    assert summary["imported"] == 80
    assert_matches(summary, decay_exact(tmp_path)[0], mean_within=0.5, sd_within=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        'name = "emulator"\nbudget = 60',
        pytest.param('name = "likelihood-surrogate"\nbudget = 30', marks=pytest.mark.slow),
    ],
)
def test_a_stochastic_campaign_goes_through_every_command(tmp_path, shell, method):
    truth, _ = NUMERICAL["tally"].write(tmp_path, 1, method)
    shell("run", tmp_path, "--no-tracking", "--workers", 2)
    assert "Scatter, noise and emulator error" in (tmp_path / "report.html").read_text()
    assert "scatters by" in shell("summary", tmp_path).stdout
    assert shell.json("validate", tmp_path, "--workers", 1)

    points = write_csv(tmp_path / "points.csv", x=[1.0])
    predicted = pd.read_csv(StringIO(shell("predict", tmp_path, "--at", points, "--workers", 1).stdout))
    posterior = calibrant.open(tmp_path).posterior
    means = posterior["a"] * np.exp(-posterior["b"])
    assert predicted["mean"].item() == pytest.approx(float(means.mean()), abs=0.03)
    assert predicted["sd"].item() == pytest.approx(float(means.std()), rel=0.4)

    shell("synthesize", tmp_path, "--set", f"a={truth['a']}", "--name", "made-up", "--workers", 1)
    assert calibrant.load(tmp_path / "made-up.toml").stochastic == "numerical"
    shell("export", tmp_path, "runs", tmp_path / "runs.csv")
    assert pd.read_csv(tmp_path / "runs.csv")["seed"].is_unique


@pytest.mark.slow
def test_the_slab_example_recovers_its_cross_sections(tmp_path):
    copy("slab", tmp_path)
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == []
    for name, value in {"absorption": 0.3, "scattering": 0.9}.items():
        assert summary["parameters"][name]["q2.5"] < value < summary["parameters"][name]["q97.5"]


@pytest.mark.long
@pytest.mark.parametrize("had_one_seed", [True, False])
def test_runs_that_are_kept_warn_only_if_they_all_had_one_seed(tmp_path, had_one_seed):
    generator = "np.random.default_rng(int(os.environ.get('CALIBRANT_SEED', 0)))" if had_one_seed else RANDOM
    before = run_inline(scattering(tmp_path, 'name = "emulator"\nbudget = 24', generator, meaning=None)).summary()
    edit(tmp_path, "[simulator]", '[simulator]\nstochastic = "numerical"')
    edit(tmp_path, "budget = 24", "budget = 48\nbatch = 12")
    summary = run_inline(tmp_path).summary()
    close_runs = 5 if "noisy-simulator" in codes(before) else 0
    assert len(calls(tmp_path)) - close_runs == summary["runs"]["done"] > before["runs"]["done"]
    assert ("all had one seed" in str(summary["warnings"])) == had_one_seed


@pytest.mark.slow
@pytest.mark.long
def test_asynchronous_picks_find_out_that_replicates_differ(tmp_path, shell):
    scattering(tmp_path, 'name = "emulator"\nbudget = 30\nasynchronous = true')
    shell("run", tmp_path, "--no-tracking", "--workers", 1)
    assert replicates_in(calibrant.open(tmp_path)) > 0


@pytest.mark.slow
@pytest.mark.long
def test_scatter_in_proportion_to_an_output_that_spans_decades_is_averaged_on_its_own_scale(tmp_path):
    growing = "(a * np.exp(-b * t)) * (np.exp(0.04 * {}.normal(size=len(t)) - 0.0008) - 1)"
    scattering(tmp_path, 'name = "emulator"\nbudget = 100', scatter=growing)
    edit(tmp_path, "lower = 1, upper = 3", 'prior = "loguniform", lower = 0.01, upper = 1e4')
    assert_matches(run_inline(tmp_path).summary(), decay_exact(tmp_path)[0], mean_within=0.5, sd_within=0.25)


@pytest.mark.parametrize("meaning", ["numerical", pytest.param("physical", marks=pytest.mark.long)])
def test_a_declared_simulator_with_a_fixed_seed_warns(tmp_path, meaning):
    scattering(tmp_path, 'name = "emulator"\nbudget = 24\nbatch = 6', "np.random.default_rng(3)", meaning)
    assert "seed-ignored" in codes(run_inline(tmp_path).summary())


def test_repeated_measurements_under_physical_scatter_are_said_to_be_one_realisation(tmp_path):
    assert calibrant.load(scattering(tmp_path, ADAPTIVE, meaning="physical")).notices == ()
    write_csv(tmp_path / "observations.csv", t=[1, 1, 2, 2], y=[1.0, 1.1, 0.5, 0.6])
    assert "readings of one realisation" in calibrant.load(tmp_path).notices[0]
