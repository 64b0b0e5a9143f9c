"""One durable run, as a worker does it: look for its result, claim it, run it, save it."""

import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from calibrant.arrays import Array
from calibrant.simulators import jobs
from calibrant.simulators.call import Slot
from calibrant.simulators.ending import wait_for_own_end
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.simulators.simulator import Simulator
from calibrant.store.heartbeat import Heartbeat, living
from calibrant.store.inbox import Inbox
from calibrant.store.layout import Layout
from calibrant.store.ledger import Outcome


@dataclass(frozen=True)
class Request:
    key: str
    inputs: Mapping[str, float | str]
    coordinates: Array | None


@dataclass(frozen=True)
class Bench:
    """What all of a campaign's runs share."""

    simulator: Simulator
    inbox: Inbox
    layout: Layout


def perform(bench: Bench, request: Request) -> bytes:
    """The run's packed outcome. It is in the inbox by now, if this node can write there."""
    claim = bench.layout.claims / request.key
    while True:
        # A worker of an earlier driver may be in the middle of this very run. It saves before it lets go.
        taken = living(claim)
        if saved := bench.inbox.get(request.key):
            return saved
        if not taken:
            break
        time.sleep(0.2)
    process_for(bench.simulator).start()
    with Heartbeat(claim, delay=0.1):  # No other driver can start as soon as that.
        packed = bench.inbox.pack(request.key, vars(simulate(bench.simulator, request, bench.layout)))
        with suppress(OSError):  # The result still reaches the driver, which stops if it cannot save either.
            bench.inbox.put(request.key, packed)
    return packed


def simulate(simulator: Simulator, request: Request, layout: Layout) -> Outcome:
    process, slot = process_for(simulator), Slot.of(layout, request.key)
    tries = 0
    while True:
        process.start()
        tries, began = tries + 1, time.perf_counter()
        (result,) = process.each(jobs.run, [(request.inputs, request.coordinates, slot)])
        duration = time.perf_counter() - began
        if not isinstance(result, RunFailure):
            return Outcome(result, "", duration, tries, simulator.digest)
        wait_for_own_end()
        if tries > simulator.retries:
            reason = str(result).encode(errors="replace").decode()
            return Outcome({}, reason, duration, tries, simulator.digest)


def import_here(simulator: Simulator, _: None) -> str:
    """Show that a worker can import the simulator, and return its node's name."""
    if simulator.exists:
        process_for(simulator).start()
    return socket.gethostname()
