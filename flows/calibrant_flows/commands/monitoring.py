"""The commands that watch and steer campaigns from outside their driver: `status`, `cancel`, `ui` and `serve`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from calibrant_flows.commands.arguments import CampaignPath, Cluster, Json, show, store_layout


def status(campaign: CampaignPath, as_json: Json = False) -> None:
    """Show the stage, runs, failures, jobs and time left."""
    from calibrant_flows import control
    from calibrant_flows.console.status import show_status

    show(control.status(store_layout(campaign)), as_json, show_status)


def cancel(campaign: CampaignPath) -> None:
    """Stop the driver and its jobs. Finished runs are kept."""
    from calibrant_flows import control

    was_running = control.cancel(store_layout(campaign))
    print("Cancelled. `calibrant resume` carries it on." if was_running else "Nothing was running.", file=sys.stderr)


def ui(port: Annotated[int | None, Option(help="By default 4200, or any free one.", min=1, max=65535)] = None) -> None:
    """Start the Prefect UI, which shows every campaign of yours."""
    from calibrant_flows.tracking.ui import run_ui

    run_ui(port)


def serve(
    campaigns: Annotated[list[Path] | None, Argument(metavar="[CAMPAIGN]...", help="Give these a button each.")] = None,
    cluster: Cluster = None,
) -> None:
    """Let campaigns be started and resumed from the Prefect UI."""
    from calibrant_flows.tracking.serving import run_deployments

    run_deployments(campaigns or [], cluster)
