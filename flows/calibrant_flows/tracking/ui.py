"""`calibrant ui`: a Prefect server on loopback behind a password, fed from the stores of the user's campaigns.

The password is needed because other users share a login node's loopback.
"""

import asyncio
import getpass
import os
import secrets
import socket
import sys
import threading
import time
import warnings
from contextlib import ExitStack

from calibrant.errors import InputError
from calibrant.store.heartbeat import Process
from calibrant.store.layout import Layout
from calibrant_flows.tracking.launch import registered_campaigns
from calibrant_flows.tracking.places import RunningUi, database_name, prefect_environment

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

    os.environ.update(
        prefect_environment(),
        PREFECT_API_URL=ui.api_url,
        PREFECT_API_AUTH_STRING=ui.credentials,
        PREFECT_SERVER_API_AUTH_STRING=ui.credentials,
        PREFECT_SERVER_UI_API_URL="/api",  # Relative, so that a tunnel may end at any port.
        PREFECT_SERVER_UI_ENABLED="true",
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=url,
    )
    _serve(ui, listener)


def _serve(ui: RunningUi, listener: socket.socket) -> None:
    """Run Prefect's server on the socket until interrupted, beside a thread that mirrors the campaigns into it.

    Prefect is first imported here, and takes its settings from the environment.
    """
    warnings.filterwarnings("ignore", module="pydantic")  # About Prefect's own models, which no user can mend.
    import uvicorn
    from prefect.server.api.server import create_app

    from calibrant_flows.tracking.connection import migration_lock

    config = uvicorn.Config(create_app(), log_level="error", timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    with ExitStack() as held_while_starting:
        held_while_starting.enter_context(migration_lock())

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
    from calibrant_flows.tracking.connection import Server
    from calibrant_flows.tracking.mirror import mirror

    last_errors: dict[Layout, str] = {}
    async with Server.of(ui).connect() as (client, database):
        while True:
            for layout in registered_campaigns():
                try:
                    await mirror(client, database, layout)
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
