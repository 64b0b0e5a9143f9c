"""A simulator that is a Python function, and the files that make it what it is."""

import ast
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from calibrant.errors import InputError
from calibrant.hashing import digest, file_digest


@dataclass(frozen=True)
class PythonSimulator:
    folder: Path
    """The campaign's folder, where the function runs."""
    file: str
    function: str
    coordinate: str | None
    outputs: Mapping[str, str]
    """Each output's shape: "scalar", "curve" or "either"."""
    timeout: float | None
    retries: int
    code: Mapping[str, str]
    """The digests of its file, of the modules beside it that it imports, and of the campaign's `files`."""
    case_files: Mapping[str, str]
    """The digests of the files that text controls name."""

    @classmethod
    def create(
        cls,
        folder: Path,
        file: str,
        function: str,
        files: Sequence[Path],
        text_controls: Iterable[str],
        coordinate: str | None,
        outputs: Mapping[str, str],
        timeout: float | None,
        retries: int,
    ) -> "PythonSimulator":
        code = _digests(folder, [*_local_modules(folder / file), *(folder / name for name in files)])
        return cls(
            folder, file, function, coordinate, outputs, timeout, retries, code, named_files(folder, text_controls)
        )

    @property
    def identity(self) -> dict[str, object]:
        return {"function": self.function, "code": dict(self.code), "case_files": dict(self.case_files)}

    @cached_property
    def digest(self) -> str:
        return digest(self.function, self.code)[:12]

    def changed_files(self) -> list[str]:
        """The files that are no longer what they were when the campaign was read."""
        return [
            name
            for name, known in {**self.code, **self.case_files}.items()
            if not (self.folder / name).is_file() or file_digest(self.folder / name) != known
        ]


def named_files(folder: Path, texts: Iterable[str]) -> dict[str, str]:
    """The digests of those texts that name a file."""
    return _digests(folder, [folder / text for text in texts if os.path.isfile(folder / text)])  # noqa: PTH113 - a long text must not raise


def _digests(folder: Path, paths: Iterable[Path]) -> dict[str, str]:
    digests = {}
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and "__pycache__" not in file.parts:
                try:
                    digests[os.path.relpath(file, folder)] = file_digest(file)
                except OSError as error:
                    raise InputError(f"{file}: cannot be read ({error.strerror}). Check its permissions.") from None
    return digests


def _local_modules(file: Path) -> set[Path]:
    """The file, and every module beside it that its import statements reach."""
    found, todo = {file}, [file]
    while todo:
        for module in set(_imported(todo.pop(), file.parent)) - found:
            found.add(module)
            if module.suffix == ".py":
                todo.append(module)
    return found


def _imported(file: Path, root: Path) -> Iterator[Path]:
    try:
        tree = ast.parse(file.read_bytes(), file)
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}. Mend the simulator's code.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _resolve(root, alias.name.split("."))
        elif isinstance(node, ast.ImportFrom):
            base = file.parents[min(node.level, len(file.parents)) - 1] if node.level else root
            for alias in node.names:
                yield from _resolve(base, [*(node.module.split(".") if node.module else []), alias.name])


def _resolve(folder: Path, parts: Sequence[str]) -> Iterator[Path]:
    for part in parts:
        candidates = [folder / f"{part}.py", folder / f"{part}.so", folder / part / "__init__.py"]
        if part != "*":
            candidates += folder.glob(f"{part}.*.so")
        yield from (candidate for candidate in candidates if candidate.is_file())
        folder = folder / part
