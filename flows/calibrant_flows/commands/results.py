"""The commands that only read a store: `summary`, `report` and `export`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from calibrant_flows.commands.arguments import CampaignPath, Json, show, store_layout


def summary(
    campaign: CampaignPath,
    others: Annotated[list[Path] | None, Argument(metavar="[OTHER]...", help="Campaigns to set beside it.")] = None,
    as_json: Json = False,
) -> None:
    """Show the posterior, and warnings about it."""
    from calibrant.report.comparison import compare
    from calibrant.report.result import open as open_result
    from calibrant_flows.console.results import show_comparison, show_summary

    summaries = {str(path): open_result(store_layout(path).root).summary() for path in [campaign, *(others or [])]}
    if others:
        show(compare(summaries), as_json, show_comparison)
    else:
        show(summaries[str(campaign)], as_json, show_summary)


def report(
    campaign: CampaignPath,
    output: Annotated[Path | None, Option(metavar="FILE", help="By default, report.html beside the campaign.")] = None,
) -> None:
    """Write the report: one HTML file that works offline."""
    from calibrant.report.file import write_report

    print(write_report(store_layout(campaign), output))


def export(
    campaign: CampaignPath,
    what: Annotated[Literal["runs", "posterior", "decks"], Argument(metavar="(runs|posterior|decks)")],
    file: Annotated[Path, Argument(metavar="PATH", help="A file ending in .csv or .nc; for decks, a folder.")],
    draws: Annotated[int | None, Option(metavar="N", help="Decks at so many draws, and not at the mode.")] = None,
) -> None:
    """Write the runs or the posterior as CSV or NetCDF, or the simulator's input files at the best point."""
    from calibrant.report.export import export as write_part

    write_part(store_layout(campaign).root, what, file, draws)
