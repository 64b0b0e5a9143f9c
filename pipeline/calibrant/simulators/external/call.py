"""One run of a program: fill a folder, run the command in it, read the results. Done in a simulator's process."""

import os
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.simulators.call import RunPaths
from calibrant.simulators.external import archive, dakota
from calibrant.simulators.external.command import last_complaint, last_output, run_command
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.results import Expected, read_results
from calibrant.simulators.external.run_folder import RunFolders, files_to_place, fill_folder
from calibrant.simulators.opened import noting_opened
from calibrant.simulators.outputs import RunFailure, check_outputs
from calibrant.simulators.python_call import import_function
from calibrant.simulators.seeds import SEED_NAME, SEED_VARIABLE
from calibrant.simulators.simulator import Inputs


class ProgramCall:
    """Makes the runs of a program.

    In its methods, `wanted` holds the values of the coordinate that the curves must reach, shape (points,). `paths`
    are the places in the store for a run's folder and for the archive of its result files.
    """

    signature = None

    def __init__(self, simulator: Program) -> None:
        self.simulator = simulator
        self.takes_coordinate = simulator.takes_coordinate
        self._folders = RunFolders(simulator)
        self._reader_functions: dict[str, Callable[[Path], Any]] = {}
        for reader in simulator.readers:
            if reader.python:
                file, function_name = reader.python.rsplit(":", 1)
                self._reader_functions[reader.python] = import_function(simulator.folder, file, function_name)

    def __call__(self, inputs: Inputs, wanted: Array | None, paths: RunPaths | None = None) -> dict[str, Array]:
        """Make one run and return its checked outputs, or raise `RunFailure`.

        A run with `paths` leaves its result files in the store, and its folder too if it fails.
        """
        if paths and not os.access(paths.folder.parent, os.W_OK):
            paths = None  # This node cannot write to the store.

        if paths and paths.archive.exists():
            # It has run before, and its worker died before it could say so.
            with suppress(RunFailure):
                values = self.read_again(paths, same_version_only=True)
                if values is not None:
                    return values
            paths.archive.unlink()

        with self._folders.new(paths) as folder:
            try:
                untouched = self._run(folder, inputs, wanted)
                if paths and self.simulator.keep != "failed":
                    self.keep_results(paths, folder, inputs, wanted)
                opened: set[str] = set()
                with noting_opened(opened) if self._reader_functions else nullcontext():
                    values = self.read(folder, inputs, wanted)
                if stale := _stale_result(folder, untouched, opened):
                    if paths:
                        paths.archive.unlink(missing_ok=True)
                    raise RunFailure(f"{stale}: the run did not write this file, which came with `files`")
                return values
            except (RunFailure, InputError) as failure:
                reason = _with_relative_paths(failure, folder)
                complaint = last_complaint(folder)
                if complaint not in reason:  # Many solvers give up, and yet exit with 0.
                    headline, _, rest = reason.partition("\n")
                    reason = f"{headline.rstrip('.')}. It last said: {complaint}\n{rest}".strip()
                raise RunFailure(f"{reason}\n{last_output(folder)}".strip()) from None

    def read_again(self, paths: RunPaths, same_version_only: bool = False) -> dict[str, Array] | None:
        """Return the checked outputs in the kept result files of an earlier run, or raise `RunFailure`.

        Return None if the run's archive is absent or damaged; or, with `same_version_only`, if another version of the
        simulator made it.
        """
        with self._folders.new(None) as unpacked:
            record = archive.unpack(paths.archive, unpacked)
            if record is None:
                return None
            if same_version_only and record["by"] != digest(self.simulator.identity):
                return None

            folder = paths.folder if paths.folder.is_dir() else unpacked  # A kept folder has the large files too.
            wanted = np.array(record["wanted"]) if record["wanted"] else None
            program = self.simulator
            if program.frame.places and not program.takes_coordinate:  # The places may be others by now.
                wanted = np.array(program.measured_coordinates(record["inputs"]))
            try:
                return self.read(folder, record["inputs"], wanted)
            except (RunFailure, InputError) as failure:
                raise RunFailure(_with_relative_paths(failure, folder)) from None

    def _run(self, folder: Path, inputs: Inputs, wanted: Array | None) -> set[Path]:
        """Fill the folder and run the command in it. Return those of the user's files that it has left as they were."""
        program = self.simulator
        values = program.template_values(inputs, wanted)
        words, variables, texts = program.deck.write(values)
        if program.is_stochastic:
            variables[SEED_VARIABLE] = str(values[SEED_NAME])
        if program.dakota:
            field_length = len(self._field_coordinates(inputs))
            texts[dakota.PARAMETERS_FILE] = program.dakota.format_parameters(values, field_length)
            search_path = os.pathsep.join([".", str(program.folder), os.environ.get("PATH", os.defpath)])
            variables |= {**dakota.ENVIRONMENT, "PATH": search_path}

        fill_folder(folder, program, inputs, texts)
        times = {
            folder / name: _time_of(folder / name) for name in files_to_place(program, inputs) if name not in texts
        }
        run_command(words, variables, folder, program.timeout)
        return {path for path, time in times.items() if _time_of(path) == time}

    def keep_results(self, paths: RunPaths, folder: Path, inputs: Inputs, wanted: Array | None) -> None:
        """Keep the run's result files, with what `read_again` needs to know. The run counts even if this fails."""
        program = self.simulator
        record = {
            "by": digest(program.identity),
            "inputs": inputs,
            "wanted": None if wanted is None else wanted.tolist(),
        }
        readers = program.readers_for(folder)
        result_files = [dakota.RESULTS_FILE] if program.dakota else [reader.file for reader in readers]
        input_files = {*program.deck.templates, *files_to_place(program, inputs)}
        if program.dakota:
            input_files.add(dakota.PARAMETERS_FILE)
        with suppress(OSError):
            archive.pack(paths.archive, folder, result_files, input_files, record)

    def read(self, folder: Path, inputs: Inputs, wanted: Array | None) -> dict[str, Array]:
        """Return the checked outputs in the folder's result files."""
        program = self.simulator
        if program.dakota:
            field_coordinates = self._field_coordinates(inputs)
            values = program.dakota.read_results(folder / dakota.RESULTS_FILE, len(field_coordinates))
            if field_coordinates:
                values[str(program.coordinate)] = np.array(field_coordinates)
            return check_outputs(values, program.outputs, program.coordinate, wanted, keep_extras=False)

        # Curves that come without a coordinate lie at the values that the program was given, or else at the measured.
        measured = program.measured_coordinates(inputs)
        implied = wanted if program.takes_coordinate or measured is None else np.array(measured)
        expected = Expected(program.frame, program.units, program.takes_coordinate)
        return read_results(
            program.readers_for(folder),
            folder,
            program.outputs,
            program.coordinate,
            wanted,
            implied,
            self._reader_functions,
            expected,
        )

    def _field_coordinates(self, inputs: Inputs) -> tuple[float, ...]:
        """Return where a Dakota driver's curves lie: as its `.coords` file says, or at the measured coordinates."""
        assert self.simulator.dakota is not None
        return self.simulator.dakota.coordinates or self.simulator.measured_coordinates(inputs) or ()


def _time_of(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _stale_result(folder: Path, untouched: set[Path], opened: set[str]) -> Path | None:
    """Return a file that the user's reader has `opened`, if all those in the folder are as the run was given them."""
    in_folder = {path for path in map(Path, opened) if path.is_relative_to(folder.absolute()) and path.is_file()}
    return min(in_folder) if in_folder and in_folder <= {path.absolute() for path in untouched} else None


def _with_relative_paths(failure: Exception, folder: Path) -> str:
    """Return the failure's message with the files named by their paths in the run's folder."""
    return str(failure).replace(f"{folder}/", "")
