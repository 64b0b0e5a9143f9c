"""The commands that run a campaign: `run`, `resume` and `submit`; and `drive`, which a submitted job calls."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from calibrant import spelling
from calibrant.errors import InputError
from calibrant_flows.commands.arguments import (
    CampaignPath,
    Cluster,
    Fresh,
    KeepRuns,
    NoTracking,
    RetryFailed,
    Workers,
    store_layout,
)
from calibrant_flows.commands.results import summary


def run(
    campaign: CampaignPath,
    workers: Workers = None,
    cluster: Cluster = None,
    no_tracking: NoTracking = False,
    retry_failed: RetryFailed = False,
    keep_runs: KeepRuns = False,
    fresh: Fresh = False,
) -> None:
    """Run a campaign, or carry it on."""
    from calibrant.config.loading import load

    loaded = load(campaign)  # Before the slower imports, so that a mistake in the file is named at once.
    from calibrant_flows import driver
    from calibrant_flows.options import options_from

    options = options_from(workers, cluster, retry_failed, keep_runs, fresh)
    driver.drive(loaded, options, tracking=not no_tracking)
    summary(campaign)


def resume(
    campaign: CampaignPath,
    retry_failed: RetryFailed = False,
    workers: Workers = None,
    cluster: Cluster = None,
    no_tracking: NoTracking = False,
    keep_runs: KeepRuns = False,
    fresh: Fresh = False,
) -> None:
    """Carry on a campaign that has begun, where it last ran."""
    from calibrant.config.loading import load
    from calibrant_flows import driver
    from calibrant_flows.options import options_from, with_last_resources

    options = options_from(workers, cluster, retry_failed, keep_runs, fresh)
    loaded = load(campaign)
    options = with_last_resources(store_layout(campaign), options)
    driver.drive(loaded, options, tracking=not no_tracking)
    summary(campaign)


def submit(
    campaign: CampaignPath,
    cluster: Annotated[Path, Option(metavar="PROFILE", help="The SLURM or PBS cluster to use.")],
    dry_run: Annotated[bool, Option("--dry-run", help="Print the job scripts, and submit nothing.")] = False,
    no_tracking: NoTracking = False,
    retry_failed: RetryFailed = False,
    keep_runs: KeepRuns = False,
    fresh: Fresh = False,
) -> None:
    """Run the driver itself as a batch job."""
    from calibrant.config.loading import load
    from calibrant_flows import submitting
    from calibrant_flows.options import options_from

    loaded = load(campaign)
    options = options_from(None, cluster, retry_failed, keep_runs, fresh)
    if dry_run and options.profile:
        driver_script, worker_script = submitting.job_scripts(loaded, options.profile, tracking=not no_tracking)
        print(f"# ---- The driver's job\n{driver_script}")
        print(f"# ---- Each of the workers' jobs\n{worker_script}", end="")
        return

    job = submitting.submit(loaded, options, tracking=not no_tracking)
    print(f"Submitted job {job.last}.")
    print(
        f"Its log is {job.log(store_layout(campaign))}. Watch it with: calibrant status {spelling.in_shell(campaign)}",
        file=sys.stderr,
    )


def drive(campaign: CampaignPath, no_tracking: NoTracking = False) -> None:
    """What a submitted job runs."""
    from calibrant_flows.stopping import Stop

    layout = store_layout(campaign)
    stop = Stop(layout)
    with stop.catching_signals():  # Before the slow imports, during which the job may be preempted too.
        from calibrant_cluster.driver_job import DriverJob
        from calibrant_flows.handover import Handover
        from calibrant_flows.options import Options, with_last_resources

        job = DriverJob.recorded(layout)
        options = with_last_resources(layout, Options())
        if job is None or options.profile is None:
            raise InputError(f"{layout.root}: no driver job is wanted any more. Use `calibrant submit`.")

        handover = Handover(job, stop, options.profile.driver_walltime)
        with handover.watching():  # The slowest imports may outlast the time that a preempted job is given.
            from calibrant.config.loading import load
            from calibrant_flows import driver

            driver.drive(load(campaign), options, tracking=not no_tracking, handover=handover)
