"""`calibrant submit`: running the driver itself as a batch job.

The driver is the process that runs a campaign. In a job, it goes on after the user has logged out.
"""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from calibrant.config.campaign import Campaign
from calibrant.errors import CampaignError, InputError
from calibrant.store.layout import Layout
from calibrant_cluster.driver_job import DriverJob
from calibrant_cluster.job_folder import JobFolder, cancel_and_wait
from calibrant_cluster.pool import job_folders_parent, log_folder
from calibrant_cluster.profile import Profile
from calibrant_cluster.queues import QueueError
from calibrant_cluster.scripts import worker_script
from calibrant_cluster.setbacks import never_starts
from calibrant_flows.driver import record_start, require_no_driver_job
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.opening import opened
from calibrant_flows.options import Options
from calibrant_flows.tracking.launch import register_campaign

log = logging.getLogger(__name__)

_SUBMITTING_SECONDS = 120.0
"""How long a scheduler that does not take the driver's job is tried. The user is waiting."""

_JUDGING_SECONDS = 3.0
"""How long the scheduler gets to say why that job waits. What it says later is shown by `calibrant status`."""


def submit(campaign: Campaign, options: Options, tracking: bool) -> DriverJob:
    """Submit a job that drives the campaign on the options' cluster, and return it."""
    profile = options.profile
    assert profile is not None
    layout = Layout(campaign.store_path)
    flow_of(campaign).expected_runs(campaign)  # Refuses sizes that the method cannot work with.
    require_no_driver_job(layout)
    job = DriverJob.new(layout, profile)

    # Opening the store here settles what would otherwise fail hours later, in the job.
    with opened(campaign, replace(options, profile=None, workers=1)) as session:
        session.require_runs_to_fit(profile)
        record_start(session, options, job)
        if tracking:
            register_campaign(layout)

    DriverJob.forget_places(layout)
    script = job.script(layout, profile, _python_arguments(campaign, tracking))
    try:
        job = job.submit(layout, _SUBMITTING_SECONDS, script, on_refusal=_say_if_passing)
    except QueueError as error:
        DriverJob.forget(layout)  # If a job has been submitted all the same, it finds that it is not wanted.
        if error.is_passing:
            raise CampaignError(f"{error}. Submit again once the scheduler takes jobs.") from None
        raise InputError(f"{error}. Check the cluster profile.") from None

    _require_prospects(job, layout)
    return job


def _say_if_passing(error: QueueError) -> None:
    if error.is_passing:
        log.warning("%s. Trying again.", error)


def _require_prospects(job: DriverJob, layout: Layout) -> None:
    """Watch the driver's job until the scheduler has judged it. If it can never start, cancel it and raise."""
    deadline = time.monotonic() + _JUDGING_SECONDS
    while time.monotonic() < deadline:
        try:
            listed = job.jobs().get(job.last)
        except QueueError:
            return
        if listed is None or listed.state != "queued":
            return
        if listed.is_hopeless:
            DriverJob.forget(layout)
            with suppress(QueueError):
                cancel_and_wait(job.queue, job.name)
            raise never_starts(job.scheduler, job.last, listed)
        if listed.reason:
            return
        time.sleep(0.5)


def job_scripts(campaign: Campaign, profile: Profile, tracking: bool) -> tuple[str, str]:
    """Return the driver's job script and the workers', as `submit` would write them."""
    layout = Layout(campaign.store_path)
    flow_of(campaign).expected_runs(campaign)  # Refuses sizes that the method cannot work with.

    driver_job = DriverJob.new(layout, profile)
    of_driver = driver_job.script(layout, profile, _python_arguments(campaign, tracking))
    job_folder = JobFolder.with_random_name(job_folders_parent(layout, profile))
    logs = log_folder(layout, profile)
    of_workers = worker_script(profile, job_folder.name, job_folder.folder, logs, layout.root.parent)
    return of_driver, of_workers


def _python_arguments(campaign: Campaign, tracking: bool) -> list[str]:
    """Return the arguments with which the driver's job starts Python."""
    arguments = ["-m", "calibrant_flows", "drive", str(campaign.path)]
    if not tracking:
        arguments.append("--no-tracking")
    return arguments
