"""The follower: a process that mirrors one driver's campaign into Prefect until that driver has ended.

The driver starts this module with the store's path, the number of its attempt, and perhaps `--only-a-server`.

An *attempt* is the store's record of one driver's turn at a campaign. The follower is a process apart so that a slow or
dead Prefect server cannot stall the driver.
"""

import asyncio
import gc
import os
import sys
import time
from http import HTTPStatus
from pathlib import Path
from typing import NoReturn

from calibrant.store.attempts import read_attempt
from calibrant.store.layout import Layout
from calibrant_flows.tracking.places import prefect_environment

_GIVE_UP_SECONDS = 30
"""How long to keep trying after the attempt has ended. Longer completes more records, but the driver is waiting."""


async def follow(layout: Layout, attempt_number: int, only_a_server: bool) -> None:
    """Mirror the store's attempts up to that number, again and again, and exit once that attempt has ended.

    The exit code is 1 if Prefect's record is left incomplete. Where no server is found, the user's database is
    written directly; but with `only_a_server`, this returns at once.
    """
    # Prefect reads its settings when it is imported, so that must wait until the environment is set.
    from calibrant_flows.tracking.connection import connect_embedded, find_server
    from calibrant_flows.tracking.mirror import mirror

    server = find_server()
    if server is None and only_a_server:
        return  # `calibrant ui` mirrors the campaign from its store.

    connection = server.connect() if server else connect_embedded()
    async with connection as (client, database):
        last_error = ""
        seen_running_at = time.monotonic()
        while True:
            attempt = read_attempt(layout, attempt_number)
            has_ended = attempt is None or attempt.status != "running"
            if not has_ended:
                seen_running_at = time.monotonic()

            try:
                is_up_to_date = await mirror(client, database, layout, up_to=attempt_number)
                if is_up_to_date and has_ended:
                    _exit_at_once(0)
            except Exception as error:
                if repr(error) != last_error:
                    print(f"Prefect at {client.api_url} failed: {error!r}", flush=True)
                last_error = repr(error)
                if has_ended and not _means_busy(error):
                    _exit_at_once(1)

            if has_ended and time.monotonic() - seen_running_at > _GIVE_UP_SECONDS:
                print("The server stayed busy, or another process did not finish mirroring this campaign.", flush=True)
                _exit_at_once(1)
            await asyncio.sleep(0.25 if has_ended else 1)


def _means_busy(error: Exception) -> bool:
    """Return whether the error is a server's answer that it is busy, so that asking again may help."""
    from prefect.exceptions import PrefectHTTPStatusError

    return isinstance(error, PrefectHTTPStatusError) and error.response.status_code == HTTPStatus.SERVICE_UNAVAILABLE


def _exit_at_once(code: int) -> NoReturn:
    """Exit without the embedded server's slow shutdown. Everything is committed by now, and the driver is waiting."""
    os._exit(code)


if __name__ == "__main__":
    gc.set_threshold(50_000)  # Prefect then loads a quarter sooner.
    os.environ.update(prefect_environment())
    store = Layout(Path(sys.argv[1]))
    asyncio.run(follow(store, attempt_number=int(sys.argv[2]), only_a_server="--only-a-server" in sys.argv))
