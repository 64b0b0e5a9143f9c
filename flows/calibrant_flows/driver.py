"""Driving a campaign's flow to its end, in this process. That may itself be one of a chain of batch jobs.

A *flow* is the function that carries out a method, a *session* its hold on the store and the workers, and a *stage* one
of its steps as the user is shown them.
"""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from calibrant.config.campaign import Campaign
from calibrant.errors import CalibrantError, InputError
from calibrant.simulators.owed import RunsOwed
from calibrant.store.attempts import Attempt, attempt_numbers
from calibrant.store.heartbeat import Process
from calibrant.store.layout import Layout
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.queues import QueueError, ask_patiently
from calibrant_flows.handover import Handover
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import opened
from calibrant_flows.options import Options, save_resources
from calibrant_flows.session import Session
from calibrant_flows.sizing import SLOTS, sized
from calibrant_flows.stopping import Interrupted, OutOfTime, Stop
from calibrant_flows.tracking.launch import running_follower

log = logging.getLogger(__name__)

_ASKING_SECONDS = 20.0
"""How long a scheduler is asked whether a submitted driver is queued. The store's lock is a second guard."""


def drive(
    campaign: Campaign,
    options: Options,
    tracking: bool,
    handover: Handover | None = None,
    flow_run: str | None = None,
    on_start: Callable[[], None] | None = None,
) -> None:
    """Run the campaign to its end and write its report.

    With `tracking`, its progress is mirrored into Prefect: into the `flow_run` with that id, or else a new one.
    A process that is a batch job which `submit` made has a `handover`, and makes way for another job in time.
    `on_start` is called once the store is locked and has accepted the simulator.
    """
    layout = Layout(campaign.store_path)
    flow = flow_of(campaign)
    flow.expected_runs(campaign)  # Refuses sizes that the method cannot work with.

    stop = handover.stop if handover else Stop(layout)
    job = handover.job if handover else None
    if job is None:
        require_no_driver_job(layout)

    # The follower is waited for last, once the store is free and the jobs are gone.
    with suppress(OutOfTime), ExitStack() as afterwards, opened(campaign, options, stop) as session:
        if on_start:
            on_start()
        record_start(session, options, job)
        number = max(attempt_numbers(layout), default=0) + 1
        process = Process.of(os.getpid())
        attempt = Attempt(number, campaign.name, campaign.method.name, campaign.digest, process, tracking, flow_run)
        session.progress.begin(attempt)
        if tracking:
            afterwards.enter_context(running_follower(layout, number, is_batch_job=job is not None))

        with _recording_the_end(session), _handing_over(session, handover):
            stored_result = session.store.attributes.get("result", {})
            # A finished campaign may need no worker at all, and nor may one that is waiting for manual runs.
            if stored_result.get("digest") != campaign.digest and not campaign.simulator.is_manual:
                session.pool.start_local_workers()
            flow.calibrate(session)
            with session.stage("report"):
                _write_report(layout)


def record_start(session: Session, options: Options, job: DriverJob | None) -> None:
    """Note in the store which campaign is run and where. Without a `job`, no submitted driver is wanted any more."""
    campaign = sized(session.campaign, session.store.attributes, options.profile)
    layout = session.store.layout
    if campaign.slots != session.store.attributes.get(SLOTS, 1):
        session.store.annotate(**{SLOTS: campaign.slots})
    texts = {"campaign": campaign.source.text, "resolved_campaign": campaign.source.resolved()}
    session.store.annotate(**texts, method=campaign.method.name, digest=campaign.digest)
    save_resources(layout, options)
    if job is None:
        DriverJob.forget(layout)


def require_no_driver_job(layout: Layout) -> None:
    """Raise `InputError` if a driver that was submitted for this store is still queued or running."""
    job = DriverJob.recorded(layout)
    if job is None:
        return
    try:
        queued = ask_patiently(job.jobs, _ASKING_SECONDS)
    except QueueError as error:
        log.warning("Cannot tell whether the submitted driver is still queued: %s.", error)
        return
    if queued:
        raise InputError(
            f"{layout.root} is in use by the submitted job {max(queued)}. Wait for it, watch it with "
            "`calibrant status`, or stop it with `calibrant cancel`."
        )


def _write_report(layout: Layout) -> None:
    """Write the report, or log why not. The results are safe in the store by now, so this fails no campaign."""
    from calibrant.report.file import write_report

    try:
        log.info("The report is %s.", write_report(layout))
    except Exception as error:
        log.warning("No report was written: %s", error)


@contextmanager
def _recording_the_end(session: Session) -> Iterator[None]:
    """Note how the block ends: complete, failed, interrupted, handed over, or waiting for manual runs."""
    try:
        yield
    except OutOfTime:
        session.progress.outcome = ("handed-over", "")
        raise
    except RunsOwed:
        session.progress.outcome = ("waiting", "")
        raise
    except KeyboardInterrupt as interruption:
        session.progress.outcome = ("interrupted", str(interruption))
        raise
    except BaseException as error:
        session.progress.outcome = ("failed", str(error) if isinstance(error, CalibrantError) else repr(error))
        raise
    else:
        session.progress.outcome = ("complete", "")


@contextmanager
def _handing_over(session: Session, handover: Handover | None) -> Iterator[None]:
    """Raise `OutOfTime` if the block is stopped and a successor has been submitted. Otherwise end the chain of jobs."""
    if handover is None:
        yield
        return

    handover.make_room = session.pool.make_room
    has_successor = False
    try:
        yield
    except KeyboardInterrupt:
        if session.store.layout.cancel_request.exists():
            raise Interrupted("cancelled") from None
        has_successor = handover.successor() is not None
        if has_successor:
            raise OutOfTime from None
        raise
    finally:
        if not has_successor:
            handover.call_off()
