"""On a real Slurm, and on PBS through Slurm's Torque commands."""

import os
import signal
import stat
import sys
import time

import pytest

import calibrant
from calibrant.examples import copy
from clusters import QUIET, finished, profile
from helpers import HELD, alive, calls, decay, descendants, edit, fixed, needs, wait_for
from inline import run_inline


@pytest.fixture(scope="module")
def local_pendulum(tmp_path_factory):
    copy("pendulum", folder := tmp_path_factory.mktemp("local"))
    return run_inline(folder).posterior


@pytest.mark.parametrize(
    ("command", "scheduler"),
    [("run", "slurm"), pytest.param("submit", "slurm", marks=pytest.mark.slow), ("submit", "pbs")],
)
def test_the_pendulum_gives_the_local_posterior(slurm, local_pendulum, tmp_path, command, scheduler):
    folder = tmp_path / 'it\'s a $(touch oops) 100%j "folder";'
    slurm("init", "pendulum", folder)
    slurm(command, folder, *profile(tmp_path, scheduler=scheduler), QUIET)
    if command == "submit":
        assert slurm.json("status", folder)["status"] in ("queued", "running")
        assert finished(slurm, folder)["status"] == "complete"
    assert slurm.queue() == []
    assert calibrant.open(folder).posterior.identical(local_pendulum)
    assert not list(tmp_path.rglob("oops"))
    assert not list(tmp_path.rglob("*.pem"))


def test_cancelled_workers_are_replaced_and_fail_no_run(slurm, tmp_path):
    """The same run loses its worker five times, one more than Dask allows by default."""
    decay(tmp_path, fixed(6), body=HELD)
    driver = slurm.start("run", tmp_path, *profile(tmp_path, jobs=1), QUIET)
    for losses in range(5):
        wait_for(lambda: len(calls(tmp_path)) > losses)  # noqa: B023
        slurm.call("scancel", *slurm.queue())
    wait_for(lambda: len(calls(tmp_path)) > 5)
    (tmp_path / "go").touch()
    assert driver.wait(120) == 0, driver.output()
    assert slurm.json("status", tmp_path)["runs"] == {"done": 6, "failed": 0}
    assert set(calibrant.open(tmp_path).runs["tries"].values) == {1}


def test_a_campaign_outlasts_the_walltime_of_its_workers_and_of_its_driver(slurm, tmp_path):
    decay(tmp_path, fixed(10), body="log('job', int(os.environ['SLURM_JOB_ID'])); time.sleep(8)")
    slurm("submit", tmp_path, *profile(tmp_path, walltime="40s"), QUIET)
    assert "in use by" in slurm("run", tmp_path, QUIET, code=2).stderr
    status = finished(slurm, tmp_path)
    assert (status["status"], status["runs"]) == ("complete", {"done": 10, "failed": 0}), status.get("error")
    assert len(calls(tmp_path)) == 10, "a run was started that could not end"
    assert len(set(calls(tmp_path, "job"))) > 2
    assert len(list(tmp_path.glob("campaign.zarr/work/logs/drv-*.log"))) > 1


@pytest.mark.slow
def test_a_worker_that_starts_late_in_its_job_makes_way_for_a_new_job(slurm, tmp_path):
    """As after a crash or a change of driver. Its job is too short now, which says nothing about a new one."""
    body = f"log('worker', os.getppid()); log('job', int(os.environ['SLURM_JOB_ID']))\n{HELD}"
    decay(tmp_path, fixed(6), body, 'duration = "592s"')
    # The walltime then counts from the worker's start, however long that took.
    cluster = profile(tmp_path, jobs=1, walltime="600s", prologue=["unset CALIBRANT_JOB_START SLURM_JOB_END_TIME"])
    driver = slurm.start("run", tmp_path, *cluster, QUIET)
    (worker,) = wait_for(lambda: calls(tmp_path, "worker"))
    time.sleep(8)
    os.kill(int(worker), signal.SIGKILL)
    wait_for(lambda: len(calls(tmp_path, "job")) == 2 or driver.poll() is not None)
    assert len(set(calls(tmp_path, "job"))) == 2, driver.output()
    slurm("cancel", tmp_path)


