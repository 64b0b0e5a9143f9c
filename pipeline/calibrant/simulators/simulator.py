"""What every kind of simulator has: the files that its results depend on, and the outputs wanted of it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from calibrant.errors import InputError
from calibrant.hashing import digest, file_digest
from calibrant.io.tables.units import StatedUnit
from calibrant.simulators.coordinates.frame import Frame
from calibrant.simulators.fidelity import Fidelity, Level
from calibrant.store.ledger import Ledger

Inputs = Mapping[str, float | str]
"""The values of parameters and controls, by name. Only a control can be text."""

MANUAL = "runs made by hand"
"""What stands for the command of a manual simulator, whose runs the user makes."""
RUN_COLUMN = "run"
FAILED_COLUMN = "failed"
"""In a table of manual runs, the columns with their numbers, and with the reasons why some failed."""


@dataclass(frozen=True)
class Simulator:
    """The description of a simulator, which is sent to workers. It holds none of the user's code.

    `PythonSimulator` and `Program` extend it. By itself it stands for no simulator, in a campaign that has only a table
    of runs.
    """

    folder: Path
    """The campaign's folder."""
    function: str
    """What is called: a Python function's name, or a command."""
    coordinate: str | None
    """The name of what the curves run along, such as time."""
    outputs: Mapping[str, str]
    """Each output's shape: "scalar", "curve" or "either"."""
    timeout: float | None
    """The seconds after which a run fails."""
    retries: int
    """The further tries that a run gets before it counts as failed."""
    code: Mapping[str, str]
    """The digests, by path from `folder`, of its program, templates and modules, and of the campaign's `files`."""
    case_files: Mapping[str, str]
    """The digests, by path from `folder`, of the files that text controls name."""
    frame: Frame = field(default=Frame(), kw_only=True)
    """How the user's coordinates become `coordinate`."""
    units: Mapping[str, StatedUnit] = field(default_factory=dict, kw_only=True)
    """The units that the campaign or its measurements state, by the names of inputs, outputs and coordinates."""
    is_stochastic: bool = field(default=False, kw_only=True)
    """Whether each run gets a seed. Inside the simulator's process, that travels among the inputs."""
    integers: tuple[str, ...] = field(default=(), kw_only=True)
    """The inputs that it gets as whole numbers."""
    fidelity: Fidelity | None = field(default=None, kw_only=True)
    """Its levels, if it has several."""
    opened_files: Path | None = field(default=None, kw_only=True, compare=False)
    """Where a Python simulator's process records the files that it reads."""
    installed: Mapping[str, Path] = field(default_factory=dict, kw_only=True, compare=False)
    """The programs and files outside its folder that a command names, by the words that name them."""

    def levels(self, ledger: Ledger | None = None) -> tuple[Level, ...]:
        """Return its levels, the cheapest first, with their costs as far as a ledger shows them."""
        return self.fidelity.levels(ledger) if self.fidelity else (Level(),)

    def without_level(self, inputs: Inputs) -> Inputs:
        """Return a run's parameters and controls."""
        return {name: value for name, value in inputs.items() if not self.fidelity or name != self.fidelity.name}

    def with_integers(self, inputs: Inputs) -> dict[str, Any]:
        """Return the inputs with the nearest `int` for each that is a whole number."""
        return {name: round(float(value)) if name in self.integers else value for name, value in inputs.items()}

    @property
    def exists(self) -> bool:
        """Whether there is anything to run, and not only a table of runs."""
        return bool(self.function)

    @property
    def is_manual(self) -> bool:
        """Whether the user makes its runs, and tells their results."""
        return self.function == MANUAL

    @property
    def identity(self) -> dict[str, object]:
        """What its runs depend on. The store records this, to notice when the simulator changes."""
        files = {"code": dict(self.code), "case_files": dict(self.case_files)}
        integers = {"integers": list(self.integers)} if self.integers else {}
        return {"function": self.function, **files, **self.frame.identity, **integers}

    @property
    def fingerprint(self) -> dict[str, object]:
        """What its stored outputs depend on: the runs, and for a program also how they were read."""
        return self.identity

    @cached_property
    def digest(self) -> str:
        """A short name for this version of the simulator, which is stored with each run that it makes."""
        return digest(self.function, self.code)[:12]

    def hang_timeout(self, calls: int) -> float | None:
        """Return the seconds after which its process counts as hung in a job of so many calls, or None for never.

        The timeout is enforced on each call. This generous limit covers what lies between them, such as a reader.
        """
        if not self.timeout:
            return None
        return 2 * calls * self.timeout + 5

    def describe_change(self) -> str:
        """Return a message if some files are no longer what they were when the campaign was read, or else nothing."""
        changed = []
        for name, recorded_digest in {**self.code, **self.case_files}.items():
            path = self.folder / name
            if not path.is_file() or file_digest(path) != recorded_digest:
                changed.append(name)
        if not changed:
            return ""
        return (
            f"{', '.join(changed)} changed while the campaign was running, so it stopped rather than mix two "
            "simulators. Run it again to choose how to go on."
        )


def names_a_file(folder: Path, text: str | Path) -> bool:
    """Return whether the text is the path of a file, from `folder`. A text that is too long for a path is none."""
    return os.path.isfile(folder / text)  # noqa: PTH113 - Path.is_file raises for a long text


def digests_of_named_files(folder: Path, texts: Iterable[str]) -> dict[str, str]:
    """Return the digests of the files that some of the texts name, by their paths from `folder`."""
    paths = [folder / text for text in texts if names_a_file(folder, text)]
    return file_digests(folder, paths)


def file_digests(folder: Path, paths: Iterable[Path]) -> dict[str, str]:
    """Return the digests of some files, and of all the files in some folders, by their paths from `folder`."""
    digests = {}
    for path in paths:
        for file in sorted(files_under(path)):
            try:
                digests[os.path.relpath(file, folder)] = file_digest(file)
            except OSError as error:
                raise InputError(f"{file}: cannot be read ({error.strerror}). Check its permissions.") from None
    return digests


def files_under(path: Path) -> list[Path]:
    """Return the file itself, or all the files in a folder at any depth and through links, but Python's bytecode."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    if path.name == "__pycache__" or (path.is_symlink() and any(map(path.samefile, path.absolute().parents))):
        return []  # A link may lead back to a folder that holds it.
    return [file for entry in path.iterdir() for file in files_under(entry)]
