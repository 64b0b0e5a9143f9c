"""Watching and stopping a campaign from another shell, or another node."""

import time
from contextlib import suppress
from typing import Any

from calibrant.errors import CampaignError
from calibrant.report.status import progress
from calibrant.store.layout import Layout
from calibrant.store.lock import driver, locked
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.job_folder import cancel_and_wait, cancel_fleet, recorded_fleets
from calibrant_cluster.queues import QueueError

_STOP_SECONDS = 60


def status(layout: Layout) -> dict[str, Any]:
    """The store's account, with the scheduler's of any job that no live driver speaks for."""
    state = progress(layout)
    if state["status"] == "running" or not layout.exists:
        return state
    if job := DriverJob.recorded(layout):
        try:
            jobs = [{"id": one, "driver": True, **found._asdict()} for one, found in job.jobs().items()]
        except QueueError:
            jobs = [{"id": job.last, "driver": True, "state": "unknown", "reason": ""}]
        state = progress(layout)  # The job may have begun, or ended, in the meantime.
        if state["status"] == "running":
            return state
        if (now := DriverJob.recorded(layout)) and (jobs or now != job or not job.last):
            state = {key: value for key, value in state.items() if key != "error"} | {"status": "queued", "jobs": jobs}
        elif now:
            said = job.log(layout).read_text(errors="replace").strip()[-1500:] if job.log(layout).exists() else ""
            error = f"the driver's job {job.last} has ended. Its log, {job.log(layout)}, ends:\n{said}"
            began = state["stage"] is not None and state["status"] == "interrupted" and "error:" not in said
            state |= {"status": "interrupted" if began else "failed", "error": error}
    for job_folder, queue in recorded_fleets(layout):
        with suppress(QueueError):
            state["jobs"] += [{"id": one, **found._asdict()} for one, found in queue.jobs(job_folder.name).items()]
    return state


def cancel(layout: Layout) -> bool:
    """Stop the driver and exactly its jobs. Returns whether there was anything to stop."""
    if not layout.work.exists():
        return False
    found, deadline = False, time.monotonic() + _STOP_SECONDS
    submitted = DriverJob.recorded(layout)
    while holder := driver(layout):
        found = True
        layout.cancel_request.touch()
        if time.monotonic() > deadline:
            if submitted:
                break
            raise CampaignError(f"{holder.process} does not answer. End it there with kill -9, then cancel again.")
        time.sleep(0.1)
    if submitted:
        found |= bool(submitted.jobs())
        if left := cancel_and_wait(submitted.queue, submitted.name):
            raise CampaignError(f"the driver's job {max(left)} is still in the queue. Cancel again in a moment.")
        DriverJob.forget(layout)
    with locked(layout):
        cancelled = [cancel_fleet(layout, job_folder, queue) for job_folder, queue in recorded_fleets(layout)]
    return found or any(cancelled)
