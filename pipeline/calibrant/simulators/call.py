"""The one way in which every kind of simulator is called, inside its own process."""

import inspect
from pathlib import Path
from typing import NamedTuple, Protocol

from calibrant.arrays import Array
from calibrant.simulators.simulator import Inputs, Simulator
from calibrant.store.layout import Layout


class RunPaths(NamedTuple):
    """The places in the store where a run of a program leaves its folder, and the archive of its result files."""

    folder: Path
    archive: Path

    @classmethod
    def of(cls, layout: Layout, key: str) -> "RunPaths":
        """Return the paths of the run that has this key in the store's ledger of runs."""
        return cls(layout.run_folders / key, layout.result_archives / f"{key}.zip")


class Call(Protocol):
    """A simulator that is loaded and ready to run: a `PythonCall` or a `ProgramCall`."""

    @property
    def simulator(self) -> Simulator: ...

    @property
    def signature(self) -> inspect.Signature | None:
        """The arguments of the Python function, or None where they are not known."""
        ...

    @property
    def takes_coordinate(self) -> bool:
        """Whether the simulator is told at which values of the coordinate its curves are wanted."""
        ...

    def __call__(self, inputs: Inputs, wanted: Array | None, paths: RunPaths | None = None) -> dict[str, Array]:
        """Make one run and return its checked outputs, or raise `RunFailure`.

        `wanted` holds the values of the coordinate that the curves must reach, shape (points,). A run that will be
        stored has `paths`.
        """
        ...
