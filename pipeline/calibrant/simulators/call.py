"""Importing and calling the user's function. Only ever done in a process of its own."""

import importlib.util
import inspect
import os
import signal
import sys
import traceback
from collections.abc import Callable, Mapping
from importlib.machinery import SourceFileLoader
from typing import Any

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.outputs import RunFailure, checked
from calibrant.simulators.python import PythonSimulator


class Call:
    """The user's function, under its timeout and with its outputs checked."""

    def __init__(self, simulator: PythonSimulator) -> None:
        self.simulator = simulator
        self._function = _import(simulator)
        try:
            self.signature: inspect.Signature | None = inspect.signature(self._function)
        except (TypeError, ValueError):  # Compiled functions may not tell.
            self.signature = None
        self.takes_coordinate = bool(self.signature and simulator.coordinate in self.signature.parameters)

    def __call__(self, inputs: Mapping[str, Any], wanted: Array | None, extras: bool = False) -> dict[str, Array]:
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
        return checked(returned, simulator.outputs, simulator.coordinate, wanted, extras)


def explain(error: BaseException) -> str:
    """The error in one line, then the last of its traceback outside this package."""
    frames = traceback.extract_tb(error.__traceback__)
    outside = [f for f in frames if f.filename != __file__ and not f.filename.startswith("<frozen")]
    headline = f"{type(error).__name__}: {error}".strip().removesuffix(":")
    return "\n".join([headline[:2000], "".join(traceback.format_list(outside[-4:]))]).rstrip()


def _import(simulator: PythonSimulator) -> Callable[..., Any]:
    path = simulator.folder / simulator.file
    os.chdir(simulator.folder)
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
        raise RunFailure(f"importing it raised {explain(error)}") from None
    function = getattr(module, simulator.function, None)
    if not callable(function):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", 0) == spec.name]
        raise RunFailure(f"it has no function '{simulator.function}'. {suggest(simulator.function, own)}")
    return function  # type: ignore[no-any-return]
