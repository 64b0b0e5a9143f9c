"""Reading schedulers' answers, and bearing with their faults. `openpbs/` holds answers of a real OpenPBS 23.06."""

import os
import time
from pathlib import Path

import pytest

from calibrant import CampaignError, InputError
from calibrant_cluster.queues import JobState, QueueError, queue_for
from calibrant_cluster.setbacks import FailingCommand, HopelessJobs
from clusters import AT_JOB_LIMIT, TIMED_OUT
from helpers import executable

RECORDED = Path(__file__).with_name("openpbs")
NEVER = "Can Never Run: Insufficient amount of resource: ncpus (R: 64 A: 16 T: 16)"


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Make a shell script stand for a command. Its arguments are logged in `calls`."""
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    return lambda name, body: executable(tmp_path / name, f'#!/bin/sh\necho {name} "$@" >> {tmp_path}/calls\n{body}\n')


@pytest.fixture
def later(monkeypatch):
    """Move the clock on by some seconds."""
    now = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return lambda seconds: now.append(now.pop() + seconds)


def test_the_states_and_the_folded_comment_of_pbs_are_read(command, tmp_path):
    command("qstat", f"cat {RECORDED}/qstat$1.txt")
    assert queue_for("pbs", tmp_path).jobs("cal-0a1b2c") == {
        "0": JobState("running"),
        "1": JobState("suspended"),
        "2": JobState("queued", NEVER, is_hopeless=True),
        "4": JobState("queued"),
    }


def test_jobs_on_another_pbs_server_are_found_there_by_a_later_process(command, tmp_path):
    command("qsub", "echo 1.pbs")
    command("qdel", "")
    command("qstat", f'case "$*" in *pbs*) cat {RECORDED}/qstat$1.txt; esac')
    (tmp_path / "job.sh").write_text("#!/bin/sh\n#PBS -q workq@pbs\n")
    assert queue_for("pbs", tmp_path).submit(tmp_path / "job.sh") == "1"

    later_queue = queue_for("pbs", tmp_path)
    assert "1" in later_queue.jobs("cal-0a1b2c")
    later_queue.cancel(["1"])
    assert (tmp_path / "calls").read_text().endswith("qdel 1.pbs\n")


@pytest.mark.parametrize(
    ("answer", "is_passing", "is_at_job_limit"),
    [
        ((RECORDED / "qstat-server-down.txt").read_text(), True, False),
        ((RECORDED / "qsub-job-limit.txt").read_text(), True, True),
        ((RECORDED / "qsub-unknown-queue.txt").read_text(), False, False),
        (TIMED_OUT, True, False),
        (AT_JOB_LIMIT, True, True),
        ("sbatch: error: invalid partition specified: nowhere", False, False),
    ],
)
def test_refusals_are_told_apart(answer, is_passing, is_at_job_limit):
    assert (QueueError(answer).is_passing, QueueError(answer).is_at_job_limit) == (is_passing, is_at_job_limit)


def test_an_outage_is_counted_from_its_first_fault_and_only_while_nothing_runs(later):
    squeue = FailingCommand()
    error = QueueError(TIMED_OUT)
    later(86400)
    for has_prospects in [True] * 10 + [False] * 2:
        assert squeue.pause_after(error, has_had_jobs=True, has_prospects=has_prospects) <= 15
        later(400)
    with pytest.raises(CampaignError, match="has lasted 15 minutes"):
        squeue.pause_after(error, has_had_jobs=True, has_prospects=False)

    squeue.outage.end()
    later(86400)
    assert squeue.pause_after(error, has_had_jobs=True, has_prospects=False) == 0.5


def test_a_first_refusal_of_an_unknown_kind_is_believed_at_the_fourth_try():
    sbatch = FailingCommand()
    error = QueueError("Invalid account")
    assert [sbatch.pause_after(error, False, False) for _ in range(3)] == [0.5, 1, 2]
    with pytest.raises(InputError, match="Check the cluster profile"):
        sbatch.pause_after(error, False, False)


@pytest.mark.parametrize(("has_had_workers", "seconds"), [(False, 5), (True, 900)])
def test_a_hopeless_job_stops_a_campaign_only_once_that_has_lasted(later, has_had_workers, seconds):
    hopeless = HopelessJobs("pbs")
    listing = {"2": JobState("queued", NEVER, is_hopeless=True)}
    for has_workers in (True, True, False):
        later(86400)
        hopeless.review(listing, has_workers, has_had_workers)
    later(seconds - 1)
    hopeless.review(listing, False, has_had_workers)
    later(2)
    with pytest.raises(CampaignError, match="Can Never Run"):
        hopeless.review(listing, False, has_had_workers)
