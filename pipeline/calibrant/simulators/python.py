"""A simulator that is a Python function, and the files that make it what it is."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from calibrant.errors import InputError
from calibrant.simulators.simulator import Simulator


@dataclass(frozen=True)
class PythonSimulator(Simulator):
    file: str


def local_modules(file: Path) -> set[Path]:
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
