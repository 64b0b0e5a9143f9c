"""The driver's side of tracking: starting its follower, and waiting a bounded time for it."""

import logging
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from calibrant.hashing import digest
from calibrant.store.files import read_json, write_json
from calibrant.store.layout import Layout
from calibrant_flows.tracking.places import home

log = logging.getLogger(__name__)

_WAIT_SECONDS = 300
"""The follower gives up by itself on a server. This is for setting up a new database on a busy machine."""
_WAIT_SECONDS_IF_STOPPED = 4


def register(layout: Layout) -> None:
    """Let `calibrant ui` find the campaign."""
    with suppress(OSError):
        (home() / "campaigns").mkdir(exist_ok=True)
        write_json(home() / "campaigns" / f"{digest(str(layout.root))}.json", str(layout.root), durable=False)


def registered() -> list[Layout]:
    roots = (read_json(path) for path in sorted((home() / "campaigns").glob("*.json")))
    return [Layout(Path(root)) for root in roots if root]


@contextmanager
def following(layout: Layout, attempt: int, is_batch_job: bool) -> Iterator[None]:
    register(layout)
    path = layout.logs / "tracking.log"
    command = [sys.executable, "-P", "-m", "calibrant_flows.tracking.follower", str(layout.root), str(attempt)]
    with path.open("w") as output:
        follower = subprocess.Popen(
            [*command, *["--only-a-server"] * is_batch_job],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    patience = _WAIT_SECONDS
    try:
        yield
    except KeyboardInterrupt:
        patience = _WAIT_SECONDS_IF_STOPPED
        raise
    finally:
        try:
            with suppress(subprocess.TimeoutExpired):
                follower.wait(patience)
        finally:
            follower.kill()
        if follower.wait() and patience == _WAIT_SECONDS:
            log.warning("Prefect's record of this run is incomplete, which does not affect it. See %s.", path)
