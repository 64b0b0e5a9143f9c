"""Hashing a callable with all that it reaches, so that an edit is noticed and a restart of Python is not.

A pickle cannot serve: it differs between two processes, and holds an imported function by its name alone. So this walks
from the callable through its code, its defaults, the values that it closes over and the globals that it reads, and on
through each of those. Installed libraries count by name, and the user's own modules by their files too.

Where it must err, it errs towards a change, which costs a question and never a wrong answer.
"""

import copyreg
import hashlib
import inspect
import sys
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from calibrant.hashing import digest, file_digest
from calibrant.simulators.callables import modules
from calibrant.simulators.callables.code import code_digest, digests_in_file, global_names, imported_names, nested
from calibrant.simulators.callables.pickling import special_reduction

Owner = ModuleType | type | FunctionType
"""What has attributes that a user may set, and that a worker would otherwise have as its file gives them."""

_ATOMS = frozenset({type(None), bool, int, float, complex, str, type(Ellipsis), type(NotImplemented), range})
# Through these, a function can reach what its code does not name.
_DYNAMIC_BUILTINS = ("eval", "exec", "globals", "__import__")
# Through these, it loads code from a file that is not hashed: Python's, or a compiled library.
_DYNAMIC_IMPORTS = frozenset(
    {"import_module", "spec_from_file_location", "run_path"}
    | {"CDLL", "PyDLL", "cdll", "LoadLibrary", "load_library", "dlopen"}
)
# Through these, it can read an attribute of a module without naming it.
_DYNAMIC_LOOKUPS = frozenset({"getattr", "vars", "__dict__", "attrgetter"})
# What Python notes in a class for its own use, and may add or alter at any time.
_BOOKKEEPING = frozenset(
    {"__dict__", "__weakref__", "__module__", "__doc__", "__slotnames__", "__firstlineno__", "__annotations__"}
    | {"__annotations_cache__", "__orig_bases__", "__parameters__", "__dataclass_fields__", "_abc_impl"}
)


