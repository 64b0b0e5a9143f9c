"""Driving a campaign's flow, here or as a chain of batch jobs."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.keys.source import Source
from calibrant.errors import CalibrantError, InputError
from calibrant.store.attempts import Attempt, attempt_numbers
from calibrant.store.files import read_json, write_json
from calibrant.store.heartbeat import Process, job_id
from calibrant.store.layout import Layout
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.guard import job_deadline
from calibrant_cluster.job_folder import JobFolder
from calibrant_cluster.pool import fleet_folder, local_cores_per_run, log_folder
from calibrant_cluster.profile import Profile
from calibrant_cluster.queues import QueueError
from calibrant_cluster.scripts import worker_script
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.session import Options, Session, opened
from calibrant_flows.stopping import Interrupted, OutOfTime, Stop
from calibrant_flows.tracking.launch import following, register

log = logging.getLogger(__name__)


def drive(
    campaign: Campaign, options: Options, tracking: bool, job: DriverJob | None = None, flow_run: str | None = None
) -> None:
    """Run the campaign to its end. As a batch `job`, hand over to another if time runs out first."""
    layout = Layout(campaign.store_path)
    flow = flow_of(campaign)
    flow.expected_runs(campaign)
    stop = Stop(layout)
    if job and options.profile:
        walltime = options.profile.driver_walltime
        stop.deadline = job_deadline(walltime) - min(max(0.1 * walltime, 12), 300)
    else:
        require_no_driver_job(layout)
    # The follower is waited for last, once the store is free and the jobs are gone.
    with suppress(OutOfTime), ExitStack() as afterwards, opened(campaign, options, stop) as session:
        _begin(session, options, job)
        number = max(attempt_numbers(layout), default=0) + 1
        attempt = Attempt(
            number, campaign.name, campaign.method.name, campaign.digest, Process.of(os.getpid()), tracking, flow_run
        )
        session.progress.begin(attempt)
        if tracking:
            afterwards.enter_context(following(layout, number, is_batch_job=job is not None))
        with _recording_the_end(session, job):
            if session.store.attributes.get("result", {}).get("digest") != campaign.digest:
                session.pool.warm()
            flow.calibrate(session)
            with session.stage("report"):
                _report(layout)


def submit(campaign: Campaign, options: Options, tracking: bool) -> DriverJob:
    layout = Layout(campaign.store_path)
    flow_of(campaign).expected_runs(campaign)
    require_no_driver_job(layout)
    assert options.profile is not None
    job = DriverJob.new(layout, options.profile)
    # Opening the store here settles what would otherwise fail hours later, in the job.
    with opened(campaign, replace(options, profile=None, workers=1)) as session:
        session.require_runs_to_fit(options.profile)
        _begin(session, options, job)
        if tracking:
            register(layout)
    try:
        return job.submit(layout, job.script(layout, options.profile, _arguments(campaign, tracking)))
    except QueueError as error:
        DriverJob.forget(layout)
        raise InputError(f"{error}. Check the cluster profile.") from None


def scripts(campaign: Campaign, profile: Profile, tracking: bool) -> tuple[str, str]:
    """The driver's job script and the workers', as `submit` would write them."""
    layout = Layout(campaign.store_path)
    flow_of(campaign).expected_runs(campaign)
    job_folder = JobFolder.named_anew(fleet_folder(layout, profile))
    return (
        DriverJob.new(layout, profile).script(layout, profile, _arguments(campaign, tracking)),
        worker_script(profile, job_folder.name, job_folder.folder, log_folder(layout, profile), layout.root.parent),
    )


def last_place(layout: Layout, options: Options) -> Options:
    """The options, on the cluster or the workers that the campaign last used unless they name others."""
    if not layout.exists:
        raise InputError(f"{layout.root}: this campaign has not begun. Start it with `calibrant run`.")
    last = read_json(layout.place) or {}
    if options.profile or options.workers or "profile" not in last:
        return options if options.profile or options.workers else replace(options, workers=last.get("workers"))
    path = Path(last["profile"])
    return replace(options, profile=Profile.read(path) if path.exists() else Profile.parse(Source(path, last["text"])))


def require_no_driver_job(layout: Layout) -> None:
    if job := DriverJob.recorded(layout):
        try:
            jobs = job.jobs()
        except QueueError as error:
            log.warning("Cannot tell whether the submitted driver is still queued: %s.", error)
            return
        if jobs:
            raise InputError(
                f"{layout.root} is in use by the submitted job {max(jobs)}. Wait for it, watch it with "
                "`calibrant status`, or stop it with `calibrant cancel`."
            )


def _report(layout: Layout) -> None:
    """The results are safe in the store by now, so no trouble with their report fails the campaign."""
    from calibrant.report.file import write_report

    try:
        log.info("The report is %s.", write_report(layout))
    except Exception as error:
        log.warning("No report was written: %s", error)


def _arguments(campaign: Campaign, tracking: bool) -> list[str]:
    return ["-m", "calibrant_flows", "drive", str(campaign.path), *["--no-tracking"] * (not tracking)]


def _begin(session: Session, options: Options, job: DriverJob | None) -> None:
    campaign, layout, profile = session.campaign, session.store.layout, options.profile
    session.store.annotate(campaign=campaign.source.text, method=campaign.method.name, digest=campaign.digest)
    place: dict[str, object] = {"workers": options.workers, "cores_per_run": local_cores_per_run()}
    if profile:
        place = {
            "profile": str(profile.source.path),
            "text": profile.source.text,
            "cores_per_run": profile.cores_per_run,
        }
    write_json(layout.place, place)
    if job is None:
        DriverJob.forget(layout)


@contextmanager
def _recording_the_end(session: Session, job: DriverJob | None) -> Iterator[None]:
    layout, status, reason = session.store.layout, "complete", ""
    try:
        yield
    except KeyboardInterrupt as stopped:
        status, reason = "interrupted", str(stopped)
        if job and (isinstance(stopped, OutOfTime) or (isinstance(stopped, Interrupted) and _was_evicted(job))):
            successor = job.submit(layout, after=job_id())
            status, reason = "handed-over", ""
            log.info("Handing over to job %s.", successor.last)
            raise OutOfTime from None
        raise
    except BaseException as error:
        status, reason = "failed", str(error) if isinstance(error, CalibrantError) else repr(error)
        raise
    finally:
        if job and status != "handed-over":
            DriverJob.forget(layout)
        session.progress.outcome = status, reason


def _was_evicted(job: DriverJob) -> bool:
    """Whether the scheduler, rather than a person, is ending the driver's job."""
    with suppress(QueueError, KeyError):
        return job.queue.jobs(job.name)[job_id() or ""].reason in ("TimeLimit", "Preempted")
    return False
