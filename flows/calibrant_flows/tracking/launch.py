"""The driver's side of tracking: listing its campaign for the UI, and running the process that mirrors it."""

import logging
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from calibrant.hashing import digest
from calibrant.store.files import read_json, write_json
from calibrant.store.layout import Layout
from calibrant_flows.tracking.paths import calibrant_home

log = logging.getLogger(__name__)

_WAIT_SECONDS = 300
"""How long a driver that has ended waits for its follower.

The follower gives up by itself on a server. This is for setting up a new database on a busy machine.
"""

_SILENT_SECONDS = 30
"""After this long it says what it is waiting for."""

_WAIT_SECONDS_IF_STOPPED = 4
"""The same for a driver that was told to stop, where a prompt end matters more than Prefect's record."""

_MOST_CHARACTERS = 300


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
    # A database on a compute node's disk is not the one that the UI shows.
    targets = ["site", "ui"] if is_batch_job else ["site", "ui", "database"]
    with log_path.open("w") as output:
        # In a session of its own, it outlasts a Ctrl-C and can report the driver's end.
        follower = subprocess.Popen(
            follower_command(layout, attempt, targets),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )

    was_stopped = False
    try:
        yield
    except KeyboardInterrupt:
        was_stopped = True
        raise
    finally:
        try:
            with suppress(subprocess.TimeoutExpired):
                follower.wait(_WAIT_SECONDS_IF_STOPPED if was_stopped else _SILENT_SECONDS)
            if follower.poll() is None and not was_stopped:
                log.warning("The campaign has ended, and Prefect is still taking its record. Ctrl-C loses nothing.")
                with suppress(subprocess.TimeoutExpired):
                    follower.wait(_WAIT_SECONDS)
        finally:
            follower.kill()

        exit_code = follower.wait()
        if exit_code != 0 and not was_stopped:
            _warn_of_incomplete_record(log_path)


def follower_command(layout: Layout, attempt: int, targets: Sequence[str]) -> list[str]:
    """Return the command that mirrors the attempts up to that one into the first of the `targets` that there is."""
    return [sys.executable, "-P", "-m", "calibrant_flows.tracking.follower", str(layout.root), str(attempt), *targets]


def _warn_of_incomplete_record(log_path: Path) -> None:
    """Warn that the follower has failed, with its last words."""
    lines = []
    with suppress(OSError):
        lines = log_path.read_text(errors="replace").strip().splitlines()
    log.warning(
        "Prefect's record of this run is incomplete, which does not affect it: %s. The next `calibrant run` or "
        "`calibrant ui` completes it. See %s.",
        lines[-1][:_MOST_CHARACTERS] if lines else "it did not end in time",
        log_path,
    )
