"""`calibrant ui`: a Prefect server on loopback behind a password, fed from the stores of the user's campaigns.

The password is needed because other users share a login node's loopback.
"""

import asyncio
import getpass
import os
import secrets
import socket
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path

from calibrant.errors import InputError
from calibrant.store.attempts import last_attempt
from calibrant.store.heartbeat import Process
from calibrant.store.layout import Layout
from calibrant_flows.tracking.cursors import is_behind_elsewhere
from calibrant_flows.tracking.environment import drop_users_settings
from calibrant_flows.tracking.launch import follower_command, registered_campaigns
from calibrant_flows.tracking.paths import database_name
from calibrant_flows.tracking.servers import RunningUi

_DEFAULT_PORT = 4200
"""The port that Prefect's own server takes by default."""


def run_ui(port: int | None) -> None:
    """Serve the UI until interrupted. If it is running already, just say how to reach it."""
    running = RunningUi.here()
    if running:
        print(f"The UI is already running, as {running.process}.", file=sys.stderr)
        _print_how_to_connect(running)
        return

    listener = _listen(port)
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    credentials = f"calibrant:{secrets.token_hex(12)}"
    ui = RunningUi(url, credentials, database_name(), Process.of(os.getpid()))

    users_environment = dict(os.environ)
    catching_up = threading.Thread(
        target=_complete_sites_records, args=(ui, users_environment, Path.cwd()), daemon=True
    )
    drop_users_settings()
    catching_up.start()
    os.environ.update(
        PREFECT_API_URL=ui.api_url,
        PREFECT_API_AUTH_STRING=ui.credentials,
        PREFECT_SERVER_API_AUTH_STRING=ui.credentials,
        PREFECT_SERVER_UI_API_URL="/api",  # Relative, so that a tunnel may end at any port.
        PREFECT_SERVER_UI_ENABLED="true",
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=url,
    )
    _serve(ui, listener)


def _complete_sites_records(ui: RunningUi, environment: Mapping[str, str], folder: Path) -> None:
    """Send the site's server what it missed while it was unwell, under the user's own settings and working folder."""
    for layout in registered_campaigns():
        attempt = last_attempt(layout)
        if attempt and attempt.status != "running" and is_behind_elsewhere(layout, ui.database):
            command = follower_command(layout, attempt.number, ["site"])
            subprocess.run(command, env=environment, cwd=folder, capture_output=True, check=False)


def _serve(ui: RunningUi, listener: socket.socket) -> None:
    """Run Prefect's server on the socket until interrupted, beside a thread that mirrors the campaigns into it.

    Prefect is first imported here, and takes its settings from the environment.
    """
    warnings.filterwarnings("ignore", module="pydantic")  # About Prefect's own models, which no user can mend.
    import uvicorn
    from prefect.server.api.server import create_app

    from calibrant_flows.tracking.connection import starting_our_api

    config = uvicorn.Config(create_app(), log_level="error", timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    with ExitStack() as held_while_starting:
        held_while_starting.enter_context(starting_our_api())

        def mirror_once_started() -> None:
            while not server.started:
                time.sleep(0.05)
            held_while_starting.close()
            ui.write_record()
            _print_how_to_connect(ui)
            asyncio.run(_mirror_all_campaigns(ui))

        threading.Thread(target=mirror_once_started, name="mirror", daemon=True).start()
        try:
            server.run(sockets=[listener])
        finally:
            ui.delete_record()


async def _mirror_all_campaigns(ui: RunningUi) -> None:
    """Mirror each of the user's campaigns into the UI once a second, for ever. An error that repeats is shown once."""
    from calibrant_flows.tracking.connection import connect
    from calibrant_flows.tracking.mirror import mirror

    last_errors: dict[Layout, str] = {}
    async with connect(ui.server) as connection:
        while True:
            for layout in registered_campaigns():
                try:
                    await mirror(connection, layout)
                except Exception as error:  # One unreadable store must not hide the others.
                    if last_errors.get(layout) != repr(error):
                        print(f"Cannot show {layout.root} just now: {error!r}", file=sys.stderr)
                    last_errors[layout] = repr(error)
            await asyncio.sleep(1)


def _listen(port: int | None) -> socket.socket:
    """Return a socket that listens on loopback: at `port` if one is given, or else at the default or any free one."""
    try:
        return socket.create_server(("127.0.0.1", port or _DEFAULT_PORT))
    except OSError as error:
        if port:
            raise InputError(f"cannot listen on port {port}: {error.strerror}. Choose another --port.") from None
        return socket.create_server(("127.0.0.1", 0))


def _print_how_to_connect(ui: RunningUi) -> None:
    """Print the UI's address, its password, and the SSH tunnel that reaches it from another computer."""
    port = ui.url.rpartition(":")[2]
    print(
        f"Address:  {ui.url}\n"
        f"Password: {ui.credentials}\n"
        f"From your own computer: ssh -N -L {port}:127.0.0.1:{port} {getpass.getuser()}@{socket.gethostname()}",
        flush=True,
    )
