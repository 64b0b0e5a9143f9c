"""Watching and stopping a campaign from another shell, or another node."""

import time
from contextlib import suppress
from typing import Any

from calibrant.errors import CampaignError
from calibrant.report.status import progress
from calibrant.store.layout import Layout
from calibrant.store.lock import live_driver, locked
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.job_folder import cancel_and_wait, cancel_fleet, recorded_fleets
from calibrant_cluster.queues import JobState, QueueError, ask_patiently

_STOP_SECONDS = 60
"""How long a driver gets to stop by itself. It has to finish its present step and see its jobs end first."""

_LOG_TAIL_CHARACTERS = 1500


def status(layout: Layout) -> dict[str, Any]:
    """Return what `calibrant status --json` prints.

    A running driver keeps the store's account complete, but for the latest states of its jobs. Without one, the batch
    scheduler is asked about a submitted driver's jobs, and about any workers' jobs that are left.
    """
    state = progress(layout)
    if not layout.exists:
        return state
    if state["status"] == "running":
        return state | {"jobs": _with_latest_states(state["jobs"], layout)}

    submitted = DriverJob.recorded(layout)
    if submitted:
        driver_jobs = _describe_driver_jobs(submitted)
        state = progress(layout)  # The job may have begun, or ended, in the meantime.
        if state["status"] == "running":
            return state
        state = _with_driver_jobs(state, layout, submitted, driver_jobs)

    state["jobs"] += [{"id": job_id, **job.described()} for job_id, job in _worker_jobs(layout).items()]
    return state


def _worker_jobs(layout: Layout) -> dict[str, JobState]:
    """Return the workers' jobs by id, as far as the scheduler answers."""
    jobs: dict[str, JobState] = {}
    for job_folder, queue in recorded_fleets(layout):
        with suppress(QueueError):
            jobs |= queue.jobs(job_folder.name)
    return jobs


def _with_latest_states(jobs: list[dict[str, Any]], layout: Layout) -> list[dict[str, Any]]:
    """Return a running driver's jobs as the scheduler sees them now, with the driver's own if that is suspended."""
    listing = _worker_jobs(layout) if jobs else {}
    latest = [job | listing[job["id"]].described() if job["id"] in listing else job for job in jobs]

    submitted = DriverJob.recorded(layout)
    driver_jobs = _describe_driver_jobs(submitted) if submitted else []
    return [job for job in driver_jobs if job["state"] == "suspended"] + latest


def _describe_driver_jobs(submitted: DriverJob) -> list[dict[str, Any]]:
    """Return a submitted driver's queued and running jobs; or its last job as "unknown", if the scheduler fails."""
    try:
        jobs = submitted.jobs()
    except QueueError:
        return [{"id": submitted.last, "driver": True, "state": "unknown", "reason": ""}]
    return [{"id": job_id, "driver": True, **job.described()} for job_id, job in jobs.items()]


def _with_driver_jobs(
    state: dict[str, Any], layout: Layout, submitted: DriverJob, driver_jobs: list[dict[str, Any]]
) -> dict[str, Any]:
    """Return the state of a campaign whose submitted driver is not running: it is either queued, or has died.

    `submitted` is the store's record from before the scheduler listed `driver_jobs`.
    """
    latest = DriverJob.recorded(layout)
    if latest is None:
        return state  # A driver that ends in good order deletes the record, and leaves its own account.

    for job in driver_jobs:
        if job.get("hopeless"):
            error = f"job {job['id']} can never start; the scheduler says {job['reason']}. "
            error += "Use `calibrant cancel`, and correct the cluster profile."
            return state | {"status": "failed", "error": error, "jobs": driver_jobs}

    is_being_submitted = latest != submitted or not submitted.last
    if driver_jobs or is_being_submitted:
        without_error = {key: value for key, value in state.items() if key != "error"}
        return without_error | {"status": "queued", "jobs": driver_jobs}

    log_path = submitted.log(layout)
    log_tail = ""
    if log_path.exists():
        log_tail = log_path.read_text(errors="replace").strip()[-_LOG_TAIL_CHARACTERS:]
    error = f"the driver's job {submitted.last} has ended. Its log, {log_path}, ends:\n{log_tail}"

    was_cut_short = state["stage"] is not None and state["status"] == "interrupted" and "error:" not in log_tail
    return state | {"status": "interrupted" if was_cut_short else "failed", "error": error}


def cancel(layout: Layout) -> bool:
    """Stop the campaign's driver and exactly its jobs. Return whether there was anything to stop."""
    if not layout.work.exists():
        return False

    submitted = DriverJob.recorded(layout)
    had_driver = _ask_driver_to_stop(layout, is_batch_job=submitted is not None)

    had_driver_jobs = False
    if submitted:
        had_driver_jobs = bool(ask_patiently(submitted.jobs, _STOP_SECONDS))
        remaining = cancel_and_wait(submitted.queue, submitted.name)
        if remaining:
            raise CampaignError(f"the driver's job {max(remaining)} is still in the queue. Cancel again in a moment.")
        DriverJob.forget(layout)

    worker_jobs_cancelled = 0
    with locked(layout):
        for job_folder, queue in recorded_fleets(layout):
            worker_jobs_cancelled += cancel_fleet(layout, job_folder, queue)
    return had_driver or had_driver_jobs or worker_jobs_cancelled > 0


def _ask_driver_to_stop(layout: Layout, is_batch_job: bool) -> bool:
    """Ask a running driver to stop, through a file in the store, and wait for it. Return whether there was one.

    It is an error if the driver does not stop in time, unless it is a batch job, which the scheduler can end.
    """
    deadline = time.monotonic() + _STOP_SECONDS
    running = live_driver(layout)
    if not running:
        return False

    while running:
        layout.cancel_request.touch()
        if time.monotonic() > deadline:
            if is_batch_job:
                break
            raise CampaignError(f"{running.process} does not answer. End it there with kill -9, then cancel again.")
        time.sleep(0.1)
        running = live_driver(layout)
    return True
