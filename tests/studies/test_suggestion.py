"""Gains and expected sds, against quadrature and a linear model's closed forms."""

import io

import numpy as np
import pandas as pd
import pytest

import calibrant
import calibrant_flows
from calibrant.studies.suggestion.candidates import read_candidates
from calibrant.studies.suggestion.gain import Outcomes, Signal
from calibrant.studies.suggestion.measurements import Measurements
from helpers import edit, write_csv
from inline import run_inline
from lines import NOISE, T, lines


def outcomes_of(simulated, parameter_count):
    centred = simulated - simulated.mean(axis=0)
    return Outcomes(Signal.of(Measurements(centred, centred, np.zeros((1, centred.shape[1])))), parameter_count)


@pytest.mark.parametrize(("d", "gain"), [(0, 3.008), (0.2, 3.242), (0.5, 3.171), (1, 3.377)])
def test_huan_and_marzouks_gains_are_those_of_quadrature(d, gain):
    theta = np.random.default_rng(0).random((4000, 1))
    outcomes = outcomes_of((theta**3 * d**2 + theta * np.exp(-abs(0.2 - d))) / 0.01, 1)
    assert (outcomes.gain(), outcomes.gain_for(theta[:, 0], 0)) == pytest.approx((gain, gain), abs=0.08)


def test_a_gain_far_beyond_the_logarithm_of_the_draws_is_right_on_a_long_curve():
    rng = np.random.default_rng(0)
    draws, slopes = rng.normal(size=(4000, 4)), rng.normal(size=(4, 300)) * [[30], [3], [1], [0]]
    precision = np.eye(4) + slopes @ slopes.T
    outcomes = outcomes_of(draws @ slopes, 4)
    assert outcomes.gain() == pytest.approx(np.linalg.slogdet(precision)[1] / 2, abs=0.15)
    assert outcomes.variances(draws) == pytest.approx(np.linalg.inv(precision).diagonal(), rel=0.1)
    assert outcomes.gain_for(draws[:, 3], 0) < 0.03


def test_a_yes_or_no_is_worth_at_most_a_bit_and_an_exponential_narrows_like_its_exponent():
    theta = np.random.default_rng(0).normal(size=(4000, 2))
    outcomes = outcomes_of(20 * theta, 2)
    assert 0.4 < outcomes.gain_for(1.0 * (theta[:, 0] > 0), 0) < np.log(2)
    exponential = np.exp(theta[:, :1] + theta[:, 1:] / 2)
    assert outcomes.variances(exponential) ** 0.5 == pytest.approx(
        np.sqrt(1.25 * np.mean(exponential**2)) / 20, rel=0.4
    )


def test_the_emulators_error_is_no_information():
    wiggles = np.random.default_rng(0).normal(0, 3, (4000, 1))
    signal = Signal.of(Measurements(wiggles, wiggles, np.full((1, 1), 3.1)))
    assert Outcomes(signal, 1).gain() == pytest.approx(0, abs=1e-3) and signal.doubt > 0.9


def after(covariance, slopes, errors):
    return np.linalg.inv(np.linalg.inv(covariance) + slopes.T @ np.linalg.solve(errors, slopes))


def test_sensors_and_sets_have_the_closed_forms(finished, shell):
    folder, _, covariance = finished
    (folder / "campaign.toml").write_text(
        (folder / "campaign.toml").read_text() + '[questions.tip]\nvalue = "y"\nat = { x = 0, t = 9 }'
    )
    rows = ["=far,6,0,,,1", "late,0,3,,,1", "late,0,4,,,", "sensor,1,,total,0.05,4", "near,5.9,0,,,1"]
    (folder / "next.csv").write_text("\n".join(["candidate,x,t,output,noise,cost", *rows]))
    slopes = {"'=far": [[6, 0]], "late": [[0, 3], [0, 4]], "sensor": [[6, 6]], "near": [[5.9, 0]]}
    left = {name: after(covariance, np.array(rows), NOISE**2 * np.eye(len(rows))) for name, rows in slopes.items()}

    ranking = pd.read_csv(io.StringIO(shell("suggest", folder, folder / "next.csv", "--workers", 1).stdout))
    for row in ranking.to_dict("records"):
        own = left[row["candidate"]]
        assert row["gain"] == pytest.approx(np.log(np.linalg.det(covariance) / np.linalg.det(own)) / 2, abs=0.06)
        assert [row["sd_a"], row["sd_b"], row["sd_tip"] / 9] == pytest.approx(
            own.diagonal()[[0, 1, 1]] ** 0.5, rel=0.08
        )
    assert ranking["gain_per_cost"].is_monotonic_decreasing and ranking["candidate"].iloc[-1] == "sensor"

    run_count = len(calibrant.open(folder).runs["run"])
    pair = calibrant_flows.suggest(folder, folder / "next.csv", count=2, workers=1, quiet=True)
    assert "late" in pair["candidate"].tolist() and pair["total_gain"][1] == pytest.approx(pair["gain"].sum())
    best = calibrant_flows.suggest(folder, folder / "next.csv", for_="tip", workers=1, quiet=True).iloc[0]
    assert best["candidate"] == "late"
    assert best["gain"] == pytest.approx(np.log(covariance[1, 1] / left["late"][1, 1]) / 2, abs=0.06)
    assert len(calibrant.open(folder).runs["run"]) == run_count


