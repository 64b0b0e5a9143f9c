"""The process that mirrors one driver's campaign into Prefect until that driver has ended."""

import asyncio
import gc
import os
import sys
import time
from contextlib import AsyncExitStack
from pathlib import Path

from calibrant.store.attempts import read_attempt
from calibrant.store.layout import Layout
from calibrant_flows.tracking.places import prefect_environment

_PATIENCE_SECONDS = 30


async def follow(layout: Layout, number: int, only_a_server: bool) -> int:
    from prefect.exceptions import PrefectHTTPStatusError

    from calibrant_flows.tracking.connection import embedded, find_server
    from calibrant_flows.tracking.mirror import mirror

    server = find_server()
    if server is None and only_a_server:
        return 0  # `calibrant ui` mirrors the campaign from its store.
    async with AsyncExitStack() as stack:
        client, name = await stack.enter_async_context(server.connected() if server else embedded())
        complaint, last_running = "", time.monotonic()
        while True:
            attempt = read_attempt(layout, number)
            ended = attempt is None or attempt.status != "running"
            last_running = last_running if ended else time.monotonic()
            try:
                if await mirror(client, name, layout, up_to=number) and ended:
                    _leave(0)
            except Exception as error:
                if repr(error) != complaint:
                    print(f"Prefect at {client.api_url} failed: {error!r}", flush=True)
                complaint = repr(error)
                is_busy = isinstance(error, PrefectHTTPStatusError) and error.response.status_code == 503
                if ended and not is_busy:
                    _leave(1)
            if ended and time.monotonic() - last_running > _PATIENCE_SECONDS:
                print("The server stayed busy, or another process did not finish mirroring this campaign.", flush=True)
                _leave(1)
            await asyncio.sleep(0.25 if ended else 1)


def _leave(code: int) -> None:
    """Everything is committed by now, and the driver is waiting: skip the embedded server's slow farewell."""
    os._exit(code)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # Prefect then loads a quarter sooner.
    os.environ.update(prefect_environment())
    sys.exit(asyncio.run(follow(Layout(Path(sys.argv[1])), int(sys.argv[2]), "--only-a-server" in sys.argv)))
