"""The commands that come before a campaign is run: `init` and `check`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from calibrant import spelling
from calibrant_flows.commands.arguments import CampaignPath, Cluster, Fresh, KeepRuns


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
    folder = folder or Path(example)
    examples.copy(example, folder)
    print(f"Copied '{example}' to {folder}. Next: calibrant run {spelling.in_shell(folder)}", file=sys.stderr)


def check(
    campaign: CampaignPath,
    cluster: Cluster = None,
    no_run: Annotated[bool, Option("--no-run", help="Do not run the simulator.")] = False,
    repeat: Annotated[bool, Option("--repeat", help="Make that run twice, to see if the simulator scatters.")] = False,
    keep_runs: KeepRuns = False,
    fresh: Fresh = False,
) -> None:
    """Validate a campaign, run its simulator once, and estimate its cost."""
    from calibrant.config.loading import load
    from calibrant.io.tables.account import collecting_accounts

    with collecting_accounts() as accounts:
        loaded = load(campaign)  # Before the slower imports, so that a mistake in the file is named at once.
    from calibrant_flows.check import check_campaign
    from calibrant_flows.console.check import show_batch, show_campaign, show_findings
    from calibrant_flows.options import options_from

    workers = None if cluster else 1
    options = options_from(workers, cluster, keep_runs=keep_runs, fresh=fresh)
    show_campaign(loaded, accounts)
    findings = check_campaign(loaded, options, run=not no_run, repeat=repeat)
    show_findings(loaded, findings)
    if cluster:
        show_batch(loaded, findings)