@pytest.mark.parametrize(
    "errors",
    [
        "noise = { sd = 0.3, correlation_length = 5 }",
        "noise = 0.03, discrepancy = { scale = 0.3, length = 5, kernel = 'exponential' }",
    ],
    ids=["correlated", "discrepancy"],
)
@pytest.mark.long
@pytest.mark.slow
def test_dense_readings_gain_only_what_their_correlated_errors_leave(tmp_path, errors):
    lines(tmp_path)
    edit(tmp_path, "noise = 0.3", errors)
    edit(tmp_path, "ess = 3000", "ess = 1000")
    posterior = run_inline(tmp_path).posterior
    covariance = np.cov([posterior["a"].to_numpy().ravel(), posterior["b"].to_numpy().ravel()])
    t = np.linspace(0, 2, 30)
    of_errors = 0.3**2 * np.exp(-np.abs(t[:, None] - t) / 5) + 0.03**2 * np.eye(30) * ("discrepancy" in errors)
    left = after(covariance, np.column_stack([np.full(30, 1.5), t]), of_errors)
    (row,) = calibrant_flows.suggest(tmp_path, {"x": 1.5, "t": t}, workers=1, quiet=True).to_dict("records")
    assert row["gain"] == pytest.approx(np.log(np.linalg.det(covariance) / np.linalg.det(left)) / 2, abs=0.06)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("t\n1", "no column 'x'"),
        ("x,nosie\n1,0.1", "'nosie' means nothing.*'noise'"),
        ("x,output\n1,yy", "line 2: no output is called 'yy'"),
        ("x,output\n1,total", "line 2: the noise of a value of 'total'"),
        ("x,cost\n1,0", "line 2: `cost` must be above 0"),
        ("x,t,cost\n1,0,1\n1,1,2", "line 2: .*several costs"),
        ("x,cost\n1,1\n2,", "line 3: .*no cost"),
    ],
)
def test_a_wrong_table_of_candidates_is_refused_at_its_place(tmp_path, text, said):
    lines(tmp_path)
    (tmp_path / "next.csv").write_text(text + "\n")
    with pytest.raises(calibrant.InputError, match=said):
        read_candidates(calibrant.load(tmp_path), tmp_path / "next.csv", np.zeros((1, 2)))


def test_remarks_and_a_labels_spelling_change_no_candidate(tmp_path):
    lines(tmp_path)
    (tmp_path / "next.csv").write_text("candidate,x,t,Remarks\nwarm,3,1,ask the shop\nWarm.,3,2,\n")
    (candidate,) = read_candidates(calibrant.load(tmp_path), tmp_path / "next.csv", np.zeros((2, 2)))
    assert (candidate.label, candidate.size) == ("warm", 2)


def test_a_planned_experiment_is_added_in_a_few_lines_and_filled_in(tmp_path, shell):
    lines(tmp_path)
    write_csv(tmp_path / "planned.csv", t=T, y=np.full(len(T), np.nan))
    more = 'extends = "campaign.toml"\n[[more_experiments]]\nfile = "planned.csv"\ncontrols = { x = 40 }'
    (tmp_path / "later.toml").write_text(more)
    shell("synthesize", tmp_path / "later.toml", "--set", "a=1", "--set", "b=2", "--workers", 1)
    made_up = pd.read_csv(tmp_path / "synthetic.csv")
    assert made_up["x"].tolist() == np.repeat([1, 2, 40], len(T)).tolist()
    assert made_up["y"].to_numpy() == pytest.approx(made_up["x"] + 2 * made_up["t"], abs=4 * NOISE)
    assert len(calibrant.load(tmp_path / "synthetic.toml").data.experiments) == 3
