"""Each command, as a user types it."""

import io
import sqlite3
import subprocess
import sys
import warnings

import arviz_stats
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import calibrant
from helpers import Shell, calls, codes, decay, edit, fixed, needs_data, slow_but, write_csv
from inline import run_inline
from public_data import lynx_hare, lynx_hare_errors, nist, nist_misses

shares_the_pendulum = pytest.mark.xdist_group("pendulum")


@pytest.fixture(scope="module")
def pendulum(tmp_path_factory):
    """The shipped example, run under Prefect from another working directory."""
    folder = tmp_path_factory.mktemp("example") / "my pendulum"
    with Shell() as shell:
        shell.env["PREFECT_HOME"] = str(folder.parent / "prefect")
        shell("init", "pendulum", folder)
        shell("run", folder / "campaign.toml", "--workers", 2, cwd="/")
    return folder


@shares_the_pendulum
def test_the_pendulum_is_recovered(pendulum, shell):
    summary = shell.json("summary", pendulum)
    assert (summary["status"], summary["method"], summary["runs"]["failed"]) == ("complete", "emulator", 0)
    for name, truth in (("M", 2), ("k", 1.2)):
        found = summary["parameters"][name]
        assert found["q2.5"] < truth < found["q97.5"]
        assert found["sd"] < 0.1
    assert codes(summary) == []
    assert summary["emulator"]["stopped_early"]
    assert shell.json("status", pendulum)["runs"] == summary["runs"]


@shares_the_pendulum
def test_prefect_has_the_flow_with_a_task_for_each_stage(pendulum):
    database = sqlite3.connect(pendulum.parent / "prefect" / "calibrant" / "prefect.db")
    assert database.execute("select name, state_type from flow_run").fetchall() == [("my pendulum", "COMPLETED")]
    tasks = dict(database.execute("select name, state_type from task_run"))
    assert {"design", "simulate", "fit", "round 1", "sample", "predict", "publish"} <= tasks.keys()
    assert set(tasks.values()) == {"COMPLETED"}
    database.close()
    assert (pendulum / "campaign.zarr/work/logs/tracking.log").read_text() == ""


@shares_the_pendulum
def test_the_store_opens_in_plain_xarray_and_arviz(pendulum, shell):
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(pendulum / "campaign.zarr", engine="zarr").load()
    assert {"posterior", "sample_stats", "observed_data", "posterior_predictive", "runs"} <= set(tree.children)
    assert tree["posterior"]["M"].dims == ("chain", "draw")
    assert {"x", "M", "k", "m", "displacement", "status", "duration"} <= set(tree["runs"].data_vars)
    assert (tree.attrs["format_version"], tree.attrs["campaign"]) == (2, (pendulum / "campaign.toml").read_text())
    assert "numpy" in tree.attrs["versions"]
    theirs, ours = arviz_stats.summary(tree, round_to=8), shell.json("summary", pendulum)["parameters"]
    for key in ("mean", "sd", "r_hat", "ess_bulk"):
        assert theirs.loc["k", key] == pytest.approx(ours["k"][key], rel=1e-4)


@shares_the_pendulum
def test_predict(pendulum, shell, tmp_path):
    from calibrant.examples.pendulum.model import simulate

    points = write_csv(tmp_path / "points.csv", x=[6.0, 6.0], time=[2.0, 7.05])
    found = pd.read_csv(io.StringIO(shell("predict", pendulum, "--at", points).stdout))
    truth = simulate(6.0, 2.0, 1.2, 0.5, np.array([2.0, 7.05]))["displacement"]
    assert (abs(found["mean"] - truth) < 3 * found["sd"]).all()
    assert (found["sd"] < 0.05).all()


@shares_the_pendulum
def test_export(pendulum, shell, tmp_path):
    result = calibrant.open(pendulum)
    for what in ("runs", "posterior"):
        for extension in ("csv", "nc"):
            shell("export", pendulum, what, tmp_path / f"{what}.{extension}")
        assert xr.load_dataset(tmp_path / f"{what}.nc")["k"].equals(getattr(result, what)["k"])
    runs, draws = (pd.read_csv(tmp_path / f"{what}.csv") for what in ("runs", "posterior"))
    np.testing.assert_equal(runs["displacement"].to_numpy(), result.runs["displacement"].to_numpy().ravel())
    np.testing.assert_equal(draws["M"].to_numpy(), result.posterior["M"].to_numpy().ravel())
    assert "not overwritten" in shell("export", pendulum, "runs", pendulum / "observations.csv", code=2).stderr
    assert ".csv or .nc" in shell("export", pendulum, "runs", tmp_path / "runs.txt", code=2).stderr


@shares_the_pendulum
@pytest.mark.slow
def test_one_worker_without_prefect_gives_the_same_draws(pendulum, shell, tmp_path):
    shell("init", "pendulum", tmp_path)
    shell("run", tmp_path, "--workers", 1, "--no-tracking")
    assert calibrant.open(tmp_path).posterior.identical(calibrant.open(pendulum).posterior)


@pytest.mark.long
def test_direct_gives_the_same_draws_in_one_process_and_on_two_workers(shell, tmp_path):
    one, two = (decay(tmp_path / name, 'name = "direct"\n[sampler]\nmax_steps = 120') for name in "12")
    shell("run", two, "--workers", 2, "--no-tracking")
    assert calibrant.open(two).posterior.identical(run_inline(one).posterior)


