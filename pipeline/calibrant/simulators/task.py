"""A worker's side of one stored run: look for its result, claim it, run it, save it.

A *claim* is a file that a worker keeps fresh while it makes a run, so that no other worker makes the same run. The
*inbox* is the folder in the store where a worker saves a finished run for the driver.
"""

import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from calibrant.arrays import Array
from calibrant.simulators import jobs
from calibrant.simulators.blame import MOST_FREE_RETRIES, is_scheduler_fault
from calibrant.simulators.call import RunPaths
from calibrant.simulators.clock import awake_seconds
from calibrant.simulators.ending import pause_in_case_job_ends
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.simulators.seeds import SEED_NAME
from calibrant.simulators.simulator import Simulator
from calibrant.store.heartbeat import Heartbeat, live_beat
from calibrant.store.inbox import Inbox
from calibrant.store.layout import Layout
from calibrant.store.ledger import Outcome

# The seconds between looks at a run that another worker has claimed.
_CLAIM_POLL_SECONDS = 0.2
# A run that ends within this many seconds needs no claim: no other driver can start as soon as that.
_CLAIM_DELAY_SECONDS = 0.1


@dataclass(frozen=True)
class Request:
    """One run that the driver asks for."""

    key: str
    """The run's name in the store."""
    inputs: Mapping[str, float | str]
    coordinates: Array | None
    """The values of the coordinate that its curves must reach, shape (points,)."""
    seed: int | None = None
    """For a stochastic simulator."""


@dataclass(frozen=True)
class RunContext:
    """What all of a campaign's runs share: the simulator, and the places in the store."""

    simulator: Simulator
    inbox: Inbox
    layout: Layout


def perform(context: RunContext, request: Request) -> bytes:
    """Make a run unless it has been made already, and return its packed outcome.

    The outcome is saved in the inbox before this returns, if this node can write there.
    """
    claim = context.layout.claims / request.key
    while True:
        # A worker of an earlier driver may be in the middle of this very run. It saves before it lets go, so look at
        # the claim first and at the inbox second.
        claimant = live_beat(claim)
        saved = context.inbox.get(request.key)
        if saved:
            return saved
        if not claimant:
            break
        time.sleep(_CLAIM_POLL_SECONDS)

    process_for(context.simulator).start()
    with Heartbeat(claim, delay=_CLAIM_DELAY_SECONDS):
        outcome = simulate(context.simulator, request, context.layout)
        packed = context.inbox.pack(request.key, vars(outcome))
        with suppress(OSError):  # The result still reaches the driver, which stops if it cannot save either.
            context.inbox.put(request.key, packed)
    return packed


def simulate(simulator: Simulator, request: Request, layout: Layout) -> Outcome:
    """Run the simulator until it works or its retries are spent, and return the outcome of the last try.

    A try that the batch scheduler has spoilt does not count.
    """
    process = process_for(simulator)
    paths = RunPaths.of(layout, request.key)
    inputs = request.inputs if request.seed is None else {**request.inputs, SEED_NAME: request.seed}
    tries = 0
    free_retries = 0
    while True:
        process.start()  # Before the clock starts, so that importing the simulator is not timed.
        tries += 1
        began = awake_seconds()
        (result,) = process.map(jobs.run, [(inputs, request.coordinates, paths)])
        duration = awake_seconds() - began
        if not isinstance(result, RunFailure):
            return Outcome(result, "", duration, tries, simulator.digest, request.seed)

        pause_in_case_job_ends()
        if is_scheduler_fault(f"{result}\n{process.last_output()}") and free_retries < MOST_FREE_RETRIES:
            free_retries += 1
            tries -= 1
        elif tries > simulator.retries:
            reason = str(result).encode(errors="replace").decode()  # The store can hold only valid UTF-8.
            return Outcome({}, reason, duration, tries, simulator.digest, request.seed)


def import_here(simulator: Simulator, _: None) -> str:
    """Show that a worker can import the simulator, and return its node's name."""
    if simulator.exists:
        process_for(simulator).start()
    return socket.gethostname()
