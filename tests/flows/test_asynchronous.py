"""Asynchronous picks, through the command, on local workers."""

import numpy as np
import pytest

import calibrant
from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, STATUS
from calibrant.store.store import Store
from helpers import assert_matches, calls, codes, decay, decay_exact, kill_tree, wait_for
from inline import run_inline

pytestmark = pytest.mark.long

QUIET = "--no-tracking"

# The first run to find that 20 have begun lasts until the test lets it go.
ONE_SLOW_RUN = """
    if len([line for line in open("calls.log") if line.startswith("start")]) >= 20:
        try:
            os.mkdir("slow")
            while not os.path.exists("go"): time.sleep(0.05)
        except FileExistsError:
            pass
"""


def method(name="emulator", more=""):
    return f'name = "{name}"\nasynchronous = true\n{more}'


@pytest.mark.parametrize(
    "keys",
    [
        method(),
        pytest.param(method("likelihood-surrogate"), marks=pytest.mark.slow),
        pytest.param(method(more='pick = "expected-improvement"\nbudget = 50'), marks=pytest.mark.slow),
    ],
    ids=["emulator", "surrogate", "improvement"],
)
def test_picks_find_the_posterior_and_a_finished_campaign_adds_none(shell, tmp_path, keys):
    shell("run", decay(tmp_path, keys), "--workers", 3, QUIET)
    result = calibrant.open(tmp_path)
    assert_matches(result.summary(), decay_exact(tmp_path)[0])
    assert "emulator-error" not in codes(result.summary())
    assert len(set(calls(tmp_path))) == len(calls(tmp_path)) == result.summary()["runs"]["done"]

    posterior = result.posterior.load()
    shell("run", tmp_path, "--workers", 1, QUIET)
    assert len(calls(tmp_path)) == result.summary()["runs"]["done"]
    assert calibrant.open(tmp_path).posterior.identical(posterior)


def test_a_slow_run_holds_up_no_other_and_a_kill_repeats_no_finished_one(shell, tmp_path):
    decay(tmp_path, method(more="initial = 18\nbudget = 40\nbatch = 6"), ONE_SLOW_RUN)
    driver = shell.start("run", tmp_path, "--workers", 2, QUIET)
    wait_for(lambda: len(calls(tmp_path, "end")) >= 25 or driver.poll() is not None)
    assert (tmp_path / "slow").exists(), driver.output()
    kill_tree(driver.pid)
    driver.wait()

    layout = Layout.of(tmp_path)
    ledger = Store(layout).ledger
    in_inbox = {path.stem for path in layout.inbox.glob("*.npz")}
    rows = [row for row in range(len(ledger)) if ledger[STATUS][row] == "done" or ledger[KEY][row] in in_inbox]
    saved = [ledger.inputs(row)["a"] for row in rows]

    shell("run", tmp_path, "--workers", 2, QUIET)
    assert len(saved) >= 24
    assert all(calls(tmp_path).count(a) == 1 for a in saved)
    runs = calibrant.open(tmp_path).runs
    assert set(runs["status"].values) == {"done"}
    assert_matches(calibrant.open(tmp_path).summary(), decay_exact(tmp_path)[0])


def test_the_budget_holds_with_more_slots_than_it_can_use(shell, tmp_path):
    shell("run", decay(tmp_path, method(more="budget = 13"), "time.sleep(1.1)"), "--workers", 6, QUIET)
    assert len(calls(tmp_path)) == 13


def test_failures_everywhere_but_in_a_corner_do_not_stall_it(tmp_path):
    decay(tmp_path, method(more="budget = 70"), "assert 1.6 < a < 2.4")
    summary = run_inline(tmp_path).summary()
    assert summary["runs"]["failed"] > 5
    assert_matches(summary, decay_exact(tmp_path)[0])
    assert np.isfinite(summary["emulator"]["surprise"])


def test_a_method_without_picks_refuses_it(tmp_path):
    with pytest.raises(calibrant.InputError, match="'asynchronous' does not go with 'direct'"):
        calibrant.load(decay(tmp_path, method("direct")))
