"""`calibrant serve`: deployments whose Run buttons start and resume campaigns."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from calibrant.campaign.campaign import Campaign
from calibrant.errors import CampaignError
from calibrant.loading import load
from calibrant_cluster.profile import Profile
from calibrant_flows.tracking.places import RunningUi, prefect_environment


def run_deployments(paths: Sequence[Path], cluster: Path | None) -> None:
    """Serve deployments for the campaigns at `paths` until interrupted. `cluster` is the profile that they start with.

    They go to the site's Prefect server, or else to the user's UI, which is started if need be.
    """
    campaigns = [load(path) for path in paths]
    profile = Profile.read(cluster) if cluster else None

    os.environ.update(prefect_environment())  # Before Prefect is imported, which is when it reads its settings.
    from prefect import serve
    from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings

    from calibrant_flows.tracking.connection import Server, find_server

    with ExitStack() as stack:
        server = find_server()
        if server is None:
            server = Server.of(_start_ui(stack))
        settings: dict[Any, Any] = {PREFECT_API_URL: server.api_url, PREFECT_API_AUTH_STRING: server.credentials}
        stack.enter_context(temporary_settings(settings))

        deployments = _deployments(campaigns, profile)
        ui_url = server.api_url.removesuffix("/api")
        print(f"Serving at {ui_url}/deployments. Ctrl-C stops it.", file=sys.stderr)
        serve(*deployments, print_starting_message=False, query_seconds=2)


def _deployments(campaigns: Sequence[Campaign], profile: Profile | None) -> list[Any]:
    """Return a deployment that starts and one that resumes each campaign, and such a pair that asks for the path."""
    from prefect.types.entrypoint import EntrypointType

    from calibrant_flows.tracking.served import resume, start

    presets = {_deployment_name(campaign.name): {"campaign": str(campaign.path)} for campaign in campaigns}
    presets["any-campaign"] = {}

    by_module = EntrypointType.MODULE_PATH
    deployments = []
    for name, preset in presets.items():
        start_parameters = dict(preset)
        if profile:
            start_parameters["cluster"] = str(profile.source.path)
        deployments.append(start.to_deployment(name, parameters=start_parameters, entrypoint_type=by_module))
        deployments.append(resume.to_deployment(name, parameters=preset, entrypoint_type=by_module))
    return deployments


def _deployment_name(campaign_name: str) -> str:
    """Return the campaign's name with a dash for each character that Prefect forbids in names."""
    return "".join("-" if character in "/%&><" else character for character in campaign_name)


def _start_ui(stack: ExitStack) -> RunningUi:
    """Start `calibrant ui` as a child process, and return it once it is up. Closing `stack` ends it."""
    child = subprocess.Popen([sys.executable, "-P", "-m", "calibrant_flows", "ui"])
    stack.callback(child.wait)
    stack.callback(child.terminate)

    while True:
        ui = RunningUi.here()
        if ui is not None:
            return ui
        if child.poll() is not None:
            raise CampaignError("the UI did not start; its own message is above.")
        time.sleep(0.2)