class Fingerprinter:
    """Hashes values, and notes on the way what a worker will need in order to have the same ones."""

    def __init__(self) -> None:
        self.parts: dict[str, str] = {}
        """The hashes of some things that a user would know, by phrases like "the value of `scale`"."""
        self.doubts: list[str] = []
        """Phrases on why a change might go unnoticed."""
        self.modules: dict[str, ModuleType] = {}
        """The user's own modules that were reached, by name."""
        self.uncertain_modules: set[str] = set()
        """The names of those whose code in this process is not that of their files, or that have none."""
        self.late_modules: dict[str, ModuleType] = {}
        """The user's own modules that a function imports as it runs, if this process has loaded them already."""
        self.attributes: dict[tuple[int, str], tuple[Owner, str]] = {}
        """Each reached attribute of all those modules, their classes and their functions: its owner and its name."""
        self.files: dict[str, str] = {}
        """The hashes of the files that a worker will import, by their whole paths."""

        self._mentioned_names: set[str] = set()
        self._depth = 0
        self._file_codes: dict[str, set[str]] = {}
        self._known: dict[int, tuple[Any, str]] = {}  # Holding each value keeps its id from being used again.

    def of_callable(self, function: Any) -> str:
        """Return the hash of a callable with all that it reaches, the attributes and files of modules included."""
        hashes = [self.of(function)]
        visited: set[tuple[str, str]] = set()
        while unvisited := sorted(self._mentioned_attributes() - visited):
            visited.update(unvisited)
            for module_name, name in unvisited:
                module = self.modules.get(module_name) or self.late_modules[module_name]
                hashes.append(digest(name, self._attribute(module, name)))

        for name in self.modules.keys() - self.uncertain_modules:
            self._note_files(name)
        return digest(hashes, self.parts)

    def of(self, value: Any) -> str:
        """Return the hash of one value."""
        if type(value) in _ATOMS:
            return digest(type(value).__name__, repr(value))
        if id(value) not in self._known:
            # A value that contains itself finds this entry, which says how far up it lies.
            self._known[id(value)] = (value, digest("within", self._depth))
            self._depth += 1
            content = self._content(value)
            self._depth -= 1
            self._known[id(value)] = (value, digest(type(value).__qualname__, content))
        return self._known[id(value)][1]

    def _content(self, value: Any) -> Any:
        """Return what makes a value what it is, as hashes, texts and lists of those."""
        kind = type(value)
        if kind in (bytes, bytearray):
            return hashlib.blake2b(value).hexdigest()
        if kind in (list, tuple):
            return repr(value) if _ATOMS.issuperset(map(type, value)) else [self.of(item) for item in value]
        if kind in (dict, MappingProxyType):
            return [(self.of(key), self.of(item)) for key, item in list(value.items())]
        if kind in (set, frozenset):
            return sorted(self.of(item) for item in value)
        if kind in (np.ndarray, np.memmap):
            return self._array(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, CodeType):
            return code_digest(value)
        if isinstance(value, MethodType):
            return [self.of(value.__func__), self.of(value.__self__)]
        if isinstance(value, staticmethod | classmethod):
            return self.of(value.__func__)
        if isinstance(value, property):
            return [self.of(value.fget), self.of(value.fset)]
        if _is_named_in_library(value):
            return [value.__module__, value.__qualname__]
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value)

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype.hasobject:
            return [array.shape, self.of(array.tolist())]
        content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        return [array.shape, str(array.dtype), hashlib.blake2b(content.data).hexdigest()]

    def _function(self, function: FunctionType) -> Any:
        """Return the hashes of a function's code, defaults and attributes, and of all the variables that it reads."""
        code = function.__code__
        name = function.__name__.strip("<>")
        home = sys.modules.get(function.__globals__.get("__name__", ""))
        if home is not None and vars(home) is not function.__globals__:
            home = None

        variables = {}
        for variable, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is empty.
                variables[variable] = cell.cell_contents
        own_attributes = {key: value for key, value in vars(function).items() if key != "__signature__"}
        settings = [self.of(function.__defaults__), self.of(function.__kwdefaults__), self.of(own_attributes)]
        if home is not None and modules.is_library(home):  # It is a library's wrapper around something.
            return [code_digest(code), settings, self.of(variables)]

        self._note(f"the code of `{name}`", code_digest(code))
        self._note_names(function)
        for attribute in own_attributes:
            self.attributes[id(function), attribute] = (function, attribute)
        hashes = {variable: self._variable(variable, value) for variable, value in variables.items()}
        for variable in global_names(code):
            if variable not in function.__globals__:
                if variable in _DYNAMIC_BUILTINS:
                    self.doubts.append(f"`{name}` calls `{variable}`")
            elif home is None:
                hashes[variable] = self._variable(variable, function.__globals__[variable])
            else:
                hashes[variable] = self._attribute(home, variable)
        if home is not None:
            self._note_origin(home, code)
        return [code_digest(code), settings, hashes]

    def _class(self, kind: type) -> Any:
        """Return the hashes of a class's bases, methods and other attributes."""
        home = sys.modules.get(kind.__module__)
        if kind.__module__ == "builtins":
            return kind.__qualname__
        if home is not None and not modules.is_library(home):
            self._note_module(home)
        names = [name for name in vars(kind) if name not in _BOOKKEEPING]
        hashes = {name: self._attribute(kind, name) for name in names if not _is_slot(vars(kind)[name])}
        return [kind.__qualname__, self.of(kind.__bases__), hashes]

    def _module(self, module: ModuleType) -> Any:
        """Return a module's name. Its attributes are hashed last, once it is known which of them any code mentions."""
        if not modules.is_library(module):
            self._note_module(module)
            if module.__name__ == "__main__":
                self.doubts.append("it holds the module `__main__` itself")
        return module.__name__

    def _instance(self, value: Any) -> Any:
        """Return the hash of what an object's pickle would hold."""
        compiled_from = inspect.getattr_static(value, "py_func", None)
        if isinstance(compiled_from, FunctionType):  # Numba's pickles hold a random name.
            return [self.of(compiled_from), self.of(getattr(value, "targetoptions", None))]
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduction: Any = special_reduction(value) or (reducer(value) if reducer else value.__reduce_ex__(4))
            if isinstance(reduction, str):  # It is pickled by this name.
                home = sys.modules.get(getattr(value, "__module__", None) or "")
                return [reduction, self.of(home), self.of(getattr(value, "__wrapped__", None))]
            # The items of a list or a dict come as iterators.
            parts = [list(part) if index in (3, 4) and part else part for index, part in enumerate(reduction)]
        except Exception:  # Each class refuses in its own way.
            self.doubts.append(f"it uses an object of the type `{type(value).__name__}`, which cannot be read")
            return None
        return [self.of(type(value)), self.of(parts)]

    def _attribute(self, owner: ModuleType | type, name: str) -> str:
        """Return the hash of an attribute of a module or a class, and note that it was reached."""
        self.attributes[id(owner), name] = (owner, name)
        return self._variable(name, vars(owner)[name])

    def _variable(self, name: str, value: Any) -> str:
        """Return the hash of a named value, and note it under that name unless it is code."""
        hashed = self.of(value)
        if not isinstance(value, FunctionType | ModuleType | type) and not name.startswith("__"):
            self._note(f"the value of `{name}`", hashed)
        return hashed

    def _note(self, phrase: str, hashed: str) -> None:
        """Keep a part's hash. Several things may go by one phrase, and the order in which they come does not count."""
        self.parts[phrase] = f"{(int(self.parts.get(phrase, '0'), 16) + int(hashed, 16)) % 2**128:032x}"

    def _note_names(self, function: FunctionType) -> None:
        """Note the attributes that a function mentions, and the user's modules that it imports as it runs."""
        names = {name for code in nested(function.__code__) for name in code.co_names}
        self._mentioned_names |= names
        for name in sorted(names.intersection(_DYNAMIC_IMPORTS)):
            self.doubts.append(f"`{function.__name__}` calls `{name}`")
        for name in imported_names(function.__code__, function.__globals__.get("__package__") or ""):
            self._note_files(name)
            module = sys.modules.get(name)
            if module is not None and not modules.is_library(module) and modules.is_importable(module):
                self.late_modules[name] = module

    def _note_module(self, module: ModuleType) -> None:
        if module.__name__ not in self.modules and module.__name__ != "__main__":
            self.modules[module.__name__] = module
            if not modules.is_importable(module):
                self.uncertain_modules.add(module.__name__)

    def _note_origin(self, home: ModuleType, code: CodeType) -> None:
        """Note a function's module, and whether the module's file has been edited since the function was imported."""
        self._note_module(home)
        file = vars(home).get("__file__")
        if home.__name__ == "__main__" or code.co_filename != file:
            return
        if file not in self._file_codes:
            self._file_codes[file] = digests_in_file(Path(file))
        if code_digest(code) not in self._file_codes[file]:
            self.uncertain_modules.add(home.__name__)

    def _note_files(self, module_name: str) -> None:
        for short_path, path in modules.files_of(module_name).items():
            self.parts[short_path] = file_digest(path)
            self.files[str(path)] = self.parts[short_path]

    def _mentioned_attributes(self) -> set[tuple[str, str]]:
        """Return the attributes of the user's Python modules that the code may read, each with its module's name."""
        pairs = set()
        for module_name, module in (self.late_modules | self.modules).items():
            is_compiled = not (vars(module).get("__file__") or ".py").endswith(".py")
            if is_compiled:
                continue
            names = self._mentioned_names.intersection(vars(module))
            if self._mentioned_names & _DYNAMIC_LOOKUPS:
                names |= modules.data_names(module)
            if module_name not in self.modules:
                names = modules.possibly_altered(module, names)
            pairs |= {(module_name, name) for name in names if not name.startswith("__")}
        return pairs


def _is_named_in_library(value: Any) -> bool:
    """Return whether a value is a function or a class that an installed library holds under its own name."""
    if not isinstance(value, FunctionType | type):
        return False
    holder: Any = sys.modules.get(value.__module__ or "")
    if holder is None or not modules.is_library(holder):
        return False
    for name in value.__qualname__.split("."):
        holder = getattr(holder, name, None)
    return holder is value


def _is_slot(attribute: Any) -> bool:
    """Return whether an attribute of a class only gives access to a value of each instance."""
    is_field_of_tuple = type(attribute).__name__ == "_tuplegetter"
    return is_field_of_tuple or inspect.ismemberdescriptor(attribute) or inspect.isgetsetdescriptor(attribute)
