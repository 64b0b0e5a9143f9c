"""A simulator that is a Python function, and finding the user's modules that it imports."""

import ast
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calibrant.errors import InputError
from calibrant.simulators.simulator import Simulator


@dataclass(frozen=True)
class PythonSimulator(Simulator):
    """A simulator that is a function in one of the user's Python files."""

    file: str
    """The path of that file, from the campaign's folder."""

    @property
    def own_function(self) -> Callable[..., Any] | None:
        """A function of Calibrant's that runs the file, if that is no Python. It is always given the coordinate."""
        return None


def local_modules(file: Path, root: Path | None = None) -> set[Path]:
    """Return the file, and every module beside it, or in `root`, that its imports reach, directly or through others.

    The files are only parsed, so none of the user's code runs.
    """
    modules = {file}
    unread = [file]
    while unread:
        imported = set(_imported_files(unread.pop(), root or file.parent))
        for module in imported - modules:
            modules.add(module)
            if module.suffix == ".py":
                unread.append(module)
    return modules


def _imported_files(file: Path, root: Path) -> Iterator[Path]:
    """Yield the existing files that one file's import statements name. Absolute imports are looked for in `root`."""
    try:
        tree = ast.parse(file.read_bytes(), file)
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}. Mend the simulator's code.") from None

    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files_along(root, alias.name.split("."))
        elif isinstance(node, ast.ImportFrom):
            leading_dots = min(node.level, len(file.parents))
            folder = file.parents[leading_dots - 1] if leading_dots else root
            package_parts = node.module.split(".") if node.module else []
            for alias in node.names:
                yield from _files_along(folder, [*package_parts, alias.name])


def _files_along(folder: Path, parts: Sequence[str]) -> Iterator[Path]:
    """Yield the modules, compiled modules and packages that exist for each part of a dotted name, from `folder` on."""
    for part in parts:
        candidates = [folder / f"{part}.py", folder / f"{part}.so", folder / part / "__init__.py"]
        if part != "*":
            candidates += folder.glob(f"{part}.*.so")
        yield from (candidate for candidate in candidates if candidate.is_file())
        folder = folder / part
