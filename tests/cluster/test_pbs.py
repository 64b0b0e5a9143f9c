"""On a real OpenPBS. These skip where it is not built; `test_queues.py` holds its recorded answers."""

import time

import pytest

import calibrant
from clusters import QUIET, finished, profile
from helpers import HELD, calls, decay, fixed, wait_for


@pytest.fixture
def cluster(pbs_folder, tmp_path):
    prologue = [f"export PBS_CONF_FILE={pbs_folder}/pbs.conf PATH=/opt/pbs/bin:$PATH"]
    return lambda **keys: profile(tmp_path, **{"scheduler": "pbs", "queue": "workq", "prologue": prologue, **keys})


def test_a_job_that_can_never_run_stops_the_campaign_with_the_comment(pbs, cluster, tmp_path):
    said = pbs("run", decay(tmp_path), *cluster(cores=64), QUIET, code=1).stderr
    assert "Can Never Run: Insufficient amount of resource: ncpus (R: 64 A: 16 T: 16)" in said
    assert pbs.queue() == []
    assert "Can Never Run" in pbs.json("status", tmp_path)["error"]


def test_a_queue_may_name_its_server_and_a_driver_hands_over_there(pbs, cluster, tmp_path):
    pbs("submit", decay(tmp_path, fixed(6), HELD), *cluster(queue="workq@pbs", **{"driver.walltime": "60s"}), QUIET)
    wait_for(lambda: len(list(tmp_path.glob("campaign.zarr/work/logs/drv-*.log"))) == 2 or not pbs.queue(), pause=1)
    (tmp_path / "go").touch()
    status = finished(pbs, tmp_path)
    assert (status["status"], status["runs"]) == ("complete", {"done": 6, "failed": 0}), status.get("error")
    assert len(calls(tmp_path)) == 6


def test_a_suspended_job_shows_and_fails_no_run(pbs, cluster, tmp_path):
    driver = pbs.start("run", decay(tmp_path, fixed(6), HELD, "timeout = 12"), *cluster(jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))
    (job,) = pbs.queue()
    pbs.call("qsig", "-s", "suspend", job)
    assert [job["state"] for job in pbs.json("status", tmp_path)["jobs"]] == ["suspended"]
    time.sleep(15)
    pbs.call("qsig", "-s", "resume", job)
    time.sleep(1)
    (tmp_path / "go").touch()

    assert driver.wait(120) == 0, driver.output()
    assert pbs.json("status", tmp_path)["runs"] == {"done": 6, "failed": 0}
    assert calibrant.open(tmp_path).runs["duration"].max() < 12


def test_deleted_workers_are_replaced_and_cancel_empties_the_queue(pbs, cluster, tmp_path):
    driver = pbs.start("run", decay(tmp_path, body=HELD), *cluster(jobs=1), QUIET)
    wait_for(lambda: calls(tmp_path))
    pbs.call("qdel", *pbs.queue())
    wait_for(lambda: len(calls(tmp_path)) == 2)
    pbs("cancel", tmp_path)
    assert driver.wait(60) == 130
    assert pbs.queue() == []
    assert pbs.json("status", tmp_path)["runs"]["failed"] == 0