@pytest.mark.long
def test_check_keeps_its_run_and_a_changed_simulator_needs_a_choice(shell, tmp_path):
    decay(tmp_path, fixed(10), simulator='duration = "2h"')
    assert "20 core-hours" in shell("check", tmp_path, "--no-run").stdout
    assert not (tmp_path / "campaign.zarr").exists()
    assert "9 curve values" in shell("check", tmp_path).stdout
    assert len(calls(tmp_path)) == 1

    edit(tmp_path / "model.py", "import numpy", "# a comment\nimport numpy")
    said = shell("run", tmp_path, "--no-tracking", code=2).stderr
    assert all(words in said for words in ("model.py differs", "--keep-runs", "--fresh"))
    shell("run", tmp_path, "--no-tracking", "--keep-runs")
    run_inline(tmp_path)
    assert len(calls(tmp_path)) == 10

    edit(tmp_path / "model.py", "a * np.exp", "1.1 * a * np.exp")
    shell("run", tmp_path, "--no-tracking", "--fresh")
    old, new = calibrant.open(tmp_path / "campaign.old-1.zarr"), calibrant.open(tmp_path)
    np.testing.assert_allclose(new.runs["y"], 1.1 * old.runs["y"])


@pytest.mark.long
def test_bad_runs_are_recorded_and_can_be_retried(shell, tmp_path):
    body = """
        if not os.path.exists("mended"):
            if a < 1.1: raise ValueError("too soft")
            elif a < 1.2: return {"y": t * np.nan}
            elif a < 1.3: return {"y": t[1:]}
            elif a < 1.4: time.sleep(100)
            elif a < 1.5: os.kill(os.getpid(), signal.SIGSEGV)
    """
    shell("run", decay(tmp_path, fixed(20), body, "timeout = 2"), "--no-tracking")
    status = shell.json("status", tmp_path)
    assert (status["status"], status["runs"]) == ("complete", {"done": 15, "failed": 5})
    failures = sorted(status["failures"], key=lambda failure: failure["inputs"]["a"])
    for failure, reason in zip(failures, ["too soft", "NaN", "wrong shape", "timeout", "SIGSEGV"], strict=True):
        assert reason in failure["reason"]
    assert "too soft" in shell("status", tmp_path).stdout
    (tmp_path / "mended").touch()
    shell("resume", tmp_path, "--retry-failed", "--no-tracking")
    assert shell.json("summary", tmp_path)["runs"] == {"done": 20, "failed": 0}
    assert len(calls(tmp_path)) == 25


@pytest.mark.parametrize("method", [fixed(100), 'name = "direct"'], ids=["emulator", "direct"])
@pytest.mark.long
def test_a_broken_simulator_stops_the_campaign_early(shell, tmp_path, method):
    decay(tmp_path, method, body="time.sleep(0.1); open('licence.key')")
    said = shell("run", tmp_path, "--no-tracking", "--workers", 2, code=1).stderr
    assert "FileNotFoundError" in said
    assert "model.py" in said
    assert len(calls(tmp_path)) < 20
    assert shell.json("status", tmp_path)["status"] == "failed"
    edit(tmp_path / "model.py", "time.sleep(0.1); open('licence.key')", "pass")
    shell("check", tmp_path)


@pytest.mark.long
def test_wrong_input_exits_with_2_and_one_message(shell, tmp_path):
    decay(tmp_path)
    assert shell.json("status", tmp_path)["status"] == "not-started"
    assert "pendulum" in shell("init").stdout
    for words, said in [
        (("run", tmp_path / "nowhere"), "no such campaign file"),
        (("resume", tmp_path), "has not begun"),
        (("summary", tmp_path), "calibrant run"),
        (("run", tmp_path, "--workers", 0), "1 or more"),
        (("init", "pendulm", tmp_path), "Did you mean 'pendulum'"),
        (("init", "pendulum", tmp_path), "exists already"),
    ]:
        (line,) = shell(*words, code=2).stderr.splitlines()
        assert said in line


@pytest.mark.long
@pytest.mark.slow
def test_the_python_interface_needs_no_main_guard(tmp_path):
    (decay(tmp_path) / "script.py").write_text(
        "import calibrant, calibrant_flows\n"
        "result = calibrant_flows.run(calibrant.load('.'), workers=2, tracking=False, quiet=True)\n"
        "print(result.status, round(float(result.posterior['a'].mean())))\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("complete 2\n", "")


def test_help_imports_nothing_heavy():
    program = "import sys, calibrant_flows.cli; print({'numpy', 'dask', 'prefect', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


@needs_data
@pytest.mark.slow
def test_lynx_and_hare_match_stan(shell, tmp_path):
    shell("run", lynx_hare(tmp_path, seed=1), "--no-tracking")
    summary = shell.json("summary", tmp_path)
    assert max(lynx_hare_errors(summary)) < 0.15
    assert codes(summary) == []


@needs_data
@pytest.mark.parametrize("name", slow_but(["Misra1a", "Chwirut2", "Thurber"], "Misra1a"))
@pytest.mark.long
def test_nist_certified_values_lie_in_their_intervals(tmp_path, name):
    summary = run_inline(nist(tmp_path, name, seed=1)).summary()
    assert nist_misses(summary, name) == []
    # Chwirut2's replicates scatter far more at its large values than at its small ones.
    findings = [warning["message"].partition(",")[0] for warning in summary["warnings"]]
    assert findings == (["The errors of 'y' grow with its value"] if name == "Chwirut2" else [])
