"""The driver's side of tracking: listing its campaign for the UI, and running the process that mirrors it."""

import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from calibrant.hashing import digest
from calibrant.store.files import read_json, write_json
from calibrant.store.layout import Layout
from calibrant_flows.tracking.places import calibrant_home

log = logging.getLogger(__name__)

_WAIT_SECONDS = 300
"""How long a driver that has ended waits for its follower.

The follower gives up by itself on a server. This is for setting up a new database on a busy machine.
"""

_WAIT_SECONDS_IF_STOPPED = 4
"""The same for a driver that was told to stop, where a prompt end matters more than Prefect's record."""


def register_campaign(layout: Layout) -> None:
    """Add the campaign to the user's list, so that `calibrant ui` finds it. A failure to write is ignored."""
    with suppress(OSError):
        folder = calibrant_home() / "campaigns"
        folder.mkdir(exist_ok=True)
        store_path = str(layout.root)
        write_json(folder / f"{digest(store_path)}.json", store_path, durable=False)


def registered_campaigns() -> list[Layout]:
    """Return the stores on the user's list of campaigns. Some may no longer exist."""
    folder = calibrant_home() / "campaigns"
    store_paths = [read_json(entry) for entry in sorted(folder.glob("*.json"))]
    return [Layout(Path(store_path)) for store_path in store_paths if store_path]


@contextmanager
def running_follower(layout: Layout, attempt: int, is_batch_job: bool) -> Iterator[None]:
    """Register the campaign, and run a follower: the process that mirrors the attempt of that number into Prefect.

    On leaving the block, wait a bounded time for the follower to finish, and then kill it. Its failure is at most
    a warning.
    """
    register_campaign(layout)
    log_path = layout.logs / "tracking.log"
    follower = _start_follower(layout, attempt, is_batch_job, log_path)

    was_stopped = False
    try:
        yield
    except KeyboardInterrupt:
        was_stopped = True
        raise
    finally:
        try:
            with suppress(subprocess.TimeoutExpired):
                follower.wait(_WAIT_SECONDS_IF_STOPPED if was_stopped else _WAIT_SECONDS)
        finally:
            follower.kill()

        exit_code = follower.wait()
        if exit_code != 0 and not was_stopped:
            log.warning("Prefect's record of this run is incomplete, which does not affect it. See %s.", log_path)


def _start_follower(layout: Layout, attempt: int, is_batch_job: bool, log_path: Path) -> "subprocess.Popen[bytes]":
    """Start the follower in a session of its own, so that it outlasts a Ctrl-C and can report the driver's end."""
    command = [sys.executable, "-P", "-m", "calibrant_flows.tracking.follower", str(layout.root), str(attempt)]
    if is_batch_job:
        command.append("--only-a-server")  # A database on a compute node's disk is not the one that the UI shows.
    with log_path.open("w") as output:
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True)
