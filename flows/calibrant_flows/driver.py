"""Driving a campaign's flow to its end, in this process. That may itself be one of a chain of batch jobs.

A *flow* is the function that carries out a method, a *session* its hold on the store and the workers, and a *stage* one
of its steps as the user is shown them.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from calibrant.campaign.campaign import Campaign
from calibrant.errors import CalibrantError, InputError
from calibrant.store.attempts import Attempt, attempt_numbers
from calibrant.store.heartbeat import Process, job_id
from calibrant.store.layout import Layout
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.guard import job_deadline
from calibrant_cluster.queues import QueueError
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import opened
from calibrant_flows.options import Options, record_place
from calibrant_flows.session import Session
from calibrant_flows.stopping import Interrupted, OutOfTime, Stop
from calibrant_flows.tracking.launch import running_follower

log = logging.getLogger(__name__)

# A driver in a batch job stops this share of its walltime early, within these seconds, which leaves it time to save
# its state and submit its successor.
_HANDOVER_SHARE = 0.1
_SHORTEST_HANDOVER = 12
_LONGEST_HANDOVER = 300


def drive(
    campaign: Campaign, options: Options, tracking: bool, job: DriverJob | None = None, flow_run: str | None = None
) -> None:
    """Run the campaign to its end and write its report.

    With `tracking`, its progress is mirrored into Prefect: into the `flow_run` with that id, or else a new one.
    If this process is the batch `job` that `submit` made, it hands over to another before its time runs out.
    """
    layout = Layout(campaign.store_path)
    flow = flow_of(campaign)
    flow.expected_runs(campaign)  # Refuses sizes that the method cannot work with.

    stop = Stop(layout)
    if job and options.profile:
        stop.deadline = _handover_time(options.profile.driver_walltime)
    else:
        require_no_driver_job(layout)

    # The follower is waited for last, once the store is free and the jobs are gone.
    with suppress(OutOfTime), ExitStack() as afterwards, opened(campaign, options, stop) as session:
        record_start(session, options, job)
        number = max(attempt_numbers(layout), default=0) + 1
        process = Process.of(os.getpid())
        attempt = Attempt(number, campaign.name, campaign.method.name, campaign.digest, process, tracking, flow_run)
        session.progress.begin(attempt)
        if tracking:
            afterwards.enter_context(running_follower(layout, number, is_batch_job=job is not None))

        with _recording_the_end(session, job):
            stored_result = session.store.attributes.get("result", {})
            if stored_result.get("digest") != campaign.digest:  # A finished campaign may need no worker at all.
                session.pool.start_local_workers()
            flow.calibrate(session)
            with session.stage("report"):
                _write_report(layout)


def record_start(session: Session, options: Options, job: DriverJob | None) -> None:
    """Note in the store which campaign is run and where. Without a `job`, no submitted driver is wanted any more."""
    campaign = session.campaign
    layout = session.store.layout
    session.store.annotate(campaign=campaign.source.text, method=campaign.method.name, digest=campaign.digest)
    record_place(layout, options)
    if job is None:
        DriverJob.forget(layout)


def require_no_driver_job(layout: Layout) -> None:
    """Raise `InputError` if a driver that was submitted for this store is still queued or running."""
    job = DriverJob.recorded(layout)
    if job is None:
        return
    try:
        queued = job.jobs()
    except QueueError as error:
        log.warning("Cannot tell whether the submitted driver is still queued: %s.", error)
        return
    if queued:
        raise InputError(
            f"{layout.root} is in use by the submitted job {max(queued)}. Wait for it, watch it with "
            "`calibrant status`, or stop it with `calibrant cancel`."
        )


def _handover_time(walltime: float) -> float:
    """Return the moment at which the driver of this batch job, of `walltime` seconds, should stop."""
    margin = min(max(_HANDOVER_SHARE * walltime, _SHORTEST_HANDOVER), _LONGEST_HANDOVER)
    return job_deadline(walltime) - margin


def _write_report(layout: Layout) -> None:
    """Write the report, or log why not. The results are safe in the store by now, so this fails no campaign."""
    from calibrant.report.file import write_report

    try:
        log.info("The report is %s.", write_report(layout))
    except Exception as error:
        log.warning("No report was written: %s", error)


@contextmanager
def _recording_the_end(session: Session, job: DriverJob | None) -> Iterator[None]:
    """Note how the block ends: complete, failed, interrupted or handed over.

    A batch `job` that has run out of time or is being evicted submits its successor, and raises `OutOfTime`.
    """
    layout = session.store.layout
    status = "complete"
    reason = ""
    try:
        yield
    except KeyboardInterrupt as interruption:
        status = "interrupted"
        reason = str(interruption)
        if job and _needs_a_successor(job, interruption):
            successor = job.submit(layout, after=job_id())
            status = "handed-over"
            reason = ""
            log.info("Handing over to job %s.", successor.last)
            raise OutOfTime from None
        raise
    except BaseException as error:
        status = "failed"
        reason = str(error) if isinstance(error, CalibrantError) else repr(error)
        raise
    finally:
        if job and status != "handed-over":
            DriverJob.forget(layout)
        session.progress.outcome = (status, reason)


def _needs_a_successor(job: DriverJob, interruption: KeyboardInterrupt) -> bool:
    """Say whether the driver is being stopped by its own deadline or by the scheduler, rather than by a person."""
    if isinstance(interruption, OutOfTime):
        return True
    if not isinstance(interruption, Interrupted):
        return False
    try:
        this_job = job.queue.jobs(job.name)[job_id() or ""]
    except (QueueError, KeyError):
        return False
    return this_job.reason in ("TimeLimit", "Preempted")
