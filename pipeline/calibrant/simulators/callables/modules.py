"""Telling apart the modules that a callable reaches: installed libraries, and the user's own."""

import ast
import inspect
import site
import sys
import sysconfig
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

from calibrant.simulators.python import local_modules

_OWN_PACKAGES = ("calibrant", "calibrant_cluster", "calibrant_flows")


def is_library(module: ModuleType) -> bool:
    """Return whether a module is part of Python or of an installed package. Such code is known by its name alone."""
    package = module.__name__.partition(".")[0]
    if package == "__main__":
        return False
    if package in _OWN_PACKAGES or package in sys.builtin_module_names:
        return True
    places = _places_of(module)
    if not places and "." in module.__name__ and package in sys.modules:  # Compiled code may make modules of no file.
        return is_library(sys.modules[package])
    return bool(places) and all(map(is_in_library, places))


@cache
def is_in_library(place: str) -> bool:
    """Return whether a file or folder lies where Python keeps its own modules, or installed ones."""
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    path = Path(place).resolve()
    is_in_known_folder = any(path.is_relative_to(Path(folder).resolve()) for folder in folders)
    return is_in_known_folder or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def is_importable(module: ModuleType) -> bool:
    """Return whether another process, given this one's search path, would find this very module by its name."""
    if module.__name__ == "__main__" or sys.modules.get(module.__name__) is not module:
        return False
    spec = find_spec(module.__name__)
    if spec is None:
        return False
    file = vars(module).get("__file__")
    if file is None or spec.origin is None:  # A package without `__init__.py` has neither.
        return file is None and spec.origin is None
    return Path(spec.origin).resolve() == Path(file).resolve()


def find_spec(name: str) -> ModuleSpec | None:
    """Return where a module would be imported from, without importing it or its packages, or None if nowhere."""
    package, _, _ = name.rpartition(".")
    folders: Sequence[str] | None = None
    if package:
        package_spec = find_spec(package)
        if package_spec is None or package_spec.submodule_search_locations is None:
            return None
        try:
            folders = list(package_spec.submodule_search_locations)
        except KeyError:  # A package without `__init__.py` looks for its own parent among the imported ones.
            return None

    for finder in sys.meta_path:
        try:
            spec = finder.find_spec(name, folders)
        except (AttributeError, ImportError, KeyError, ValueError):
            continue
        if spec is not None:
            return spec
    return None


def files_of(name: str) -> dict[str, Path]:
    """Return the file of one of the user's modules, and those beside it that it imports, by their short paths."""
    spec = find_spec(name)
    if spec is None or spec.origin is None or not spec.has_location or is_in_library(spec.origin):
        return {}
    file = Path(spec.origin).resolve()
    depth = name.count(".") + (1 if spec.submodule_search_locations is not None else 0)
    root = file.parents[min(depth, len(file.parents) - 1)]
    files = local_modules(file, root) if file.suffix == ".py" else {file}
    return {str(path.relative_to(root) if path.is_relative_to(root) else path): path for path in files}


def data_names(module: ModuleType) -> set[str]:
    """Return the names of a module's attributes that are no code and no other module."""
    is_code = (inspect.ismodule, inspect.isclass, inspect.isroutine)
    return {name for name, value in vars(module).items() if not any(test(value) for test in is_code)}


def possibly_altered(module: ModuleType, mentioned: set[str]) -> set[str]:
    """Return the names of a module's data that may have been given other values since it was imported.

    Those are the constants that differ from what its file says, and the `mentioned` data of which the file does not
    tell. A module that is as its file says gives none, so it does not matter whether it has been imported yet.
    """
    constants = _constants_in_file(module)
    altered = {name for name in constants.keys() & vars(module) if repr(vars(module)[name]) != constants[name]}
    untold = (mentioned & data_names(module)) - constants.keys()
    return altered | untold


def _constants_in_file(module: ModuleType) -> dict[str, str]:
    """Return the `repr` of each plain value, like 2.5 or [1, 2], that a module's file gives a name at its top level."""
    try:
        statements = ast.parse(Path(vars(module)["__file__"]).read_bytes()).body
    except (KeyError, TypeError, OSError, SyntaxError):
        return {}

    constants = {}
    for statement in statements:
        if not isinstance(statement, ast.Assign | ast.AnnAssign) or statement.value is None:
            continue
        target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
        if isinstance(target, ast.Name):
            with suppress(ValueError, TypeError):  # It is computed.
                constants[target.id] = repr(ast.literal_eval(statement.value))
    return constants


def users_search_path() -> list[str]:
    """Return the folders in which this process looks for modules, but for those of Python and installed packages."""
    folders = [str(Path(entry).resolve()) for entry in sys.path if Path(entry).exists()]
    return [folder for folder in dict.fromkeys(folders) if not is_in_library(folder)]


def _places_of(module: ModuleType) -> list[str]:
    """Return a module's file; or, for a package without one, its folders."""
    file = vars(module).get("__file__")
    return [file] if isinstance(file, str) else list(vars(module).get("__path__", ()))
