"""Whole campaigns with parameters that differ between specimens."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from scipy import special

import calibrant
from calibrant.examples import copy
from calibrant.store.ledger import PROBE, PURPOSE
from calibrant_flows.methods.catalogue import flow_of
from helpers import DIRECT, as_stated, assert_matches, codes, decay, edit, fixed, write_csv
from inline import run_inline, session_for
from specimen_problems import Doses, write_lines

EMULATOR = 'name = "emulator"'
EACH = 'lower = 1, upper = 3, per = "experiment"'
FEW_DRAWS = "\n[sampler]\ness = 200"
T = np.linspace(0, 4, 9)


def specimens(folder, method, prior=EACH, body="pass", noise=0.05):
    """The decay campaign with an amplitude for each of some shots. Returns their values at the times `T`."""
    y = np.outer([1.5, 2.0, 2.6, 1.8], np.exp(-0.7 * T)) + np.random.default_rng(0).normal(0, noise, (4, 9))
    decay(folder, method, body)
    edit(folder / "model.py", '    log("start", a)\n', "")
    edit(folder / "model.py", '    log("end", a)\n', "")
    write_csv(folder / "observations.csv", shot=np.repeat(list("ABCD"), 9), t=np.tile(T, 4), y=y.ravel())
    edit(folder, "lower = 1, upper = 3", prior)
    edit(folder, "noise = 0.05", f"noise = {noise}")
    edit(folder, "[observations]", '[observations]\nexperiment = "shot"')
    return y


def exact_decay(y, noise=0.05):
    a, b = np.linspace(1.3, 2.8, 800), np.linspace(0.65, 0.75, 100)
    residuals = y[:, None, None] - a[:, None] * np.exp(-b[:, None, None] * T)
    return by_quadrature(-0.5 * np.sum((residuals / noise) ** 2, axis=-1), a, b)


def by_quadrature(log_likelihoods, a, b):
    """The moments of a shared b and each shot's a, from log-likelihoods (shots, b, a) on grids under flat priors."""
    of_b = special.softmax(special.logsumexp(log_likelihoods, axis=2).sum(axis=0))
    weights = {
        f"a[{shot}]": of_b @ own for shot, own in zip("ABCD", special.softmax(log_likelihoods, axis=2), strict=True)
    }
    grids = {"b": (b, of_b)} | {name: (a, own) for name, own in weights.items()}
    return {name: (own @ grid, np.sqrt(own @ (grid - own @ grid) ** 2)) for name, (grid, own) in grids.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "spread"),
    [pytest.param(DIRECT, 0.01, id="direct", marks=pytest.mark.slow), pytest.param(EMULATOR, 0.01, id="emulator")],
)
def test_a_linear_model_with_two_groupings_has_its_closed_form(tmp_path, method, spread):
    exact = write_lines(tmp_path, method, spread)
    summary = run_inline(tmp_path).summary()
    assert set(summary["parameters"]) == set(exact)
    assert_matches(summary, exact, mean_within=0.15, sd_within=0.1)
    assert codes(summary) == []


@pytest.mark.slow
def test_twelve_subjects_agree_with_an_independent_sampler(tmp_path):
    doses = Doses.draw(0)
    summary = run_inline(doses.write(tmp_path, EMULATOR)).summary()
    assert_matches(summary, doses.reference(chains=100, steps=1500), mean_within=0.25, sd_within=0.25)
    assert summary["runs"]["done"] <= 300


@pytest.mark.long
def test_a_small_budget_widens_the_intervals_until_they_hold_the_exact_answer(tmp_path):
    exact = exact_decay(specimens(tmp_path, fixed(8) + FEW_DRAWS, noise=0.01), noise=0.01)
    edit(tmp_path, "upper = 1.2", "upper = 4")
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == ["emulator-error"]
    found = summary["parameters"]
    assert all(found[name]["q2.5"] < mean < found[name]["q97.5"] for name, (mean, _) in exact.items())
    assert max(abs(found[name]["mean"] - mean) / sd for name, (mean, sd) in exact.items()) > 4  # So it took that.