def test_jobs_that_slurm_itself_ends_for_their_time_fail_no_run(slurm, tmp_path):
    """Without warning, as when an administrator shortens the limit: of the workers, and of the driver."""
    decay(tmp_path, fixed(6), body=HELD)
    slurm("submit", tmp_path, *profile(tmp_path, jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))
    for job in (first := slurm.queue()):
        slurm.call("scontrol", "update", f"JobId={job}", "EndTime=now+2")
    wait_for(lambda: not set(first) & set(slurm.queue()), 150, pause=1)
    (tmp_path / "go").touch()
    status = finished(slurm, tmp_path)
    assert (status["status"], status["runs"]) == ("complete", {"done": 6, "failed": 0})


@pytest.mark.parametrize(
    ("keys", "code", "said"),
    [
        ({"queue": "nowhere"}, 2, "nvalid partition"),
        ({"queue": "short"}, 2, "PartitionTimeLimit"),
        ({"prologue": ["modul load gcc"]}, 1, "modul: command not found"),
        ({"host": None, "interface": "ib7", "driver.host": "127.0.0.1"}, 1, "'ib7' is not a valid network interface"),
        ({"walltime": "10min"}, 2, "could not end in"),
        ({"jobs": 1, "prologue": ["CALIBRANT_JOB_START=$((CALIBRANT_JOB_START - 1000))"]}, 1, "once it has started up"),
    ],
    ids=["queue", "limit", "module", "interface", "too long", "slow start"],
)
def test_a_hopeless_profile_stops_the_campaign_with_the_reason(slurm, tmp_path, keys, code, said):
    decay(tmp_path, simulator='duration = "15min"')
    assert said in slurm("run", tmp_path, *profile(tmp_path, **keys), QUIET, code=code).stderr
    assert slurm.queue() == []
    assert (3 if code == 1 else 0) <= len(list(tmp_path.glob("campaign.zarr/work/logs/cal-*"))) <= 4


def test_a_driver_job_that_dies_at_its_start_shows_in_status(slurm, tmp_path):
    slurm("submit", decay(tmp_path), *profile(tmp_path, prologue=["modul load gcc"]), QUIET)
    status = finished(slurm, tmp_path)
    assert status["status"] == "failed"
    assert "modul: command not found" in status["error"]


def test_check_tries_one_job_whose_runs_get_their_ranks(slurm, tmp_path):
    needs(os.geteuid() == 0, "root, to keep srun's ports in a network of their own")
    body = """
        import subprocess
        ranks = subprocess.check_output(["srun", "printenv", "SLURM_PROCID"]).split()
        assert (sorted(ranks), os.environ["OMP_NUM_THREADS"]) == ([b"0", b"1"], "2")
    """
    cluster = profile(tmp_path, cores=8, cores_per_run=4, ranks_per_run=2, jobs=3)
    said = slurm("check", decay(tmp_path, 'name = "emulator"', body), *cluster).stdout
    assert "A job started on" in said
    assert "A round has 6 runs, which fills the cluster" in said
    assert len(list(tmp_path.glob("campaign.zarr/work/logs/cal-*"))) == 1
    assert slurm.queue() == []


def test_jobs_follow_the_backlog_and_idle_ones_are_released(slurm, tmp_path):
    body = "while not os.path.exists('go' if a < 2.66 else 'last'): time.sleep(0.05)"
    driver = slurm.start("run", decay(tmp_path, fixed(6), body), *profile(tmp_path, cores=2, jobs=10, idle="2s"), QUIET)
    wait_for(lambda: len(calls(tmp_path)) == 6)
    assert len(slurm.queue()) == 3
    wait_for(lambda: sum(job["workers"] for job in slurm.json("status", tmp_path)["jobs"]) == 6)
    (tmp_path / "go").touch()
    wait_for(lambda: len(slurm.queue()) == 1)
    (tmp_path / "last").touch()
    assert driver.wait(120) == 0, driver.output()
    assert len(calls(tmp_path)) == 6


