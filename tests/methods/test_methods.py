"""Whole flows with their tasks run in this process, against quadrature and closed forms."""

import shutil

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant.methods.separation import separate
from calibrant.report.verdict import verdict
from helpers import assert_matches, calls, codes, decay, decay_exact, edit, fixed, write_csv
from inline import InlinePool, run_inline

DIRECT = 'name = "direct"'
methods = pytest.mark.parametrize("method", [DIRECT, fixed(80)], ids=["direct", "emulator"])


@methods
def test_the_posterior_and_evidence_are_those_of_quadrature(tmp_path, method):
    summary = run_inline(decay(tmp_path, method)).summary()
    moments, log_evidence = decay_exact(tmp_path)
    assert_matches(summary, moments, 0.12, 0.08)
    assert summary["log_evidence"] == pytest.approx(log_evidence, abs=0.15)
    assert summary["warnings"] == []
    assert all(row["r_hat"] < 1.01 and row["ess_bulk"] >= 1000 for row in summary["parameters"].values())


@methods
def test_constraints_hold_in_the_posterior_and_in_every_run(tmp_path, method):
    decay(tmp_path, method, body="assert a > 2.9 * b", top='constraints = ["a > 2.9 * b"]')
    summary = run_inline(tmp_path).summary()
    assert_matches(summary, decay_exact(tmp_path, lambda a, b: a > 2.9 * b)[0])
    assert "failed-runs" not in codes(summary)


@methods
@pytest.mark.parametrize(("edge", "said"), [(2.6, "lies away"), (2.0, "lies near")])
def test_failures_are_reported_with_their_bearing_on_the_posterior(tmp_path, method, edge, said):
    summary = run_inline(decay(tmp_path, method, body=f"if a > {edge}: raise RuntimeError('diverged')")).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "failed-runs"]
    assert said in message
    assert "RuntimeError: diverged" in message
    if method == DIRECT or edge > 2:
        assert_matches(summary, decay_exact(tmp_path, lambda a, b: a <= edge)[0])
    assert method == DIRECT or f"all where a > {edge:.0f}"[:-1] in message


def test_direct_tries_its_failed_evaluations_again_if_asked(tmp_path):
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 40", body="assert a < 2 or os.path.exists('licence')")
    run_inline(tmp_path)
    (tmp_path / "licence").touch()
    assert run_inline(tmp_path).posterior["a"].max() < 2
    result = run_inline(tmp_path, retry_failed=True)
    assert float((result.posterior["a"] > 2).mean()) == pytest.approx(0.5, abs=0.2)
    assert "failed-runs" not in codes(result.summary())


def test_too_few_steps_warn_and_more_carry_on(tmp_path):
    decay(tmp_path, DIRECT + "\n[sampler]\nmax_steps = 120")
    assert codes(run_inline(tmp_path).summary()) == ["not-converged"]
    before = len(calls(tmp_path))
    edit(tmp_path, "max_steps = 120", "")
    summary = run_inline(tmp_path).summary()
    assert codes(summary) == []
    assert len(calls(tmp_path)) - before < summary["evaluations"] / 2
    assert summary["runs"] == {"done": 1, "failed": 0}


def test_too_few_runs_warn(tmp_path):
    edit(decay(tmp_path, fixed(7), body="b = b + 0.2 * np.sin(9 * a)"), "noise = 0.05", "noise = 0.01")
    assert "emulator-error" in codes(run_inline(tmp_path).summary())


def test_edits_keep_and_use_the_runs(tmp_path):
    first = run_inline(decay(tmp_path, fixed(12))).runs
    edit(tmp_path, "a = { lower = 1, upper = 3 }", 'a = { prior = "normal", mu = 1.8, sigma = 0.02 }')
    assert calibrant.open(tmp_path).summary()["outdated"]
    assert run_inline(tmp_path).summary()["parameters"]["a"]["mean"] < 1.9
    assert len(calls(tmp_path)) == 12
    edit(tmp_path, "= 12", "= 20")
    result = run_inline(tmp_path)
    assert len(calls(tmp_path)) == result.summary()["runs"]["done"] == 20
    assert result.runs.isel(run=slice(12)).equals(first)
    assert (abs(result.runs["a"][12:] - 1.8) < 0.07).all()


def test_fixing_a_parameter_keeps_the_runs_but_another_fixed_value_cannot(tmp_path):
    run_inline(decay(tmp_path / "freed", fixed(40)))
    edit(tmp_path / "freed", "b = { lower = 0.2, upper = 1.2 }", "b = { value = 0.7 }")
    summary = run_inline(tmp_path / "freed").summary()
    assert_matches(summary, {"a": decay_exact(tmp_path / "freed", lambda a, b: abs(b - 0.7) < 1e-6)[0]["a"]})
    assert len(calls(tmp_path / "freed")) == 40

    edit(decay(tmp_path, fixed(8)), "b = { lower = 0.2, upper = 1.2 }", "b = { value = 0.7 }")
    run_inline(tmp_path)
    edit(tmp_path, "value = 0.7", "value = 0.8")
    with pytest.raises(calibrant.InputError, match="8 made with other inputs or fixed values"):
        run_inline(tmp_path)


