"""The commands for runs that are made by hand: `ask` and `tell`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from calibrant_flows.commands.arguments import CampaignPath, Cluster, Fresh, KeepRuns, RetryFailed, Workers


def ask(
    campaign: CampaignPath,
    folders: Annotated[Path | None, Option(metavar="DIR", help="Write each run's input files in a folder.")] = None,
    form: Annotated[Path | None, Option(metavar="FILE", help="Write a blank table to fill in and tell.")] = None,
    workers: Workers = None,
    cluster: Cluster = None,
    retry_failed: RetryFailed = False,
    keep_runs: KeepRuns = False,
    fresh: Fresh = False,
    _no_tracking: Annotated[bool, Option("--no-tracking", help="As for `run`. This never uses Prefect.")] = False,
) -> None:
    """List the runs to make by hand, as CSV; if none is wanted, finish the campaign."""
    from calibrant.config.loading import load

    loaded = load(campaign)  # Before the slower imports, so that a mistake in the file is named at once.
    from calibrant.io.manual.asking import table_of_runs
    from calibrant.io.tables.formulas import write_csv
    from calibrant_flows.console.manual import show_owed
    from calibrant_flows.manual import ask_for_runs
    from calibrant_flows.options import options_from

    options = options_from(workers, cluster, retry_failed, keep_runs, fresh)
    runs = ask_for_runs(loaded, options, folders, form)
    show_owed(loaded, runs)
    write_csv(table_of_runs(loaded, runs), sys.stdout)


def tell(
    campaign: CampaignPath,
    results: Annotated[Path, Argument(metavar="RESULTS", help="A table with a column `run`, or the runs' folders.")],
    replace: Annotated[bool, Option("--replace", help="Correct results that were told wrongly before.")] = False,
    keep_runs: KeepRuns = False,
) -> None:
    """Store the results of runs that were made by hand."""
    from calibrant.config.loading import load

    loaded = load(campaign)
    from calibrant_flows.console.manual import show_receipt
    from calibrant_flows.manual import tell_results
    from calibrant_flows.options import Options

    receipt = tell_results(loaded, results, Options(keep_runs=keep_runs), replace)
    show_receipt(loaded, receipt)