@pytest.mark.parametrize("how", ["SIGTERM", "cancel", "cancel a submitted one"])
def test_stopping_leaves_nothing_behind_but_other_peoples_jobs(slurm, tmp_path, how):
    decay(tmp_path, body="log('pid', os.getpid()); time.sleep(300)")
    other = slurm.call("sbatch", "--parsable", "-o", "/dev/null", "--wrap", "sleep 300").stdout.strip()
    driver = slurm.start("submit" if "submitted" in how else "run", tmp_path, *profile(tmp_path), QUIET)
    wait_for(lambda: len(calls(tmp_path, "pid")) == 2)
    simulators = [p for pid in calls(tmp_path, "pid") for p in descendants(int(pid))]
    driver.send_signal(signal.SIGTERM) if how == "SIGTERM" else slurm("cancel", tmp_path)
    assert driver.wait(60) == (0 if "submitted" in how else 130), driver.output()
    assert slurm.queue() == [other]
    wait_for(lambda: not alive(simulators), 10)
    status = slurm.json("status", tmp_path)
    assert (status["status"], status["runs"]["failed"]) == ("interrupted", 0)


def test_after_sigkill_resume_cancels_queued_jobs_and_waits_for_runs_under_way(slurm, tmp_path):
    decay(tmp_path, fixed(6), body=HELD)
    slurm.call("sbatch", "-o", "/dev/null", "-n", 39, "-J", "filler", "--wrap", "sleep 300")
    driver = slurm.start("run", tmp_path, *profile(tmp_path), QUIET)
    wait_for(lambda: calls(tmp_path))
    (queued,) = slurm.queue("-t", "PD")
    driver.kill()
    time.sleep(1)
    assert slurm.json("status", tmp_path)["status"] == "interrupted"

    again = slurm.start("resume", tmp_path, QUIET)
    wait_for(lambda: queued not in slurm.queue())
    slurm.call("scancel", "-n", "filler")
    wait_for(lambda: len(calls(tmp_path)) == 2)
    (tmp_path / "go").touch()
    assert again.wait(120) == 0, again.output()
    assert len(calls(tmp_path)) == 6
    assert slurm.queue() == []
    decay(tmp_path / "whole", fixed(6))
    assert calibrant.open(tmp_path).posterior.identical(run_inline(tmp_path / "whole").posterior)


def test_runs_come_back_through_dask_when_workers_cannot_see_the_store(slurm, tmp_path):
    needs(os.geteuid() == 0, "root, to hide the store from the workers")
    hide = f"mount -t tmpfs -o ro none {tmp_path}/campaign.zarr"
    wrapper = tmp_path / "python"
    wrapper.write_text(f'#!/bin/sh\nexec unshare --mount sh -c \'{hide} && exec "$@"\' - {sys.executable} "$@"\n')
    wrapper.chmod(stat.S_IRWXU)
    slurm("run", decay(tmp_path), *profile(tmp_path, python=str(wrapper), job_folder="jobs"), QUIET)
    assert slurm.json("status", tmp_path)["runs"] == {"done": 24, "failed": 0}


def test_a_sweep_killed_halfway_resumes_with_no_run_repeated(slurm, tmp_path):
    body = "while len(open('calls.log').readlines()) > 30 and not os.path.exists('go'): time.sleep(0.05)"
    decay(tmp_path, 'name = "conditional"\nupstream_points = 6\nruns_per_point = 5', body)
    edit(tmp_path, "lower = 0.2, upper = 1.2", 'lower = 0.69, upper = 0.71, role = "upstream"')
    driver = slurm.start("run", tmp_path, *profile(tmp_path, jobs=1), QUIET)
    wait_for(lambda: len(calls(tmp_path)) > 15)
    driver.kill()
    (tmp_path / "go").touch()
    slurm("resume", tmp_path, QUIET)
    assert slurm.json("status", tmp_path)["runs"] == {"done": 30, "failed": 0}
    assert len(calls(tmp_path)) == 30
