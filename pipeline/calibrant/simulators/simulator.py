"""What every kind of simulator has: the files that make it what it is, and the outputs wanted of it."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from calibrant.errors import InputError
from calibrant.hashing import digest, file_digest

Inputs = Mapping[str, float | str]


@dataclass(frozen=True)
class Simulator:
    """By itself it stands for none: a campaign that has only a table of runs."""

    folder: Path
    """The campaign's."""
    function: str
    """What is called: a Python function's name, or a command."""
    coordinate: str | None
    outputs: Mapping[str, str]
    """Each output's shape: "scalar", "curve" or "either"."""
    timeout: float | None
    retries: int
    code: Mapping[str, str]
    """The digests of its program, of its templates, of the modules that it imports, and of the campaign's `files`."""
    case_files: Mapping[str, str]
    """The digests of the files that text controls name."""

    @property
    def exists(self) -> bool:
        return bool(self.function)

    @property
    def identity(self) -> dict[str, object]:
        """What its runs depend on."""
        return {"function": self.function, "code": dict(self.code), "case_files": dict(self.case_files)}

    @property
    def fingerprint(self) -> dict[str, object]:
        """What its stored outputs depend on: the runs, and how they were read."""
        return self.identity

    @cached_property
    def digest(self) -> str:
        return digest(self.function, self.code)[:12]

    def patience(self, calls: int) -> float | None:
        """The seconds after which its process counts as hung, though it has not met its timeout by itself."""
        return self.timeout and 2 * calls * self.timeout + 5

    def changed_files(self) -> list[str]:
        """The files that are no longer what they were when the campaign was read."""
        return [
            name
            for name, known in {**self.code, **self.case_files}.items()
            if not (self.folder / name).is_file() or file_digest(self.folder / name) != known
        ]


def named_files(folder: Path, texts: Iterable[str]) -> dict[str, str]:
    """The digests of those texts that name a file."""
    return digests(folder, [folder / text for text in texts if os.path.isfile(folder / text)])  # noqa: PTH113 - a long text must not raise


def digests(folder: Path, paths: Iterable[Path]) -> dict[str, str]:
    found = {}
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                try:
                    found[os.path.relpath(file, folder)] = file_digest(file)
                except OSError as error:
                    raise InputError(f"{file}: cannot be read ({error.strerror}). Check its permissions.") from None
    return found
