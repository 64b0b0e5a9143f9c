"""The follower: a process that mirrors one driver's campaign into Prefect until that driver has ended.

The driver starts this module with the store's path, the number of its attempt, and the targets that it may mirror into:
"site", "ui" and "database", of which the first that there is counts. Its last line says why it failed, if it did.

It is a separate process so that a slow or dead Prefect server cannot stall the driver.
"""

import asyncio
import gc
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from calibrant.store.attempts import read_attempt
from calibrant.store.layout import Layout
from calibrant_flows.tracking.environment import drop_users_settings, keep_users_settings
from calibrant_flows.tracking.servers import Server, own_server, sites_server

# How long the follower may wait on others once the attempt has ended, since the driver is waiting for it in turn. What
# is then missing is sent by the next one. Our own API gets longer, as it is slow only while this machine is busy.
_SITE_TIMEOUT = 10
_OWN_API_TIMEOUT = 30
_POLL_SECONDS = 0.25
_SYNC_SECONDS = 1.0


class Follower:
    """Mirrors a store's attempts up to one, again and again, and exits once that one has ended and is sent."""

    def __init__(self, layout: Layout, attempt_number: int, server: Server | None) -> None:
        self._layout = layout
        self._attempt_number = attempt_number
        self._server = server
        self._name = f"the server at {server.api_url}" if server else "its database"
        self._timeout = _SITE_TIMEOUT if server and not server.is_ours else _OWN_API_TIMEOUT
        self._waited_at_end: float | None = None
        self._last_problem = ""

    async def run(self) -> NoReturn:
        """Follow the attempt. Without a server, our database is written directly."""
        # Prefect reads its settings when it is imported, so that must wait until the environment is set.
        from calibrant_flows.tracking import http_errors
        from calibrant_flows.tracking.connection import connect, connect_embedded
        from calibrant_flows.tracking.mirror import mirror

        async with connect(self._server) if self._server else connect_embedded() as connection:
            watcher = asyncio.create_task(self._exit_on_timeout())
            while True:
                if watcher.done():
                    watcher.result()  # It ends only by an error, which this raises.
                has_ended = self._has_ended()
                try:
                    if await mirror(connection, self._layout, up_to=self._attempt_number) and has_ended:
                        _exit_at_once(0)
                except Exception as error:
                    self._report(http_errors.describe(error))
                    pause = http_errors.pause_before_retry(error)
                    if pause is None and has_ended:
                        _exit_at_once(1)
                    await self._wait_to_retry(pause or _SYNC_SECONDS)
                else:
                    await asyncio.sleep(_POLL_SECONDS if has_ended else _SYNC_SECONDS)

    async def _exit_on_timeout(self) -> NoReturn:
        """Exit once the driver has been kept waiting for too long, even in the middle of a request."""
        while not self._has_ended() or self._seconds_left() > 0:
            await asyncio.sleep(_POLL_SECONDS)
        if not self._last_problem:
            self._report("is slow, or another process did not finish writing to it")
        _exit_at_once(1)

    async def _wait_to_retry(self, seconds: float) -> None:
        """Wait so long; but exit as soon as it is clear that the driver cannot wait until then."""
        until = time.monotonic() + seconds
        while (remaining := until - time.monotonic()) > 0:
            if self._has_ended() and remaining > self._seconds_left():
                _exit_at_once(1)
            await asyncio.sleep(min(remaining, _POLL_SECONDS))

    def _has_ended(self) -> bool:
        """Say whether the attempt has ended. The first time that it has, the timeout starts."""
        if self._waited_at_end is None:
            attempt = read_attempt(self._layout, self._attempt_number)
            if attempt is None or attempt.status != "running":
                self._waited_at_end = _seconds_waited()
        return self._waited_at_end is not None

    def _seconds_left(self) -> float:
        assert self._waited_at_end is not None
        return self._timeout - (_seconds_waited() - self._waited_at_end)

    def _report(self, problem: str) -> None:
        if problem != self._last_problem:
            print(f"{self._name} {problem}", flush=True)
        self._last_problem = problem


def main(store: str, attempt_number: str, *targets: str) -> None:
    """Mirror into the first of the targets that there is."""
    server = None
    if "site" in targets:
        keep_users_settings()
        server = sites_server()
        if server is None:
            _start_again_without_users_settings(
                [store, attempt_number, *(target for target in targets if target != "site")]
            )
    else:
        drop_users_settings()
        server = own_server()
        if server is None and "database" not in targets:
            return  # `calibrant ui` mirrors the campaign from its store.

    try:
        asyncio.run(Follower(Layout(Path(store)), int(attempt_number), server).run())
    except (ImportError, OSError, ValueError) as error:  # The user's proxy or certificates, say, do not suit a client.
        print(f"no client could be set up ({str(error).removesuffix('.')})", flush=True)
        _exit_at_once(1)


def _start_again_without_users_settings(arguments: Sequence[str]) -> NoReturn:
    """Replace this process by a new follower, since Prefect cannot be made to forget the settings that it has read."""
    if len(arguments) == 2:  # There is no other target.
        _exit_at_once(0)
    os.execv(sys.executable, [sys.executable, "-P", "-m", "calibrant_flows.tracking.follower", *arguments])


def _seconds_waited() -> float:
    """Return a clock that stands still while this process works, as it does to draw a chart."""
    return time.monotonic() - time.process_time()


def _exit_at_once(code: int) -> NoReturn:
    """Exit without the embedded server's slow shutdown. Everything is committed by now, and the driver is waiting."""
    os._exit(code)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # Prefect then loads a quarter sooner.
    main(*sys.argv[1:])
