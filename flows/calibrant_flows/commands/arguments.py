"""The arguments and flags that several commands take, and what they do with them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from calibrant.errors import InputError

if TYPE_CHECKING:
    from calibrant.store.layout import Layout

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


def show(content: Any, as_json: bool, show_as_text: Callable[[Any], None]) -> None:
    """Print a command's answer, as JSON or for people."""
    if as_json:
        print(json.dumps(content, indent=2))
    else:
        show_as_text(content)


def store_layout(campaign: Path) -> "Layout":
    """Return where a campaign's store lies. Raises `InputError` if there is neither a store nor a campaign file."""
    from calibrant.store.layout import Layout, campaign_file

    layout = Layout.of(campaign)
    file = campaign_file(campaign)
    if not layout.exists and not file.exists():
        raise InputError(f"{file}: no such campaign file. Check the path.")
    return layout
