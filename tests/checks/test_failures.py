"""Failed runs, and their bearing on the posterior."""

import re

import numpy as np
import pytest

from calibrant.checks.failures import depend_on_inputs, nearness_to_failures, where_runs_fail
from calibrant.report.status import progress
from calibrant.store.layout import Layout
from helpers import DIRECT, assert_matches, decay, decay_exact, edit, fixed, methods, program
from inline import run_inline

RUNS = np.column_stack([np.linspace(0, 1, 101), np.random.default_rng(0).random(101)])


def test_the_threshold_that_separates_the_failures_is_named():
    a, b = RUNS.T
    assert where_runs_fail("ab", RUNS, a > 0.804) == ", all where a > 0.805"
    assert where_runs_fail("ab", RUNS, (a < 0.204) | (a == 1)) == ", mostly where a < 0.205"
    assert where_runs_fail("ab", RUNS, np.arange(len(b)) % 5 == 2) == ""


@pytest.mark.parametrize(("centre", "said"), [(0.4, "lies away"), (0.8, "lies near")])
def test_a_posterior_is_near_failures_if_its_nearest_runs_failed(centre, said):
    draws = np.random.default_rng(1).normal([centre, 0.5], 0.05, (500, 2))
    assert said in nearness_to_failures(draws, RUNS, RUNS[:, 0] > 0.8)


def test_failures_by_chance_are_told_from_those_in_a_corner_a_speck_or_both_tails():
    rng = np.random.default_rng(2)
    runs = rng.random((150, 5))
    assert sum(depend_on_inputs(runs, rng.random(150) < 1 / 16) for _ in range(60)) <= 3
    from_speck = np.linalg.norm(runs - 0.45, axis=1)
    for badness in (runs[:, :2].sum(axis=1), -from_speck, np.abs(runs[:, 3] - 0.5)):
        assert depend_on_inputs(runs, badness >= np.sort(badness)[-8])


REFUSING = """if mkdir {folder}/tried-$a 2> /dev/null; then
    case $(echo $a | cksum) in *[12]\\ *) echo "FlexLM error -4: $$ waiting" >&2; echo Bye >&2; exit 3;; esac
fi"""


def test_refused_licences_are_named_by_the_solvers_words_and_retries_mend_them(tmp_path):
    summary = run_inline(program(tmp_path, fixed(30), body=REFUSING.format(folder=tmp_path))).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "failed-runs"]
    assert re.search(r"status 3: FlexLM error -4.*do not depend on the inputs.*`retries = 2`", message)
    assert list(progress(Layout.of(tmp_path))["failure_counts"].values()) == [summary["runs"]["failed"]]

    for tried in tmp_path.glob("tried-*"):
        tried.rmdir()
    edit(tmp_path, "[parameters]", "retries = 2\n[parameters]")
    assert run_inline(tmp_path, retry_failed=True).summary()["runs"] == {"done": 30, "failed": 0}


@methods
@pytest.mark.parametrize(("edge", "said"), [(2.6, "lies away"), (2.0, "lies near")])
@pytest.mark.long
def test_failures_are_reported_with_their_bearing_on_the_posterior(tmp_path, method, edge, said):
    summary = run_inline(decay(tmp_path, method, body=f"if a > {edge}: raise RuntimeError('diverged')")).summary()
    (message,) = [warning["message"] for warning in summary["warnings"] if warning["code"] == "failed-runs"]
    assert said in message
    assert "RuntimeError: diverged" in message
    if method == DIRECT or edge > 2:
        assert_matches(summary, decay_exact(tmp_path, lambda a, b: a <= edge)[0])
    if method != DIRECT:
        (threshold,) = re.findall(r"all where a > ([\d.]+)\. ", message)
        assert float(threshold) == pytest.approx(edge, abs=0.03)  # The runs are 0.025 apart along a.
