"""Checking, before any run, that the simulator takes what the campaign gives."""

from collections.abc import Sequence

from calibrant import spelling
from calibrant.errors import InputError
from calibrant.simulators import jobs
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import SimulatorProcess
from calibrant.simulators.simulator import Simulator


def check_signature(simulator: Simulator, names: Sequence[str], columns: frozenset[str] = frozenset()) -> bool:
    """Import the simulator in a process of its own, check its arguments, and return whether it takes the coordinate.

    `names` are the campaign's parameters and controls, and `columns` are those of the observations. Raises `InputError`
    if the function refuses one of the names, needs another, or would keep its default for one of the columns.
    """
    process = SimulatorProcess(simulator)
    try:
        (answer,) = process.map(jobs.check_arguments, [(list(names), columns)])
    finally:
        process.close()

    if isinstance(answer, RunFailure):
        place = spelling.file(simulator.folder / getattr(simulator, "file", ""))
        raise InputError(f"{place}: {simulator.function}() {answer}")
    return bool(answer)