@pytest.mark.long
def test_probes_leave_a_false_optimum_for_a_narrow_true_one(tmp_path):
    y = specimens(tmp_path, f"{EMULATOR}\ninitial = 8\nbatch = 8\nbudget = 56{FEW_DRAWS}")
    ripple = "(0.2 + (b - 0.4) ** 2) * (1 - np.exp(-(((b - 1.05) / 0.06) ** 2))) * np.sin(4 * t)"
    edit(tmp_path / "model.py", "np.exp(-b * t)", f"np.exp(-0.7 * t) + {ripple}")
    edit(tmp_path, "seed = 3", "seed = 2")
    with session_for(tmp_path) as session:
        flow_of(session.campaign).calibrate(session)
        assert PROBE in session.ledger[PURPOSE]

    a, b = np.linspace(1, 3, 600), np.linspace(0.95, 1.15, 200)
    curves = a[:, None] * np.exp(-0.7 * T) + eval(ripple, {"np": np, "t": T, "b": b[:, None, None]})
    summary = calibrant.open(tmp_path).summary()
    assert_matches(summary, by_quadrature(-200 * np.sum((y[:, None, None] - curves) ** 2, axis=-1), a, b))
    assert codes(summary) == []


@pytest.mark.slow
def test_a_solver_that_scatters_gives_the_posterior_of_a_smooth_one(tmp_path):
    body = "a, b = a + 0.02 * np.sin(1e5 * (a + b)), b + 0.006 * np.sin(1e5 * (a - b))"
    y = specimens(tmp_path, f"{EMULATOR}\nbudget = 120\nbatch = 40{FEW_DRAWS}", body=body)
    edit(tmp_path, "[simulator]", '[simulator]\nstochastic = "numerical"')
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, exact_decay(y))
    assert codes(summary) == []


@pytest.mark.slow
def test_a_cheap_model_and_picks_at_the_mode_serve_each_specimen(tmp_path):
    options = 'budget = 24\ninitial = 16\nbatch = 8\npick = "map"\nmean = "cheap.py:simulate"'
    y = specimens(tmp_path, f"{EMULATOR}\n{options}{FEW_DRAWS}")
    (tmp_path / "cheap.py").write_text('def simulate(a, b, t):\n    return {"y": a / (1 + b * t)}\n')
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, exact_decay(y))
    assert codes(summary) == []


