"""A real Slurm whose commands and shared files fail now and then. One bad answer ends no campaign and leaks no job."""

import signal
import time

import pytest

from clusters import QUIET, TIMED_OUT, finished, profile, refuse, wrap
from helpers import HELD, calls, decay, fixed, slow_but, wait_for


def assert_complete(slurm, folder):
    status = finished(slurm, folder)
    assert (status["status"], status["runs"]) == ("complete", {"done": 6, "failed": 0}), status.get("error")
    assert len(calls(folder)) == 6


@pytest.mark.slow
def test_the_first_calls_may_time_out(slurm, tmp_path):
    for command in ("sbatch", "squeue"):
        wrap(slurm, tmp_path, command, f"[ $n -le 2 ] && {refuse(TIMED_OUT)}")
    slurm("run", decay(tmp_path, fixed(6)), *profile(tmp_path), QUIET)
    assert_complete(slurm, tmp_path)


def test_a_submission_that_timed_out_but_worked_is_not_made_twice(slurm, tmp_path):
    wrap(slurm, tmp_path, "sbatch", f'$real "$@" > /dev/null; {refuse(TIMED_OUT)}')
    slurm("submit", decay(tmp_path, fixed(6)), *profile(tmp_path, jobs=1), QUIET)
    assert_complete(slurm, tmp_path)
    assert len((tmp_path / "wrappers/sbatch.calls").read_text().splitlines()) == 2, "one driver, and one for workers"


@pytest.mark.slow
def test_a_job_that_arrives_long_after_its_time_out_does_not_exceed_the_profile(slurm, tmp_path):
    late = f'{{ (sleep 4; $real "$@" > {tmp_path}/late) > /dev/null 2>&1 & }}'
    wrap(slurm, tmp_path, "sbatch", f"[ $n = 1 ] && {late} && {refuse(TIMED_OUT)}")
    driver = slurm.start("run", decay(tmp_path, fixed(6), HELD), *profile(tmp_path, jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path) and (tmp_path / "late").exists() and (tmp_path / "late").read_text())
    (tmp_path / "go").touch()
    assert driver.wait(120) == 0, driver.output()
    assert slurm.queue() == []


@pytest.mark.parametrize("name", slow_but(["orders.json", "address.json"], "orders.json"))
def test_workers_stay_when_a_shared_file_cannot_be_read_for_a_while(slurm, tmp_path, name):
    driver = slurm.start("run", decay(tmp_path, fixed(6), HELD), *profile(tmp_path, jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))
    (file,) = tmp_path.rglob(name)
    hidden = file.rename(file.with_suffix(".hidden"))
    time.sleep(3)
    hidden.rename(file)
    (tmp_path / "go").touch()
    assert driver.wait(120) == 0, driver.output()
    assert_complete(slurm, tmp_path)


def test_ctrl_c_cancels_the_jobs_though_the_scheduler_times_out_and_exits_as_interrupted(slurm, tmp_path):
    for command in ("squeue", "scancel"):
        cue = tmp_path / f"fail-{command}"
        wrap(slurm, tmp_path, command, f"rm {cue} 2> /dev/null && {refuse(TIMED_OUT)}")
    driver = slurm.start("run", decay(tmp_path, body=HELD), *profile(tmp_path), QUIET)
    wait_for(lambda: len(calls(tmp_path)) == 2)
    (tmp_path / "fail-squeue").touch()
    (tmp_path / "fail-scancel").touch()
    driver.send_signal(signal.SIGINT)

    assert driver.wait(60) == 130, driver.output()
    assert not list(tmp_path.glob("fail-*"))
    assert slurm.queue() == []
    assert slurm.json("status", tmp_path)["status"] == "interrupted"


def test_jobs_on_another_cluster_are_watched_and_cancelled_there(slurm, tmp_path):
    """Slurm needs a database for several clusters, so the wrappers play that part: without -M they see nothing."""
    wrap(slurm, tmp_path, "sbatch", 'echo "$($real "$@");other"; exit')
    for command in ("squeue", "scancel"):
        wrap(slurm, tmp_path, command, '[ "$1 $2" = "-M other" ] || exit 0; shift 2; echo "CLUSTER: other"')
    driver = slurm.start("run", decay(tmp_path, body=HELD), *profile(tmp_path), QUIET)
    wait_for(lambda: len(calls(tmp_path)) == 2)
    driver.kill()
    driver.wait()

    assert len(slurm.json("status", tmp_path)["jobs"]) == 2
    slurm("cancel", tmp_path)
    slurm.env.clear()
    assert slurm.queue() == []
    assert len((tmp_path / "wrappers/sbatch.calls").read_text().splitlines()) == 2


@pytest.mark.slow
def test_a_job_waits_for_drained_nodes(slurm, tmp_path):
    slurm.call("scontrol", "update", "NodeName=n1,n2", "State=DRAIN", "Reason=test")
    try:
        driver = slurm.start("run", decay(tmp_path, fixed(6)), *profile(tmp_path, nodes_per_run=2, jobs=1), QUIET)
        wait_for(lambda: slurm.queue() or driver.poll() is not None)
        time.sleep(15)
        assert driver.poll() is None, driver.output()
    finally:
        slurm.call("scontrol", "update", "NodeName=n1,n2", "State=RESUME")
    assert driver.wait(120) == 0, driver.output()


def test_a_job_with_more_nodes_than_its_partition_has_stops_the_campaign(slurm, tmp_path):
    said = slurm("run", decay(tmp_path), *profile(tmp_path, nodes_per_run=3), QUIET, code=2).stderr
    assert "PartitionNodeLimit" in said
    assert slurm.queue() == []


def test_a_driver_that_can_never_start_is_not_left_waiting(slurm, tmp_path):
    done = slurm("submit", decay(tmp_path), *profile(tmp_path, queue="short"), QUIET, code=2)
    assert "can never start; the scheduler says Partition" in done.stderr
    assert slurm.queue() == []


def test_the_profile_beats_the_environment_and_the_mpi_type_is_passed_on(slurm, tmp_path):
    slurm.env |= {"SBATCH_PARTITION": "high", "SLURM_MPI_TYPE": "pmi2", "SQUEUE_STATES": "COMPLETED"}
    body = "assert (os.environ['SLURM_JOB_PARTITION'], os.environ['SLURM_MPI_TYPE']) == ('debug', 'pmi2')"
    slurm("submit", decay(tmp_path, fixed(6), body), *profile(tmp_path), QUIET)
    slurm.env.clear()
    assert_complete(slurm, tmp_path)