class Stopping(InlinePool):
    """Stops its driver once it has made so many tasks."""

    def __init__(self, tasks):
        self.left = tasks

    def map(self, *args):
        for batch in super().map(*args):
            self.left -= 1
            if self.left == 0:
                raise KeyboardInterrupt
            yield batch


@pytest.mark.parametrize(("method", "stride"), [(DIRECT, 19), (fixed(12), 6)], ids=["direct", "emulator"])
def test_interruptions_all_along_change_no_draw_and_repeat_no_call(tmp_path, method, stride):
    whole = run_inline(decay(tmp_path / "whole", method))
    broken, stops = decay(tmp_path / "broken", method), 0
    while True:
        try:
            result = run_inline(broken, Stopping(stride))
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops >= 5
    assert result.posterior.identical(whole.posterior)
    assert sorted(calls(broken)) == sorted(calls(tmp_path / "whole"))


LINEAR = """
import numpy as np

def simulate(a, b, x, rig):
    t = np.linspace(0, 6, 13)
    gain = {"steel": 1.0, "brass": 2.0}[rig]
    return {"t": t, "y": gain * a + b * x * t, "peak": np.exp(a - b), "spare": 3 * a + t}
"""


@pytest.fixture(scope="module", params=[DIRECT, fixed(30)], ids=["direct", "emulator"])
def linear(request, tmp_path_factory):
    """Curves, a log scalar, an unmeasured output, cases and ragged coordinates, with a Gaussian posterior."""
    folder, rng = tmp_path_factory.mktemp("linear"), np.random.default_rng(1)
    x, rig = np.repeat([1.0, 2.0, 1.5], [4, 3, 5]), np.repeat(["steel", "steel", "brass"], [4, 3, 5])
    t = rng.uniform(0, 5, 12)
    design = np.vstack([np.column_stack([np.where(rig == "brass", 2, 1), x * t]) / 0.3, [[5, -5]] * 3, np.eye(2)])
    data = design @ [0.5, -0.4] + rng.normal(size=17)
    data[-2:] = 0
    peak = np.exp(0.2 * np.repeat(data[12:15], [4, 3, 5]))
    write_csv(folder / "observations.csv", x=x, rig=rig, t=t, y=0.3 * data[:12], peak=peak)
    (folder / "model.py").write_text(LINEAR)
    normal = '{ prior = "normal", mu = 0, sigma = 1 }'
    (folder / "campaign.toml").write_text(
        f'[simulator]\npython = "model.py:simulate"\n[parameters]\na = {normal}\nb = {normal}\n'
        '[controls]\nx = {}\nrig = {}\n[observations]\nfile = "observations.csv"\ncoordinate = "t"\n'
        '[outputs]\ny = { noise = 0.3 }\npeak = { noise = 0.2, transform = "log" }\nspare = {}\n'
        f"[method]\n{request.param.replace('30', '160')}"
    )
    covariance = np.linalg.inv(design.T @ design)
    run_inline(folder)
    return folder, covariance @ design.T @ data, covariance


def test_several_kinds_of_output_at_once(linear):
    folder, mean, covariance = linear
    moments = dict(zip("ab", zip(mean, np.sqrt(np.diag(covariance)), strict=True), strict=True))
    assert_matches(calibrant.open(folder).summary(), moments)
    tree = calibrant.open(folder).to_datatree()
    np.testing.assert_allclose(np.log(tree["posterior_predictive"]["peak"]).mean(), mean[0] - mean[1], atol=0.04)
    assert float(np.log(tree["posterior_predictive"]["peak"]).std()) == pytest.approx(0.21, rel=0.15)


def test_predictions_are_the_closed_forms(linear):
    folder, mean, covariance = linear
    points = pd.DataFrame({"x": [1.2, 1.5, 1.2], "rig": ["steel", "brass", "steel"], "t": [5.9, 1.0, 0.0]})
    found = calibrant_flows.predict(folder, points, draws=400, workers=1, quiet=True)
    assert list(found.columns) == ["x", "rig", "t", "output", "mean", "sd", "q2.5", "q97.5"]
    assert found["output"].tolist() == ["y", "peak", "spare"] * 3
    for row in found[found["output"] != "peak"].to_dict("records"):
        slope, offset = ([2 if row["rig"] == "brass" else 1, row["x"] * row["t"]], 0)
        if row["output"] == "spare":
            slope, offset = [3, 0], row["t"]
        centre, sd = slope @ mean + offset, np.sqrt(slope @ covariance @ slope)
        assert row["mean"] == pytest.approx(centre, abs=0.25 * sd)
        assert row["sd"] == pytest.approx(sd, rel=0.2)
        assert row["q97.5"] == pytest.approx(centre + 1.96 * sd, abs=0.5 * sd)
    np.testing.assert_allclose(found[found["output"] == "peak"]["mean"], np.exp(mean[0] - mean[1]), rtol=0.03)
    assert calibrant.open(folder).summary()["runs"]["done"] <= 160


