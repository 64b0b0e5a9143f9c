"""Preemption, suspension and a controller's restart on a real Slurm. None of them is the simulator's failure."""

import os
import time

import pytest

import calibrant
from clusters import AT_JOB_LIMIT, QUIET, finished, preempt, profile, refuse, wrap
from helpers import DIRECT, FEW_DRAWS, HELD, ROOT, calls, decay, edit, fixed, needs, program, slow_but, wait_for
from inline import run_inline


@pytest.fixture(autouse=True)
def _srun_in_a_network_of_its_own():
    needs(os.geteuid() == 0, "root, to keep srun's ports in a network of their own")


def held_under_srun(folder, on_term=""):
    """A line for the shell solver, which waits in a step until the test says so."""
    return f"srun sh -c '{on_term} echo step 0 0 >> {folder}/calls.log; until [ -e {folder}/go ]; do sleep .1; done'"


@pytest.mark.parametrize("on_term", slow_but(["", 'trap "exit 0" TERM;'], ""), ids=["killed", "exits with 0"])
def test_runs_that_a_preemption_with_grace_kills_are_made_again(slurm, tmp_path, on_term):
    program(tmp_path, fixed(8), body=f"{held_under_srun(tmp_path, on_term)} || exit")
    driver = slurm.start("run", tmp_path, *profile(tmp_path, queue="grace", cores=2, jobs=1), QUIET)
    wait_for(lambda: len(calls(tmp_path, "step")) == 2)
    preempt(slurm)
    wait_for(lambda: len(calls(tmp_path, "step")) >= 4)
    (tmp_path / "go").touch()

    assert driver.wait(200) == 0, driver.output()
    assert slurm.json("status", tmp_path)["runs"] == {"done": 8, "failed": 0}
    assert len(calls(tmp_path)) == 10, "the two runs that were cut short are made again, and no others"
    assert set(calibrant.open(tmp_path).runs["tries"].values) == {1}


@pytest.mark.slow
def test_a_sampler_does_not_take_a_preemption_for_a_likelihood_of_zero(slurm, tmp_path):
    body = f"""
        import subprocess
        if not os.path.exists("go") and os.path.getsize("calls.log") > 20_000:
            subprocess.run({held_under_srun(tmp_path)!r}, shell=True, check=True)
    """
    decay(tmp_path, DIRECT + FEW_DRAWS, body)
    driver = slurm.start("run", tmp_path, *profile(tmp_path, queue="grace", jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path, "step") or driver.poll() is not None)
    preempt(slurm)
    wait_for(lambda: len(calls(tmp_path, "step")) >= 2 or driver.poll() is not None)
    (tmp_path / "go").touch()
    assert driver.wait(200) == 0, driver.output()

    whole = run_inline(decay(tmp_path / "whole", DIRECT + FEW_DRAWS))
    assert calls(tmp_path, "step"), "no run met the preemption"
    assert calibrant.open(tmp_path).posterior.identical(whole.posterior)


def test_a_simulators_own_failure_under_srun_still_counts_at_its_first_try(slurm, tmp_path):
    program(tmp_path, fixed(10), body="srun awk -v a=$a 'BEGIN { exit a > 2.8 }' || exit")
    slurm("run", tmp_path, *profile(tmp_path), QUIET)
    assert slurm.json("status", tmp_path)["runs"] == {"done": 9, "failed": 1}
    assert len(calls(tmp_path)) == 10


@pytest.mark.parametrize("queue", ["grace", pytest.param("abrupt", marks=pytest.mark.slow)])
def test_a_preempted_driver_hands_over(slurm, tmp_path, queue):
    decay(tmp_path, fixed(6), body=HELD)
    slurm("submit", tmp_path, *profile(tmp_path, queue=queue, jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))
    first = slurm.queue()
    preempt(slurm)
    wait_for(lambda: not set(first) & set(slurm.queue()), pause=0.5)
    (tmp_path / "go").touch()

    status = finished(slurm, tmp_path)
    assert (status["status"], status["runs"]) == ("complete", {"done": 6, "failed": 0}), status.get("error")
    assert len(list(tmp_path.glob("campaign.zarr/work/logs/drv-*.log"))) == 2


def test_a_driver_that_its_user_cancels_does_not_hand_over(slurm, tmp_path):
    driver_job = slurm("submit", decay(tmp_path, body=HELD), *profile(tmp_path, jobs=1), QUIET).stdout.split()[-1]
    wait_for(lambda: calls(tmp_path))
    slurm.call("scancel", driver_job.rstrip("."))
    assert finished(slurm, tmp_path, 60)["status"] == "interrupted"


