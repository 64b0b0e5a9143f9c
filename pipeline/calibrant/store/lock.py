"""One driver at a time, under a lock that a dead driver does not keep."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from calibrant.errors import InputError
from calibrant.store.heartbeat import Heartbeat, Sighting, living
from calibrant.store.layout import Layout


@contextmanager
def locked(layout: Layout) -> Iterator[None]:
    """The kernel's lock decides. The heartbeat covers file systems whose locks stop at the node's edge."""
    layout.create()
    path = layout.work / "driver.json"
    with (layout.work / "lock").open("a") as file:
        taken = _take(file)
        other = living(path) if taken else Sighting.at(path)
        if other or not taken:
            raise InputError(
                f"{layout.root} is in use by {other.process if other else 'another process'}. Wait for it, "
                "watch it with `calibrant status`, or stop it with `calibrant cancel`."
            )
        layout.cancel_request.unlink(missing_ok=True)
        with Heartbeat(path):
            yield


def driver(layout: Layout) -> Sighting | None:
    """The live process that holds the lock."""
    seen = Sighting.at(layout.work / "driver.json")
    return seen if seen and seen.seems_alive() else None


def _take(file: IO[str]) -> bool:
    for _ in range(10):  # A killed driver takes a moment to let go.
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.1)
            continue
        except OSError:
            pass  # Lustre without its flock option has no locks at all.
        return True
    return False
