"""`calibrant serve`: deployments whose Run buttons start and resume campaigns."""

import asyncio
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from calibrant.config.campaign import Campaign
from calibrant.config.loading import load
from calibrant.errors import CampaignError, InputError
from calibrant_cluster.profile import Profile
from calibrant_flows.tracking.environment import bypass_proxies, keep_users_settings
from calibrant_flows.tracking.servers import Server, own_server, sites_server


def run_deployments(paths: Sequence[Path], cluster: Path | None) -> None:
    """Serve deployments for the campaigns at `paths` until interrupted. `cluster` is the profile that they start with.

    They go to the site's Prefect server, or else to the user's UI, which is started if need be.
    """
    campaigns = [load(path) for path in paths]
    profile = Profile.read(cluster) if cluster else None

    users_environment = dict(os.environ)
    keep_users_settings()
    from prefect import serve
    from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings

    with ExitStack() as stack:
        server = sites_server() or own_server() or _start_ui(stack, users_environment)
        if server.is_ours:
            bypass_proxies()
        stack.enter_context(_explaining_http_errors(server))
        asyncio.run(_try_a_request(server))

        settings: dict[Any, Any] = {PREFECT_API_URL: server.api_url, PREFECT_API_AUTH_STRING: server.credentials}
        stack.enter_context(temporary_settings(settings))

        deployments = _deployments(campaigns, profile)
        ui_url = server.api_url.removesuffix("/api")
        print(f"Serving at {ui_url}/deployments. Ctrl-C stops it.", file=sys.stderr)
        serve(*deployments, print_starting_message=False, query_seconds=2)


async def _try_a_request(server: Server) -> None:
    """Raise an error unless the server answers, and takes the password."""
    from calibrant_flows.tracking.connection import connect

    async with connect(server) as connection:
        await connection.client.read_flows(limit=1)


@contextmanager
def _explaining_http_errors(server: Server) -> Iterator[None]:
    """Turn a failed request within the block into an error that names the server and the mend."""
    import httpx

    from calibrant_flows.tracking import http_errors

    try:
        yield
    except Exception as raised:
        error = next((cause for cause in _causes(raised) if isinstance(cause, httpx.HTTPError)), None)
        if error is None:
            raise
        problem = f"the Prefect server at {server.api_url} {http_errors.describe(error)}."
        if http_errors.is_wrong_password(error):
            raise InputError(f"{problem} Correct PREFECT_API_AUTH_STRING or PREFECT_API_KEY.") from None
        mend = "Start `calibrant ui` again" if server.is_ours else "Try later, or correct or unset PREFECT_API_URL"
        raise CampaignError(f"{problem} {mend}.") from None


def _causes(error: BaseException) -> Iterator[BaseException]:
    """Yield an error, and all those that it holds or was raised from."""
    yield error
    inner = error.exceptions if isinstance(error, BaseExceptionGroup) else [error.__cause__]
    for cause in filter(None, inner):
        yield from _causes(cause)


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


def _start_ui(stack: ExitStack, environment: Mapping[str, str]) -> Server:
    """Start `calibrant ui` as a child process, and return its server once it is up. Closing `stack` ends it."""
    child = subprocess.Popen([sys.executable, "-P", "-m", "calibrant_flows", "ui"], env=environment)
    stack.callback(child.wait)
    stack.callback(child.terminate)

    while (server := own_server()) is None:
        if child.poll() is not None:
            raise CampaignError("the UI did not start; its own message is above.")
        time.sleep(0.2)
    return server
