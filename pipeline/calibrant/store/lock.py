"""The lock that lets one driver at a time write a store, and that a dead driver does not keep.

The driver is the process that runs a campaign.
"""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from calibrant.errors import InputError
from calibrant.store.heartbeat import Beat, Heartbeat, live_beat
from calibrant.store.layout import Layout

# A killed driver takes a moment to let go. Waiting longer would only delay the message about a live one.
_LOCK_TRIES = 10
_SECONDS_BETWEEN_TRIES = 0.1


@contextmanager
def locked(layout: Layout) -> Iterator[None]:
    """Hold the store's lock while the block runs, or raise `InputError` if another driver is at work.

    The kernel's file lock decides. The driver also keeps a heartbeat file, which covers file systems whose locks stop
    at the node's edge. A request to cancel that was meant for an earlier driver is dropped.
    """
    layout.create()
    with layout.lock.open("a") as lock_file:
        if not _take_file_lock(lock_file):
            raise _in_use(layout, Beat.at(layout.driver_heartbeat))
        other_driver = live_beat(layout.driver_heartbeat)
        if other_driver:
            raise _in_use(layout, other_driver)

        layout.cancel_request.unlink(missing_ok=True)
        with Heartbeat(layout.driver_heartbeat):
            yield


def live_driver(layout: Layout) -> Beat | None:
    """Return the last heartbeat of the driver that holds the lock, or None if no driver seems to be alive."""
    beat = Beat.at(layout.driver_heartbeat)
    if beat and beat.seems_alive():
        return beat
    return None


def _take_file_lock(file: IO[str]) -> bool:
    """Lock an open file until it is closed. Return False if another process keeps it locked, and True otherwise."""
    for _ in range(_LOCK_TRIES):
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except BlockingIOError:
            time.sleep(_SECONDS_BETWEEN_TRIES)
        except OSError:
            return True  # Lustre without its flock option has no locks at all.
    return False


def _in_use(layout: Layout, other_driver: Beat | None) -> InputError:
    """Return the error that says that the store is in use, and by whom if that is known."""
    holder = other_driver.process if other_driver else "another process"
    return InputError(
        f"{layout.root} is in use by {holder}. Wait for it, "
        "watch it with `calibrant status`, or stop it with `calibrant cancel`."
    )
