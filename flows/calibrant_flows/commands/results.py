"""The commands that only read a store: `summary`, `report` and `export`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from calibrant_flows.commands.arguments import CampaignPath, Json, store_layout


class Exportable(StrEnum):
    """The parts of a store that `export` can write."""

    runs = "runs"
    posterior = "posterior"


def summary(
    campaign: CampaignPath,
    others: Annotated[list[Path] | None, Argument(metavar="[OTHER]...", help="Campaigns to set beside it.")] = None,
    as_json: Json = False,
) -> None:
    """Show the posterior, and warnings about it."""
    from calibrant.report.comparison import compare
    from calibrant.report.result import open as open_result
    from calibrant_flows.console.results import show_comparison, show_summary

    summaries = {}
    for path in [campaign, *(others or [])]:
        summaries[str(path)] = open_result(store_layout(path).root).summary()
    content = compare(summaries) if others else summaries[str(campaign)]

    if as_json:
        print(json.dumps(content, indent=2))
    elif others:
        show_comparison(content)
    else:
        show_summary(content)


def report(
    campaign: CampaignPath,
    output: Annotated[Path | None, Option(metavar="FILE", help="By default, report.html beside the campaign.")] = None,
) -> None:
    """Write the report: one HTML file that works offline."""
    from calibrant.report.file import write_report

    print(write_report(store_layout(campaign), output))


def export(
    campaign: CampaignPath,
    what: Annotated[Exportable, Argument(metavar="(runs|posterior)")],
    file: Annotated[Path, Argument(metavar="FILE", help="Ending in .csv or .nc.")],
) -> None:
    """Write the runs or the posterior as CSV or NetCDF."""
    from calibrant.report.export import export as write_part
    from calibrant.report.result import open as open_result

    result = open_result(store_layout(campaign).root)
    write_part(result, what.value, file)
