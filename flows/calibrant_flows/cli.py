"""The `calibrant` command. Each command imports what it needs, so that `--help` and `status` stay quick."""

import atexit
import gc
import json
import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from calibrant.errors import CalibrantError, InputError

if TYPE_CHECKING:
    from calibrant.store.layout import Layout

app = typer.Typer(
    help="Bayesian calibration of expensive simulators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

CampaignPath = Annotated[Path, Argument(metavar="CAMPAIGN", help="A campaign file, or a folder with campaign.toml.")]
Workers = Annotated[int | None, Option(metavar="N", help="Local workers. By default, one a core.")]
Cluster = Annotated[
    Path | None, Option(metavar="PROFILE", help="Use the SLURM or PBS cluster that this file describes.")
]
NoTracking = Annotated[bool, Option("--no-tracking", help="Leave Prefect out.")]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Run the failed runs again.")]
KeepRuns = Annotated[bool, Option("--keep-runs", help="The simulator changed but its results did not: keep the runs.")]
Fresh = Annotated[bool, Option("--fresh", help="Move the store aside, and start afresh.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


class Part(StrEnum):
    runs = "runs"
    posterior = "posterior"


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"calibrant {version('calibrant')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
def init(
    example: Annotated[str | None, Argument(metavar="[EXAMPLE]")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="By default, the example's name.")] = None,
) -> None:
    """Copy an example to start from; alone, list them."""
    from calibrant import examples

    if example is None:
        for name, about in examples.available().items():
            print(f"{name:<14} {about}")
        return
    examples.copy(example, folder := folder or Path(example))
    print(f"Copied '{example}' to {folder}. Next: calibrant run {folder}", file=sys.stderr)


@app.command()
def check(
    campaign: CampaignPath,
    cluster: Cluster = None,
    no_run: Annotated[bool, Option("--no-run", help="Do not run the simulator.")] = False,
    keep_runs: KeepRuns = False,
    fresh: Fresh = False,
) -> None:
    """Validate a campaign, run its simulator once, and estimate its cost."""
    from calibrant.loading import load

    loaded = load(campaign)
    from calibrant_flows import check as checking
    from calibrant_flows.api import options_from
    from calibrant_flows.console.check import show_batch, show_campaign, show_findings

    options = options_from(None if cluster else 1, cluster, keep_runs=keep_runs, fresh=fresh)
    show_campaign(loaded)
    show_findings(loaded, found := checking.check(loaded, options, run=not no_run))
    if cluster:
        show_batch(loaded, found.slots)


@app.command()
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
    from calibrant.loading import load

    loaded = load(campaign)
    from calibrant_flows.api import options_from
    from calibrant_flows.driver import drive

    drive(loaded, options_from(workers, cluster, retry_failed, keep_runs, fresh), not no_tracking)
    summary(campaign)


@app.command()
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
    from calibrant.loading import load
    from calibrant_flows.api import options_from
    from calibrant_flows.driver import drive, last_place

    options = options_from(workers, cluster, retry_failed, keep_runs, fresh)
    drive(load(campaign), last_place(_layout(campaign), options), not no_tracking)
    summary(campaign)


@app.command()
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
    from calibrant.loading import load
    from calibrant_flows import driver
    from calibrant_flows.api import options_from

    loaded, options = load(campaign), options_from(None, cluster, retry_failed, keep_runs, fresh)
    if dry_run and options.profile:
        own, workers = driver.scripts(loaded, options.profile, not no_tracking)
        print(f"# ---- The driver's job\n{own}\n# ---- Each of the workers' jobs\n{workers}", end="")
        return
    job = driver.submit(loaded, options, not no_tracking)
    print(f"Submitted job {job.last}.")
    print(f"Its log is {job.log(_layout(campaign))}. Watch it with: calibrant status {campaign}", file=sys.stderr)


@app.command(hidden=True)
def drive(campaign: CampaignPath, no_tracking: NoTracking = False) -> None:
    """What a submitted job runs."""
    from calibrant.loading import load
    from calibrant_cluster.driver_job import DriverJob
    from calibrant_flows import driver
    from calibrant_flows.session import Options

    layout = _layout(campaign)
    if (job := DriverJob.recorded(layout)) is None:
        raise InputError(f"{layout.root}: no driver job is wanted any more. Use `calibrant submit`.")
    driver.drive(load(campaign), driver.last_place(layout, Options()), not no_tracking, job)


@app.command()
def status(campaign: CampaignPath, as_json: Json = False) -> None:
    """Show the stage, runs, failures, jobs and time left."""
    from calibrant_flows import control
    from calibrant_flows.console.results import show_status

    state = control.status(_layout(campaign))
    print(json.dumps(state, indent=2)) if as_json else show_status(state)


@app.command()
def cancel(campaign: CampaignPath) -> None:
    """Stop the driver and its jobs. Finished runs are kept."""
    from calibrant_flows import control

    stopped = control.cancel(_layout(campaign))
    print("Cancelled. `calibrant resume` carries it on." if stopped else "Nothing was running.", file=sys.stderr)


@app.command()
def summary(
    campaign: CampaignPath,
    others: Annotated[list[Path] | None, Argument(metavar="[OTHER]...", help="Campaigns to set beside it.")] = None,
    as_json: Json = False,
) -> None:
    """Show the posterior, and warnings about it."""
    from calibrant.report.comparison import compare
    from calibrant.report.result import open as open_result
    from calibrant_flows.console.results import show_comparison, show_summary

    summaries = {str(path): open_result(_layout(path).root).summary() for path in (campaign, *(others or ()))}
    found = compare(summaries) if others else summaries[str(campaign)]
    print(json.dumps(found, indent=2)) if as_json else (show_comparison if others else show_summary)(found)


@app.command()
def synthesize(
    campaign: CampaignPath,
    values: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A true value. Repeat it for each.")
    ] = None,
    name: Annotated[str, Option(help="Of the table and the campaign file that are written.")] = "synthetic",
    seed: Annotated[int, Option(help="Of the errors.")] = 0,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Make up measurements from chosen parameters, to see what can be recovered."""
    from calibrant.loading import load
    from calibrant.tables.cells import number
    from calibrant_flows.api import options_from
    from calibrant_flows.studies import synthesize as synthesizing

    given = {}
    for text in values or ():
        key, _, written = text.rpartition("=")
        if not key or (value := number(written.strip())) is None:
            raise InputError(f"--set {text}: write it as NAME=VALUE, like k=1.5.")
        given[key.strip()] = value
    file = synthesizing.synthesize(load(campaign), name, given, seed, options_from(workers, cluster))
    print(f"{file.read_text('utf-8').splitlines()[0][2:]}. Next: calibrant run {file}", file=sys.stderr)


@app.command()
def predict(
    campaign: CampaignPath,
    at: Annotated[Path | None, Option(metavar="POINTS.csv", help="A table of the controls and the coordinate.")] = None,
    draws: Annotated[int | None, Option(metavar="N", help="How many posterior draws to use.")] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Predict the outputs, as CSV on standard output."""
    from calibrant.report.export import write_csv
    from calibrant.report.result import open as open_result
    from calibrant_flows import api

    write_csv(api.predict(campaign, at, draws=draws, workers=workers, cluster=cluster), sys.stdout)
    for warning in open_result(campaign).summary()["warnings"]:
        print(f"warning, {warning['code']}: {warning['message']}", file=sys.stderr)


@app.command()
def validate(
    campaign: CampaignPath,
    truth: Annotated[Path | None, Option(metavar="TRUTH.csv", help="Score against these true values.")] = None,
    as_json: Json = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Leave out one experiment at a time, and score its prediction."""
    from calibrant_flows import api
    from calibrant_flows.console.results import show_validation

    found = api.validate(campaign, truth, workers=workers, cluster=cluster)
    print(json.dumps(found, indent=2)) if as_json else show_validation(found)


@app.command()
def sensitivity(
    campaign: CampaignPath,
    sets: Annotated[int | None, Option(metavar="N", min=10, help="Run so many parameter sets first.")] = None,
    as_json: Json = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Rank the parameters by their influence on each output."""
    from calibrant_flows import api
    from calibrant_flows.console.results import show_sensitivity

    found = api.sensitivity(campaign, sets=sets, workers=workers, cluster=cluster)
    print(json.dumps(found, indent=2)) if as_json else show_sensitivity(found)


@app.command()
def report(
    campaign: CampaignPath,
    output: Annotated[Path | None, Option(metavar="FILE", help="By default, report.html beside the campaign.")] = None,
) -> None:
    """Write the report: one HTML file that works offline."""
    from calibrant.report.file import write_report

    print(write_report(_layout(campaign), output))


@app.command()
def export(
    campaign: CampaignPath,
    what: Annotated[Part, Argument(metavar="(runs|posterior)")],
    file: Annotated[Path, Argument(metavar="FILE", help="Ending in .csv or .nc.")],
) -> None:
    """Write the runs or the posterior as CSV or NetCDF."""
    from calibrant.report import export as exporting
    from calibrant.report.result import open as open_result

    exporting.export(open_result(_layout(campaign).root), what.value, file)


@app.command()
def ui(port: Annotated[int | None, Option(help="By default 4200, or any free one.", min=1, max=65535)] = None) -> None:
    """Start the Prefect UI, which shows every campaign of yours."""
    from calibrant_flows.tracking.ui import run_ui

    run_ui(port)


@app.command()
def serve(
    campaigns: Annotated[list[Path] | None, Argument(metavar="[CAMPAIGN]...", help="Give these a button each.")] = None,
    cluster: Cluster = None,
) -> None:
    """Let campaigns be started and resumed from the Prefect UI."""
    from calibrant_flows.tracking.serving import run_deployments

    run_deployments(campaigns or [], cluster)


def _layout(campaign: Path) -> "Layout":
    from calibrant.store.layout import Layout, campaign_file

    layout = Layout.of(campaign)
    if not layout.exists and not campaign_file(campaign).exists():
        raise InputError(f"{campaign_file(campaign)}: no such campaign file. Check the path.")
    return layout


def _start_lightly() -> None:
    """Collecting garbage among all the imported modules, and once more at the end, would cost each command a second."""
    gc.set_threshold(50_000, 3, 3)
    atexit.register(gc.freeze)
    # The driver uses one thread. Left alone, OpenBLAS starts one a core, which a login node's limits may not allow.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    _start_lightly()
    command = typer.main.get_command(app)
    try:
        command(prog_name="calibrant")
    except CalibrantError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        print(f"error: {error.filename}: {os.strerror(error.errno or 0)}. Choose another path.", file=sys.stderr)
        sys.exit(2)
    except SystemExit as stopped:
        if stopped.code == 130:
            print("Interrupted. Finished runs are kept.", file=sys.stderr)
        raise
