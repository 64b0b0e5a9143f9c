"""Importing and calling the user's function. Only ever done in a process of its own."""

import importlib.util
import inspect
import os
import signal
import sys
import traceback
from collections.abc import Callable, Mapping
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.outputs import RunFailure, checked
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.simulator import Inputs, Simulator
from calibrant.store.layout import Layout


class Slot(NamedTuple):
    """Where a stored run of a program leaves its folder, and the archive of its results."""

    folder: Path
    archive: Path

    @classmethod
    def of(cls, layout: Layout, key: str) -> "Slot":
        return cls(layout.run_folders / key, layout.results / f"{key}.zip")


class Call(Protocol):
    @property
    def simulator(self) -> Simulator: ...

    @property
    def signature(self) -> inspect.Signature | None: ...

    @property
    def takes_coordinate(self) -> bool: ...

    def __call__(self, inputs: Inputs, wanted: Array | None, slot: Slot | None = None) -> dict[str, Array]:
        """The checked outputs of one run. One that will be stored has a `slot`. Raises `RunFailure`."""
        ...


class PythonCall:
    """The user's function, under its timeout."""

    def __init__(self, simulator: PythonSimulator) -> None:
        self.simulator = simulator
        self._function = import_function(simulator.folder, simulator.file, simulator.function)
        try:
            self.signature: inspect.Signature | None = inspect.signature(self._function)
        except (TypeError, ValueError):  # Compiled functions may not tell.
            self.signature = None
        self.takes_coordinate = bool(self.signature and simulator.coordinate in self.signature.parameters)

    def __call__(self, inputs: Mapping[str, Any], wanted: Array | None, slot: Slot | None = None) -> dict[str, Array]:
        simulator = self.simulator
        if self.takes_coordinate and wanted is not None:
            inputs = {**inputs, str(simulator.coordinate): wanted.copy()}
        if simulator.timeout:
            # Unhandled, the alarm ends this process even inside compiled code.
            signal.setitimer(signal.ITIMER_REAL, simulator.timeout)
        try:
            returned = self._function(**inputs)
        except BaseException as error:
            raise RunFailure(explain(error)) from None
        finally:
            if simulator.timeout:
                signal.setitimer(signal.ITIMER_REAL, 0)
        return checked(returned, simulator.outputs, simulator.coordinate, wanted, extras=slot is not None)


def explain(error: BaseException) -> str:
    """The error in one line, then the last of its traceback outside this package."""
    frames = traceback.extract_tb(error.__traceback__)
    outside = [f for f in frames if not f.filename.startswith((str(Path(__file__).parent), "<frozen"))]
    headline = f"{type(error).__name__}: {error}".strip().removesuffix(":")
    return "\n".join([headline[:2000], "".join(traceback.format_list(outside[-4:]))]).rstrip()


def import_function(folder: Path, file: str, function_name: str) -> Callable[..., Any]:
    path = folder / file
    os.chdir(folder)
    sys.path.insert(0, str(path.parent))
    name = path.stem if path.stem not in sys.modules else "_calibrant_simulator"
    loader = SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # From its source: cached bytecode survives an edit that keeps the size within the same second.
        exec(loader.source_to_code(path.read_bytes(), str(path)), module.__dict__)
    except BaseException as error:
        raise RunFailure(f"{path}: importing it raised {explain(error)}") from None
    function = getattr(module, function_name, None)
    if not callable(function):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", 0) == spec.name]
        raise RunFailure(f"{path}: it has no function '{function_name}'. {suggest(function_name, own)}")
    return function  # type: ignore[no-any-return]
