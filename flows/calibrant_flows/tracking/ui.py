"""`calibrant ui`: a Prefect server on loopback behind a password, fed from the stores of the user's campaigns."""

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
from calibrant_flows.tracking.launch import registered
from calibrant_flows.tracking.places import RunningUi, database_name, prefect_environment

_USUAL_PORT = 4200


def run_ui(port: int | None) -> None:
    """Serve until interrupted. If the UI is running already, just say how to reach it."""
    if running := RunningUi.here():
        print(f"The UI is already running, as {running.process}.", file=sys.stderr)
        _introduce(running)
        return
    listener = _listen(port)
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    ui = RunningUi(url, f"calibrant:{secrets.token_hex(12)}", database_name(), Process.of(os.getpid()))
    os.environ.update(
        prefect_environment(),
        PREFECT_API_URL=ui.api,
        PREFECT_API_AUTH_STRING=ui.credentials,
        PREFECT_SERVER_API_AUTH_STRING=ui.credentials,
        PREFECT_SERVER_UI_API_URL="/api",  # Relative, so that a tunnel may end at any port.
        PREFECT_SERVER_UI_ENABLED="true",
        PREFECT_SERVER_CORS_ALLOWED_ORIGINS=url,
    )
    warnings.filterwarnings("ignore", module="pydantic")  # About Prefect's own models, which no user can mend.
    import uvicorn
    from prefect.server.api.server import create_app

    from calibrant_flows.tracking.connection import migrating

    config = uvicorn.Config(create_app(), log_level="error", timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    with ExitStack() as starting:
        starting.enter_context(migrating())

        def feed() -> None:
            while not server.started:
                time.sleep(0.05)
            starting.close()
            ui.announce()
            _introduce(ui)
            asyncio.run(_mirror_all(ui))

        threading.Thread(target=feed, name="mirror", daemon=True).start()
        try:
            server.run(sockets=[listener])
        finally:
            ui.withdraw()


async def _mirror_all(ui: RunningUi) -> None:
    from calibrant_flows.tracking.connection import Server
    from calibrant_flows.tracking.mirror import mirror

    complaints: dict[Layout, str] = {}
    async with Server.of(ui).connected() as (client, database):
        while True:
            for layout in registered():
                try:
                    await mirror(client, database, layout)
                except Exception as error:  # One unreadable store must not hide the others.
                    if complaints.get(layout) != repr(error):
                        print(f"Cannot show {layout.root} just now: {error!r}", file=sys.stderr)
                    complaints[layout] = repr(error)
            await asyncio.sleep(1)


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port or _USUAL_PORT))
    except OSError as error:
        if port:
            raise InputError(f"cannot listen on port {port}: {error.strerror}. Choose another --port.") from None
        return socket.create_server(("127.0.0.1", 0))


def _introduce(ui: RunningUi) -> None:
    port = ui.url.rpartition(":")[2]
    print(
        f"Address:  {ui.url}\n"
        f"Password: {ui.credentials}\n"
        f"From your own computer: ssh -N -L {port}:127.0.0.1:{port} {getpass.getuser()}@{socket.gethostname()}",
        flush=True,
    )
