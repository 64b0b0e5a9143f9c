"""Questions, against a linear model's closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import calibrant
import calibrant_flows
from calibrant.model.question import evaluate
from calibrant.report import answers
from calibrant.report.page import render
from calibrant.store.layout import Layout
from calibrant_flows.studies.questions import answer_questions
from helpers import codes, edit, write_csv
from inline import run_inline, session_for
from lines import T, lines


def ask(folder, **questions):
    text = "".join(f"[questions.{name}]\n{keys}\n" for name, keys in questions.items())
    (folder / "campaign.toml").write_text((folder / "campaign.toml").read_text() + text)


def answered(folder, budget=None, **questions):
    ask(folder, **questions)
    with session_for(folder) as session:
        return answer_questions(session, session.campaign.questions, budget)


def test_an_answer_beyond_the_experiments_is_the_closed_form_and_leaves_the_posterior(finished, shell):
    folder, mean, covariance = finished
    before = calibrant.open(folder).summary()
    slopes = np.array([10, 2])
    centre, sd = slopes @ mean, np.sqrt(slopes @ covariance @ slopes)
    ask(folder, tip=f'value = "last(y)"\nat = {{ x = 10 }}\nbelow = {centre - sd}')
    done = shell("answer", folder, "--workers", 1)
    assert "at most 150 new" in done.stderr and "beyond the experiments in x" in done.stdout

    run_count = len(calibrant.open(folder).runs["run"])
    found = answered(folder)["tip"]
    assert (found["mean"], found["q97.5"]) == pytest.approx((centre, centre + 1.96 * sd), abs=0.15 * sd)
    assert found["sd"] == pytest.approx(sd, rel=0.06)
    assert found["probability_interval"][0] < stats.norm.cdf(-1) < found["probability_interval"][1] < 0.2
    assert (found["shares"]["parameters"], found["warnings"], found["unit"]) == (pytest.approx(1, abs=0.01), [], "mm")
    assert len(calibrant.open(folder).runs["run"]) == run_count == 16 + found["runs"] <= 36
    assert run_inline(folder).summary() == before == calibrant.open(folder).summary()

    assert answers.estimate(found) in render(Layout.of(folder))
    edit(folder, "x = 10", "x = 11")
    assert "Not answered" in render(Layout.of(folder))


def test_a_rare_event_of_the_controls_has_its_probability_and_one_of_the_posterior_a_bound(finished):
    folder, mean, covariance = finished
    load = '{ x = { prior = "normal", mu = 5, sigma = 2 } }'
    found = answered(
        folder,
        load=f'value = "x + 0.01 * total"\nat = {load}\nabove = {5 + 2 * 4.5 + 0.01 * mean.sum()}',
        safe=f'value = "total"\nat = {{ x = 1 }}\nbelow = {mean.sum() + 5 * np.sqrt(covariance.sum())}',
    )
    low, high = found["load"]["probability_interval"]
    assert stats.norm.sf(4.5) / 1.5 < low < stats.norm.sf(4.5) < high < 1.5 * stats.norm.sf(4.5)
    assert found["load"]["shares"]["x"] > 0.99
    assert 0.997 < found["safe"]["probability_interval"][0] < 0.9995 and "is over" in answers.chance(found["safe"])


def test_a_function_gets_what_it_names_and_a_question_of_the_parameters_takes_no_run(finished):
    folder, mean, covariance = finished
    (folder / "mine.py").write_text(
        "def rise(y, t, total, x, scale=2): return scale * (y[-1] - y[0]) / t[-1] - total / x"
    )
    found = answered(folder, rise='value = "mine.py:rise"\nat = { x = 1, t = [1, 7] }', plain='value = "a - b"')
    for name, slopes in (("rise", np.array([-1, 12 / 7 - 1])), ("plain", np.array([1, -1]))):
        sd = np.sqrt(slopes @ covariance @ slopes)
        assert (found[name]["mean"], found[name]["sd"]) == pytest.approx((slopes @ mean, sd), abs=0.1 * sd)
    assert found["plain"]["runs"] == 0


def test_where_runs_fail_the_probability_stays_open(finished):
    folder, mean, _ = finished
    at = "{ x = { lower = 20, upper = 80 } }"
    found = answered(folder, 60, tip=f'value = "last(y)"\nat = {at}\nabove = {79 * mean[0] + 2 * mean[1]}')["tip"]
    assert "failed-runs" in codes(found) and "buckled" in found["warnings"][-1]["message"]
    assert "depend on the inputs" in found["warnings"][-1]["message"]
    assert np.ptp(found["probability_interval"]) > 0.1


def test_a_limit_beyond_a_tables_runs_gets_a_bound_and_a_root_of_a_negative_is_never_safe(tmp_path):
    a, u = np.random.default_rng(0).uniform(-2, 2, (2, 60))
    write_csv(tmp_path / "runs.csv", a=a, u=u, y=a + u)
    write_csv(tmp_path / "observations.csv", u=[0.0, 1.0], y=[0.0, 1.0])
    (tmp_path / "campaign.toml").write_text(
        'simulator.table = "runs.csv"\nparameters.a = { lower = -2, upper = 2 }\ncontrols.u = {}\n'
        'observations.file = "observations.csv"\noutputs.y.noise = 0.02\nmethod.name = "emulator"\n'
    )
    run_inline(tmp_path)
    at = 'at.u = { prior = "normal", mu = 0, sigma = 0.55 }'
    found = answered(tmp_path, far=f'value = "y"\n{at}\nabove = 2.3')["far"]
    assert found["probability_interval"][1] > stats.norm.sf(2 / 0.55) and codes(found) == ["emulator-error"]
    assert found["beyond_experiments"] == ["u"]
    with pytest.raises(calibrant.InputError, match="no finite number"):
        answered(tmp_path, root=f'value = "sqrt(u + 2.8)"\n{at}\nbelow = 0.1')


def test_too_small_a_budget_is_refused_and_its_advice_works(finished):
    with pytest.raises(calibrant.InputError, match=r"outside the simulated range.*--budget like 12"):
        answered(finished[0], 3, tip='value = "max(y)"\nat = { x = 10 }')
    assert answered(finished[0], 12)["tip"]["runs"] <= 12


def test_the_functions_over_a_curve_are_numpys():
    y = np.random.default_rng(0).normal(size=(4, len(T)))
    found = evaluate("max(y) - 2 * min(abs(y)) + mean(y * t) + last(y) / integral(max(y, 0) + 1)", {"y": y, "t": T}, T)
    of_others = y.max(axis=1) - 2 * np.abs(y).min(axis=1) + (y * T).mean(axis=1)
    assert found[:, 0] == pytest.approx(of_others + y[:, -1] / np.trapezoid(np.maximum(y, 0) + 1, T))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ('value = "max(yy)"\nat = { x = 1 }', "'yy' is not an output.*'y'"),
        ('value = "y"\nat = { x = 1 }', "whole curve"),
        ('value = "max(y) > 3"\nat = { x = 1 }', "`above`"),
        ('value = "max(y"', "cannot be read"),
        ('value = "y.__class__"', "not allowed"),
        ('value = "max(y)"', "differ in 'x'"),
        ('value = "max(y)"\nat = { X = 1 }', "neither a control.*'x'"),
        ('value = "max(y)"\nat = { x = "1" }', "must be a number"),
        ('value = "max(y)"\nat = { x = { prior = "normal", mu = 1 } }', "Add sigma"),
        ('value = "y"\nat = { x = 1, t = { lower = 0, upper = 1 } }', "a list"),
        ('value = "a"\nabove = 1\nbelow = 0', "cannot go with"),
        ('value = "a"\nabov = 1', "unknown key.*'above'"),
        ('value = "gone.py:f"', "gone.py"),
    ],
)
def test_a_wrong_question_is_refused_at_its_line(tmp_path, keys, said):
    lines(tmp_path, f"[questions.q]\n{keys}")
    with pytest.raises(calibrant.InputError, match=rf"line \d+: questions\.q.*{said}"):
        calibrant.load(tmp_path)


def test_predict_makes_runs_for_its_points_and_gives_their_joint_draws(finished, caplog):
    folder, _, covariance = finished
    points = pd.DataFrame({"x": [8, 8, -3], "t": [0, 5, 1]})
    found = calibrant_flows.predict(folder, points, budget=30, samples=folder / "draws.nc", workers=1, quiet=True)
    draws = xr.load_dataset(folder / "draws.nc")
    slopes = np.vstack([points.to_numpy(), [1, 1]])
    exact = slopes @ covariance @ slopes.T
    sds = np.sqrt(exact.diagonal())
    assert np.cov(np.column_stack([draws["y"], draws["total"][:, 0]]).T) / np.outer(sds, sds) == pytest.approx(
        exact / np.outer(sds, sds), abs=0.1
    )
    assert found["sd"][::2].tolist() == pytest.approx(sds[:3], rel=0.06) and "uncertainty" not in caplog.text

    scalars = calibrant_flows.predict(folder, {"x": [8, -3]}, samples=folder / "draws.csv")
    assert scalars["output"].tolist() == ["total"] * 2
    assert pd.read_csv(folder / "draws.csv").columns.tolist() == ["draw", "point", "x", "total"]


def test_predict_warns_of_just_the_output_that_its_emulator_does_not_know(tmp_path, caplog):
    lines(tmp_path)
    edit(tmp_path / "model.py", '"total": a + b', '"total": a + b + __import__("math").sin(9 * x * a)')
    run_inline(tmp_path)
    calibrant_flows.predict(tmp_path, {"x": [1.5], "t": [1]})
    assert "uncertainty of 'total'" in caplog.text and "'y'" not in caplog.text


def test_the_mode_is_the_closed_form_and_the_prior_is_drawn_from_its_density(finished):
    folder, mean, covariance = finished
    result = calibrant.open(folder)
    modes = [statistics["mode"] for statistics in result.summary()["parameters"].values()]
    assert (modes - mean) / np.sqrt(covariance.diagonal()) == pytest.approx([0, 0], abs=0.02)
    (line,) = result.plot("posterior").axes[0].lines
    assert line.get_ydata() == pytest.approx(stats.norm.pdf(line.get_xdata()))
    assert [axes.get_title("right") for axes in result.plot("fit").axes] == ["x = 1 kN", "x = 2 kN"]