@pytest.mark.parametrize("linear", [fixed(30)], indirect=True, ids=["emulator"])
@pytest.mark.parametrize(
    ("point", "said"),
    [
        ((7.0, "steel", 1.0), "outside the simulated range"),
        ((1.0, "tin", 1.0), "no experiment"),
        ((1.0, "steel", 8.0), "cover t = 0 to 6"),
    ],
)
def test_an_emulator_refuses_to_extrapolate(linear, point, said):
    with pytest.raises(calibrant.InputError, match=said):
        calibrant_flows.predict(linear[0], pd.DataFrame([point], columns=["x", "rig", "t"]))


def test_an_outdated_posterior_predicts_nothing(linear, tmp_path):
    folder = shutil.copytree(linear[0], tmp_path / "copy")
    edit(folder, "noise = 0.3", "noise = 0.4")
    with pytest.raises(calibrant.InputError, match="has changed since"):
        calibrant_flows.predict(folder, pd.DataFrame({"x": [1], "rig": ["steel"], "t": [1]}))


def test_a_wrong_model_is_named_even_with_estimated_noise(tmp_path):
    t = np.linspace(0, 4, 60)
    write_csv(decay(tmp_path, DIRECT) / "observations.csv", t=t, y=2 * np.exp(-0.7 * t) + 0.1 * np.sin(3 * t))
    edit(tmp_path, "noise = 0.05", 'noise = { prior = "halfnormal", sigma = 1 }')
    (warning,) = run_inline(tmp_path).summary()["warnings"]
    assert (warning["code"], "streaks" in warning["message"]) == ("poor-fit", True)


def test_a_posterior_against_a_bound_is_named(tmp_path):
    edit(decay(tmp_path, fixed(40)), "lower = 1, upper = 3", "lower = 1, upper = 1.95")
    (warning,) = run_inline(tmp_path).summary()["warnings"]
    assert (warning["code"], "a = 1.95" in warning["message"]) == ("at-bound", True)


def test_coarse_curves_are_not_trusted_between_their_points(tmp_path, caplog):
    t = np.array([0, 4, 8.0])
    write_csv(decay(tmp_path, fixed(30)) / "observations.csv", t=t, y=2 * np.exp(-0.7 * t))
    calibrant_flows.run(tmp_path, workers=1, tracking=False, quiet=True)
    found = calibrant_flows.predict(tmp_path, {"t": [0.0, 2.0]})
    assert found["sd"][0] < 0.06
    assert found["q2.5"][1] < 2 * np.exp(-1.4) < found["q97.5"][1]
    assert "interpolating" in caplog.text
    edit(tmp_path / "observations.csv", "\n4.0,", f"\n1.0,{2 * np.exp(-0.7)}\n4.0,")
    summary = calibrant_flows.run(tmp_path, workers=1, tracking=False, quiet=True, keep_runs=True).summary()
    assert any("never given" in warning["message"] for warning in summary["warnings"])


def test_a_case_that_never_works_stops_the_campaign_with_its_error(tmp_path):
    decay(tmp_path, 'name = "emulator"', body="assert others['rig'] == 'A', 'no such rig'")
    write_csv(tmp_path / "observations.csv", rig=list("AABB"), t=[0, 1, 0, 1], y=[2, 1, 2, 1])
    edit(tmp_path, "[observations]", "[controls]\nrig = {}\n[observations]")
    with pytest.raises(calibrant.CampaignError, match="no such rig"):
        run_inline(tmp_path)
    assert len(calls(tmp_path)) < 40


def test_separate_modes_are_named_and_press_on_no_bound(tmp_path):
    decay(tmp_path, DIRECT, body="a = 2 + (a - 0.3) * (a - 2.5)")
    edit(tmp_path, "lower = 1, upper = 3", "lower = 0.1, upper = 14")
    summary = run_inline(tmp_path).summary()
    assert sorted(one["median"]["a"] for one in summary["modes"]) == pytest.approx([0.3, 2.5], abs=0.02)
    assert [one["weight"] for one in summary["modes"]] == pytest.approx([0.5, 0.5], abs=0.06)
    assert (codes(summary), verdict(summary)[-1].word) == ([], "2 modes")


@pytest.mark.parametrize("draw", ["standard_normal", "standard_cauchy", "standard_exponential", "lognormal", "random"])
def test_one_mode_is_not_split_whatever_its_tails(draw):
    points = np.repeat(getattr(np.random.default_rng(0), draw)(size=(1000, 30)), 3, axis=0)
    assert len(separate(points)) == 1
