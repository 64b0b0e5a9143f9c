"""`calibrant serve`: deployments whose Run buttons start and resume campaigns."""

import os
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from calibrant.errors import CampaignError
from calibrant.loading import load
from calibrant_cluster.profile import Profile
from calibrant_flows.tracking.places import RunningUi, prefect_environment


def run_deployments(paths: Sequence[Path], cluster: Path | None) -> None:
    """Serve until interrupted: on the site's Prefect server or the user's UI, which is started if need be."""
    campaigns = [load(path) for path in paths]
    profile = {"cluster": str(Profile.read(cluster).source.path)} if cluster else {}
    os.environ.update(prefect_environment())
    from prefect import serve
    from prefect.settings import PREFECT_API_AUTH_STRING, PREFECT_API_URL, temporary_settings
    from prefect.types.entrypoint import EntrypointType

    from calibrant_flows.tracking.connection import Server, find_server
    from calibrant_flows.tracking.served import resume, start

    with ExitStack() as stack:
        server = find_server() or Server.of(_start_ui(stack))
        stack.enter_context(
            temporary_settings({PREFECT_API_URL: server.api, PREFECT_API_AUTH_STRING: server.credentials})
        )
        presets = {_label(one.name): {"campaign": str(one.path)} for one in campaigns}
        presets["any-campaign"] = {}
        deployments: list[Any] = [
            flow.to_deployment(name, parameters={**preset, **extra}, entrypoint_type=EntrypointType.MODULE_PATH)
            for name, preset in presets.items()
            for flow, extra in ((start, profile), (resume, {}))
        ]
        print(f"Serving at {server.api.removesuffix('/api')}/deployments. Ctrl-C stops it.", file=sys.stderr)
        serve(*deployments, print_starting_message=False, query_seconds=2)


def _label(name: str) -> str:
    return "".join("-" if character in "/%&><" else character for character in name)


def _start_ui(stack: ExitStack) -> RunningUi:
    child = subprocess.Popen([sys.executable, "-P", "-m", "calibrant_flows", "ui"])
    stack.callback(child.wait)
    stack.callback(child.terminate)
    while (ui := RunningUi.here()) is None:
        if child.poll() is not None:
            raise CampaignError("the UI did not start; its own message is above.")
        time.sleep(0.2)
    return ui
