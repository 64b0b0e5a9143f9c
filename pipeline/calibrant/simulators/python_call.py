"""Importing and calling the user's Python function. This is only ever done in the simulator's own process."""

import importlib.util
import inspect
import os
import socket
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from calibrant.arrays import Array
from calibrant.errors import suggest
from calibrant.simulators.call import RunPaths
from calibrant.simulators.callables.label import CallableSimulator
from calibrant.simulators.opened import OpenedFiles, noting_opened
from calibrant.simulators.outputs import RunFailure, check_outputs
from calibrant.simulators.python import PythonSimulator
from calibrant.simulators.seeds import SEED_NAME, SEED_VARIABLE

# A failure's reason is stored with its run and shown to the user, so it is cut to a readable size.
_MAX_HEADLINE_CHARACTERS = 2000
_MAX_FRAMES = 4


class PythonCall:
    """Calls the user's function. If it has a timeout, `announce` is told of "calling" and "returned"."""

    def __init__(self, simulator: PythonSimulator, announce: Callable[[str], None]) -> None:
        self.simulator = simulator
        self._announce = announce
        self._is_callable = isinstance(simulator, CallableSimulator)
        self._opened = _watch_on(simulator)
        with self._noting_opened():
            if self._is_callable:
                self.function = _unpack_callable(simulator.folder, simulator.file)
            elif simulator.own_function:
                self.function = simulator.own_function
            else:
                self.function = import_function(simulator.folder, simulator.file, simulator.function)
        try:
            self.signature: inspect.Signature | None = inspect.signature(self.function)
        except (TypeError, ValueError):  # A compiled function may not tell its arguments.
            self.signature = None
        arguments = self.signature.parameters if self.signature else {}
        self._coordinate_arguments = [
            name for name in simulator.frame.names if name in arguments or simulator.own_function
        ]
        self.takes_coordinate = bool(self._coordinate_arguments)
        self._takes_seed = SEED_NAME in arguments

    def __call__(
        self, inputs: Mapping[str, Any], wanted: Array | None, paths: RunPaths | None = None
    ) -> dict[str, Array]:
        """Call the function with `inputs` as keywords, and return its checked outputs or raise `RunFailure`.

        `wanted` holds the values of the coordinate that the curves must reach, shape (points,). A run that will be
        stored has `paths`, and also keeps outputs that the campaign does not ask for.
        """
        simulator = self.simulator
        if simulator.integers:
            inputs = simulator.with_integers(inputs)
        if simulator.is_stochastic:
            os.environ[SEED_VARIABLE] = str(inputs[SEED_NAME])
            if not self._takes_seed:
                inputs = {name: value for name, value in inputs.items() if name != SEED_NAME}
        if self.takes_coordinate and wanted is not None:
            coordinates = simulator.frame.given(wanted)
            inputs = {**inputs, **{name: coordinates[name] for name in self._coordinate_arguments}}

        if simulator.timeout:
            self._announce("calling")
        try:
            with self._noting_opened():
                returned = self.function(**inputs)
        except RunFailure:
            raise
        except BaseException as error:
            raise RunFailure(describe_error(error)) from None
        finally:
            if simulator.timeout:
                self._announce("returned")
            if self._opened:
                self._opened.record()

        if self._is_callable and len(simulator.outputs) == 1:
            returned = _with_name(returned, *simulator.outputs)
        returned = simulator.frame.in_days(returned, was_given=self.takes_coordinate)
        returned = simulator.frame.at_places(returned, simulator.outputs, wanted, self.takes_coordinate)
        return check_outputs(returned, simulator.outputs, simulator.coordinate, wanted, keep_extras=paths is not None)

    def _noting_opened(self) -> AbstractContextManager[None]:
        return noting_opened(self._opened.paths) if self._opened else nullcontext()


def _watch_on(simulator: PythonSimulator) -> OpenedFiles | None:
    """Return what records the files that a simulator reads, unless a `version` vouches for it.

    A callable's modules have a fingerprint of their own, which comments do not change.
    """
    is_callable = isinstance(simulator, CallableSimulator)
    has_version = isinstance(simulator, CallableSimulator) and simulator.label.version is not None
    if simulator.opened_files is None or simulator.own_function or has_version:
        return None
    declared = [simulator.file, *simulator.code, *simulator.case_files]
    return OpenedFiles(simulator.folder, simulator.opened_files, declared, with_modules=not is_callable)


def describe_error(error: BaseException) -> str:
    """Return the error's type and message, followed by the last frames of its traceback outside this package."""
    hidden_places = (str(Path(__file__).parent), "<frozen")
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [frame for frame in frames if not frame.filename.startswith(hidden_places)]
    last_frames = "".join(traceback.format_list(user_frames[-_MAX_FRAMES:]))

    headline = f"{type(error).__name__}: {error}".strip().removesuffix(":")
    return f"{headline[:_MAX_HEADLINE_CHARACTERS]}\n{last_frames}".rstrip()


def import_function(folder: Path, file: str, function_name: str) -> Callable[..., Any]:
    """Import a function from a file in the campaign's folder, or raise `RunFailure`.

    The folder becomes the working directory of this process, and the modules beside the file become importable.
    """
    path = folder / file
    os.chdir(folder)
    sys.path.insert(0, str(path.parent))
    module_name = "_calibrant_simulator" if path.stem in sys.modules else path.stem
    module = _import_source(path, module_name)

    function: Callable[..., Any] | None = getattr(module, function_name, None)
    if not callable(function):
        defined = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == module_name]
        raise RunFailure(f"{path}: it has no function '{function_name}'. {suggest(function_name, defined)}")
    return function


def _unpack_callable(folder: Path, file: str) -> Callable[..., Any]:
    """Return the callable that `calibrate` has packed, or raise `RunFailure`. The folder becomes the working one."""
    from calibrant.simulators.callables.parcel import unpack

    try:
        os.chdir(folder)
        parcel = (folder / file).open("rb")
    except OSError as error:
        raise RunFailure(
            f"{socket.gethostname()} cannot read {error.filename}. Keep the store, and the working directory, at one "
            "path on every node."
        ) from None
    with parcel:
        try:
            return unpack(parcel)
        except BaseException as error:
            raise RunFailure(f"{folder / file}: loading it in a worker raised {describe_error(error)}") from None


def _with_name(returned: Any, name: str) -> Any:
    """Return the bare values of a campaign's only output as a mapping, and anything else as it is."""
    is_bare_series = hasattr(returned, "dtype") and hasattr(returned, "keys") and name not in returned
    is_bare = returned is not None and not hasattr(returned, "keys")
    return {name: returned} if is_bare or is_bare_series else returned


def _import_source(path: Path, module_name: str) -> ModuleType:
    """Import a file from its source, never from cached bytecode.

    The cache survives an edit that is made within the same second and keeps the file's size.
    """
    loader = SourceFileLoader(module_name, str(path))
    spec = importlib.util.spec_from_file_location(module_name, path, loader=loader)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    sys.modules[module_name] = module
    try:
        code = loader.source_to_code(path.read_bytes(), str(path))
        exec(code, module.__dict__)
    except BaseException as error:
        raise RunFailure(f"{path}: importing it raised {describe_error(error)}") from None
    return module
