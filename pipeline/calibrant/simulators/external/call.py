"""One run of a program: fill a folder, run the command in it, read the results. Done in a simulator's process."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.durations import spoken
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.simulators.call import Slot, import_function
from calibrant.simulators.ending import FROM_OUTSIDE, MARKER, kill_marked, tail, wait_for_own_end
from calibrant.simulators.external import archive, dakota
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.results import STDERR, STDOUT, read_results
from calibrant.simulators.outputs import RunFailure, checked
from calibrant.simulators.simulator import Inputs

# Larger files are linked. Copies are safer, since a solver may write to what it is given.
_COPIED_BYTES = 32 << 20


class ProgramCall:
    signature = None

    def __init__(self, simulator: Program) -> None:
        self.simulator, self.takes_coordinate = simulator, simulator.takes_coordinate
        self._functions = {
            reader.python: import_function(simulator.folder, *reader.python.rsplit(":", 1))
            for reader in simulator.readers
            if reader.python
        }
        self._scratch: Path | None = None

    def __call__(self, inputs: Inputs, wanted: Array | None, slot: Slot | None = None) -> dict[str, Array]:
        """A run with a `slot` in the store leaves its results there, and its folder too if it fails."""
        if slot and not os.access(slot.folder.parent, os.W_OK):
            slot = None
        if slot and slot.archive.exists():
            with suppress(RunFailure):  # It has run before, and its worker died before it could say so.
                if (values := self.read_again(slot, only_own=True)) is not None:
                    return values
            slot.archive.unlink()
        with self._folder(slot) as folder:
            try:
                given = self._run(folder, inputs, wanted)
                if slot and self.simulator.keep != "failed":
                    about = {"by": digest(self.simulator.identity), "inputs": inputs, "wanted": _listed(wanted)}
                    files = [dakota.RESULTS] if self.simulator.dakota else [one.file for one in self.simulator.readers]
                    with suppress(OSError):
                        archive.pack(slot.archive, folder, files, given, about)
                return self._read(folder, inputs, wanted)
            except (RunFailure, InputError) as failure:
                said = "\n".join(filter(None, (tail(folder / STDOUT), tail(folder / STDERR))))
                raise RunFailure(f"{str(failure).replace(f'{folder}/', '')}\n{said}".strip()) from None

    def read_again(self, slot: Slot, only_own: bool = False) -> dict[str, Array] | None:
        """None if nothing was kept of the run; or, with `only_own`, if another version of the simulator made it."""
        with self._folder(None) as folder:
            about = archive.unpack(slot.archive, folder)
            if about is None or (only_own and about["by"] != digest(self.simulator.identity)):
                return None
            source = slot.folder if slot.folder.is_dir() else folder  # A kept folder has the large files too.
            try:
                return self._read(source, about["inputs"], about["wanted"] and np.array(about["wanted"]))
            except (RunFailure, InputError) as failure:
                raise RunFailure(str(failure).replace(f"{source}/", "")) from None

    @contextmanager
    def _folder(self, slot: Slot | None) -> Iterator[Path]:
        if slot:
            shutil.rmtree(slot.folder, ignore_errors=True)
        folder = slot.folder if slot and not self.simulator.scratch else self._own_scratch() / uuid.uuid4().hex[:12]
        folder.mkdir()
        is_kept = True
        try:
            yield folder
            is_kept = self.simulator.keep == "all"
        finally:
            if slot and is_kept and folder != slot.folder:
                with suppress(OSError):
                    shutil.move(folder, slot.folder)
            if not (slot and is_kept and folder == slot.folder):
                shutil.rmtree(folder, ignore_errors=True)

    def _own_scratch(self) -> Path:
        """A folder on this node, which a shell removes once this process has gone, however it goes."""
        if self._scratch is None:
            root = os.path.expandvars(self.simulator.scratch or "$TMPDIR")
            if "$" in root and root != "$TMPDIR":
                raise InputError(f"scratch is '{root}', but that variable is not set where the runs are made.")
            parent = None if "$" in root else self.simulator.folder / Path(root).expanduser()
            if parent:
                parent.mkdir(parents=True, exist_ok=True)
            self._scratch = Path(tempfile.mkdtemp(prefix="calibrant-", dir=parent))
            sweep = ["/bin/sh", "-c", 'trap "" TERM; read _; sleep 1; rm -rf "$0"', str(self._scratch)]
            self._sweeper = subprocess.Popen(
                sweep, stdin=subprocess.PIPE, start_new_session=True, env={"PATH": os.defpath}
            )
        return self._scratch

    def _run(self, folder: Path, inputs: Inputs, wanted: Array | None) -> set[str]:
        """Returns the names of the files that it was given."""
        program = self.simulator
        values = program.values(inputs, wanted)
        words, variables, files = program.deck.write(values)
        if program.dakota:
            files[dakota.PARAMETERS] = program.dakota.parameters(values, len(self._field(inputs)))
            search = os.pathsep.join([".", str(program.folder), os.environ.get("PATH", os.defpath)])
            variables |= {**dakota.VARIABLES, "PATH": search}
        given = self._fill(folder, inputs, files)
        variables[MARKER] = marker = f"{os.environ.get(MARKER, '')}-{uuid.uuid4().hex}"
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            try:
                env = {**os.environ, **variables, "PWD": str(folder)}
                process = subprocess.Popen(words, cwd=folder, stdout=out, stderr=err, env=env)
            except OSError as error:
                raise RunFailure(f"cannot start {words[0]}: {error.strerror}") from None
        try:
            code = _wait(process, program.timeout)
        except subprocess.TimeoutExpired:
            kill_marked(marker, process.pid)
            process.wait()
            raise RunFailure(f"hit the timeout of {spoken(program.timeout or 0)}") from None
        number = -code if code < 0 else code - 128
        if number in FROM_OUTSIDE:
            wait_for_own_end(minimum=0.5)
        if code and number in list(signal.Signals):
            raise RunFailure(f"the command was killed by {signal.Signals(number).name}")
        if code:
            lost = ". If it needs a file of the campaign's folder, list it under `files`" * (code == 127)
            raise RunFailure(f"the command ended with exit status {code}{lost}")
        return given

    def _fill(self, folder: Path, inputs: Inputs, files: dict[str, str]) -> set[str]:
        program = self.simulator
        texts = [Path(value) for value in inputs.values() if isinstance(value, str)]
        inside = [path for path in texts if not path.is_absolute() and ".." not in path.parts]
        placed = {str(path): program.folder / path for path in inside if os.path.isfile(program.folder / path)}  # noqa: PTH113
        placed |= program.placed
        for name in (*placed, *files):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in placed.items():
            if name not in files:
                (os.symlink if source.stat().st_size > _COPIED_BYTES else shutil.copy)(source, folder / name)
        for name, text in files.items():
            (folder / name).write_text(text, "utf-8", "surrogateescape")
            if text.startswith("#!"):
                (folder / name).chmod(0o755)
        return {*placed, *files}

    def _read(self, folder: Path, inputs: Inputs, wanted: Array | None) -> dict[str, Array]:
        program = self.simulator
        if program.dakota:
            field = self._field(inputs)
            values = program.dakota.results(folder / dakota.RESULTS, len(field))
            values |= {str(program.coordinate): np.array(field)} if field else {}
            return checked(values, program.outputs, program.coordinate, wanted, extras=False)
        grid = program.grid(inputs)
        implied = wanted if program.takes_coordinate or grid is None else np.array(grid)
        return read_results(
            program.readers, folder, program.outputs, program.coordinate, wanted, implied, self._functions
        )

    def _field(self, inputs: Inputs) -> tuple[float, ...]:
        assert self.simulator.dakota is not None
        return self.simulator.dakota.coordinates or self.simulator.grid(inputs) or ()


def _wait(process: "subprocess.Popen[bytes]", timeout: float | None) -> int:
    """`wait` with a timeout sleeps up to 50 ms between looks, which is long beside a quick program."""
    deadline = time.monotonic() + min(timeout or 0, 0.2)
    while process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.001)
    return process.wait(timeout and max(timeout - 0.2, 0.001))


def _listed(values: Array | None) -> Any:
    return None if values is None else values.tolist()
