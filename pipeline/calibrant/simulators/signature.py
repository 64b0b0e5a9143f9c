"""Checking, before any run, that the function takes what the campaign gives."""

from collections.abc import Sequence

from calibrant.errors import InputError
from calibrant.simulators import jobs
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import SimulatorProcess
from calibrant.simulators.simulator import Simulator


def examine(simulator: Simulator, names: Sequence[str], columns: frozenset[str] = frozenset()) -> bool:
    """Import the simulator, check that it takes `names`, and say whether it takes the coordinate."""
    process = SimulatorProcess(simulator)
    try:
        (answer,) = process.each(jobs.bind, [(list(names), columns)])
    finally:
        process.close()
    if isinstance(answer, RunFailure):
        raise InputError(f"{simulator.folder / getattr(simulator, 'file', '')}: {simulator.function}() {answer}")
    return bool(answer)