def test_pooled_specimens_are_told_which_parameter_differs(tmp_path):
    specimens(tmp_path, fixed(24), prior="lower = 1, upper = 3")
    assert 'add per = "experiment" to a under' in str(run_inline(as_stated(tmp_path)).summary()["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("method", [EMULATOR, pytest.param(DIRECT, marks=pytest.mark.slow)], ids=["emulator", "direct"])
@pytest.mark.slow
def test_specimens_go_through_every_command(tmp_path, shell, method):
    population = (
        'prior = "normal", mu = 2, sigma = { prior = "halfnormal", sigma = 0.5 }, lower = 0, per = "experiment"'
    )
    specimens(tmp_path, method + FEW_DRAWS, population)
    assert "for each experiment of 4" in " ".join(shell("check", tmp_path).stdout.split())
    assert "a new one" in shell("run", tmp_path, "--no-tracking", "--workers", 2).stdout
    assert "<h2>Specimens</h2>" in (tmp_path / "report.html").read_text()
    posterior = calibrant.open(tmp_path).posterior
    assert posterior["a"].dims == ("chain", "draw", "experiment")

    points = write_csv(tmp_path / "points.csv", shot=["C", ""], t=[0, 0])
    named, new = pd.read_csv(StringIO(shell("predict", tmp_path, "--at", points, "--workers", 1).stdout)).itertuples()
    own = posterior["a"].sel(experiment="C").values
    assert (named.shot, named.mean, named.sd) == (
        "C",
        pytest.approx(own.mean(), abs=0.01),
        pytest.approx(own.std(), rel=0.15),
    )
    assert new.sd == pytest.approx(np.sqrt(np.mean(posterior["a_sigma"].values ** 2)), rel=0.15)
    write_csv(points, shot=["Z"], t=[0])
    assert "no shot is called 'Z'" in shell("predict", tmp_path, "--at", points, code=2).stderr

    validation = shell.json("validate", tmp_path, "--workers", 2)["outputs"]["y"]
    assert validation["coverage"] > 0.8
    assert validation["rmse"] > 0.15  # As it would not be, had the fold seen its specimen.

    shell("export", tmp_path, "posterior", tmp_path / "draws.csv")
    assert pd.read_csv(tmp_path / "draws.csv")["a[C]"].mean() == pytest.approx(own.mean())
    shell("export", tmp_path, "posterior", tmp_path / "draws.nc")

    shell("synthesize", tmp_path, "--set", "a_sigma=0.001", "--set", "a[B]=3", "--workers", 1)
    made_up = pd.read_csv(tmp_path / "synthetic.csv").query("t == 0").set_index("shot")["y"]
    assert made_up.to_dict() == pytest.approx({"A": 2, "B": 3, "C": 2, "D": 2}, abs=0.2)
    assert (
        calibrant.load(tmp_path / "synthetic.toml").prior.specimens.names
        == calibrant.load(tmp_path).prior.specimens.names
    )

    later = decay(tmp_path / "later")
    edit(later, "lower = 1, upper = 3", 'samples = "..", column = "a[C]"')
    assert calibrant.load(later).earlier[0].density.draws.mean() == pytest.approx(own.mean(), abs=1e-3)


@pytest.mark.slow
def test_the_example_recovers_its_populations(tmp_path):
    copy("doses", tmp_path)
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == []
    for name, value in {"absorption_sigma": 0.3, "volume_mu": np.log(10), "noise_level": 0.3}.items():
        assert abs(summary["parameters"][name]["mean"] - value) < 3 * summary["parameters"][name]["sd"]


def test_a_column_of_specimens_parts_experiments_and_they_may_number_hundreds(tmp_path):
    decay(tmp_path)
    edit(tmp_path, "upper = 3", 'upper = 3, per = "sensor"')
    write_csv(tmp_path / "observations.csv", sensor=np.repeat(np.arange(150), 2), t=[0, 1] * 150, y=[2, 1] * 150)
    campaign = calibrant.load(tmp_path)
    assert len(campaign.data.experiments) == 150
    assert campaign.prior.specimens.names[-1] == "a[149]"


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('"emulator"', '"likelihood-surrogate"', "an input for each specimen. Use `direct` or `emulator`"),
        ('per = "experiment"', 'per = "shoot"', "no column 'shoot'.*Did you mean 'shot'"),
        ('per = "experiment"', 'per = "t"', "experiment 'A' has t = .* here"),
        ('experiment = "shot"', "", "there is only one. Name the column"),
        ("[simulator]", '[simulator]\nstochastic = "physical"', "cannot go with specimens"),
        ("seed = 3", 'correlations = [["a", "b", 0.5]]', "'a' and 'b' differ in `per`"),
        (
            "lower = 0.2, upper = 1.2",
            'prior = "normal", sigma = 1, mu = { lower = 0, upper = 1 }',
            "only for a population",
        ),
        ("lower = 1, upper = 3", 'prior = "normal", mu = 0, sigma = { lower = -1, upper = 1 }', "cannot be negative"),
        ("lower = 1, upper = 3", 'prior = "halfnormal", sigma = { lower = 0, upper = 1 }', '"normal" or "lognormal"'),
        (
            "lower = 1, upper = 3",
            'prior = "normal", mu = 0, sigma = -1',
            r"parameters\.a\.sigma: must be greater than 0",
        ),
        ("lower = 1, upper = 3", "value = 2", "'value' cannot go with 'per'"),
    ],
)
def test_what_cannot_go_with_specimens_is_refused(tmp_path, old, new, said):
    specimens(tmp_path, EMULATOR)
    edit(tmp_path, old, new)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)


def test_a_discrepancy_that_experiments_share_is_refused_and_the_mend_works(tmp_path):
    specimens(tmp_path, EMULATOR)
    table = pd.read_csv(tmp_path / "observations.csv")
    table.assign(load=np.repeat([1, 2, 3, 4], 9)).to_csv(tmp_path / "observations.csv", index=False)
    edit(tmp_path, "[observations]", "[controls]\nload = {}\n[observations]")
    edit(tmp_path, "noise = 0.05", "noise = 0.05\ndiscrepancy = { scale = 0.1, length = { t = 1, load = 2 } }")
    with pytest.raises(calibrant.InputError, match=r"along a control cannot go with specimens.*Remove that `length`"):
        calibrant.load(tmp_path)
    edit(tmp_path, ", load = 2", "")
    assert calibrant.load(tmp_path).data.has_discrepancy