@pytest.mark.slow
def test_a_driver_makes_room_for_its_successor_where_its_workers_fill_the_limit(slurm, tmp_path):
    wrap(slurm, tmp_path, "sbatch", f"[ $(squeue -h | wc -l) -ge 3 ] && {refuse(AT_JOB_LIMIT)}")
    decay(tmp_path, fixed(6), body=HELD)
    slurm("submit", tmp_path, *profile(tmp_path, **{"driver.walltime": "40s"}), QUIET)
    wait_for(lambda: len(list(tmp_path.glob("campaign.zarr/work/logs/drv-*.log"))) == 2 or not slurm.queue(), pause=1)
    (tmp_path / "go").touch()
    status = finished(slurm, tmp_path)
    assert (status["status"], status["runs"]) == ("complete", {"done": 6, "failed": 0}), status.get("error")


@pytest.mark.slow
def test_a_successor_that_is_refused_for_good_shows_in_status(slurm, tmp_path):
    wrap(slurm, tmp_path, "sbatch", f"[[ $* == *afterany* ]] && {refuse('error: Invalid account')}")
    slurm("submit", decay(tmp_path, body=HELD), *profile(tmp_path, jobs=1, **{"driver.walltime": "40s"}), QUIET)
    status = finished(slurm, tmp_path)
    assert status["status"] == "failed"
    assert "Invalid account" in status["error"]


@pytest.mark.parametrize("kind", ["python", "program"])
@pytest.mark.slow
def test_time_spent_suspended_is_neither_the_runs_nor_its_timeouts(slurm, tmp_path, kind):
    if kind == "python":
        decay(tmp_path, fixed(6), body=HELD)
    else:
        program(tmp_path, fixed(6), body=f"until [ -e {tmp_path}/go ]; do sleep .1; done")
    edit(tmp_path, "[simulator]", "[simulator]\ntimeout = 12")
    driver = slurm.start("run", tmp_path, *profile(tmp_path, jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))

    (job,) = slurm.queue()
    slurm.call("scontrol", "suspend", job)
    assert [job["state"] for job in slurm.json("status", tmp_path)["jobs"]] == ["suspended"]
    time.sleep(16)
    slurm.call("scontrol", "resume", job)
    time.sleep(1)
    (tmp_path / "go").touch()

    assert driver.wait(120) == 0, driver.output()
    assert slurm.json("status", tmp_path)["runs"] == {"done": 6, "failed": 0}
    assert calibrant.open(tmp_path).runs["duration"].max() < 12


@pytest.mark.slow
def test_a_run_that_hangs_after_a_suspension_is_made_again(slurm, tmp_path):
    program(tmp_path, fixed(6), body=f"mkdir {tmp_path}/first && sleep 600")
    edit(tmp_path, "[simulator]", "[simulator]\ntimeout = 10")
    driver = slurm.start("run", tmp_path, *profile(tmp_path, jobs=1), QUIET)
    wait_for((tmp_path / "first").exists)

    (job,) = slurm.queue()
    slurm.call("scontrol", "suspend", job)
    time.sleep(10)
    slurm.call("scontrol", "resume", job)

    assert driver.wait(120) == 0, driver.output()
    assert slurm.json("status", tmp_path)["runs"] == {"done": 6, "failed": 0}


@pytest.mark.parametrize("timeout", [pytest.param(60, marks=pytest.mark.slow), 6], ids=["srun gives up", "srun hangs"])
def test_runs_that_srun_cannot_start_while_the_controller_is_down_do_not_fail(slurm, slurm_folder, tmp_path, timeout):
    program(tmp_path, fixed(6), body=f"until [ -e {tmp_path}/go ]; do sleep .1; done; srun --overlap true || exit")
    edit(tmp_path, "[simulator]", f"[simulator]\ntimeout = {timeout}")
    driver = slurm.start("run", tmp_path, *profile(tmp_path, jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))
    restart = f"(sleep 2; touch {tmp_path}/go) & {ROOT}/cluster/slurm.sh restart {slurm_folder} 25"
    assert os.system(restart) == 0

    assert driver.wait(200) == 0, driver.output()
    assert slurm.json("status", tmp_path)["runs"] == {"done": 6, "failed": 0}
    assert len(calls(tmp_path)) > 6, "no srun met the outage"
