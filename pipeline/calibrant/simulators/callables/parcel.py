"""Packing a callable for other processes, and unpacking it there.

A *parcel* is a file with one line of JSON, the callable's `Label`, and then a pickle. The label can be read without
running any code.

What a notebook or a script defines is pickled whole. The user's own modules are imported by the worker, so that
whatever they set up as they load is there; and any of their attributes that has been given another value here is then
given that value there. A module that a worker could not import as this process has it is pickled whole too.
"""

import functools
import json
import pickle
import sys
import uuid
from collections.abc import Callable
from dataclasses import asdict
from types import ModuleType
from typing import IO, Any

from calibrant.errors import InputError
from calibrant.simulators.callables import modules
from calibrant.simulators.callables.fingerprint import Fingerprinter, Owner
from calibrant.simulators.callables.label import Label
from calibrant.simulators.callables.pickling import by_value, dumps

Setting = tuple[Owner, str, str, bytes]
"""An attribute of a module, class or function: its owner, its name, the hash of its value, and that value's pickle."""


def pack(function: Callable[..., Any], version: str | None) -> tuple[Label, bytes]:
    """Return a callable's label and the content of its parcel. Raises `InputError` if it cannot be pickled."""
    fingerprinter = Fingerprinter()
    try:
        fingerprint = fingerprinter.of_callable(function)
    except RecursionError:
        fingerprint = ""
        fingerprinter.doubts.append("its values are nested too deeply to be read")

    uncertain = [fingerprinter.modules[name] for name in fingerprinter.uncertain_modules]
    with by_value(module for module in uncertain if sys.modules.get(module.__name__) is module):
        settings = _settings(fingerprinter)
        try:
            pickled = dumps(function)
        except Exception as error:  # Each class refuses in its own way.
            raise InputError(
                f"it cannot be sent to the workers ({error}). Make or open that object inside the function, or in a "
                "module that the function is imported from."
            ) from None
        parts = [pickle.dumps(modules.users_search_path()), dumps(settings), pickled]

    doubt = next(iter(fingerprinter.doubts), "")
    call = uuid.uuid4().hex if doubt else ""
    label = Label(name_of(function), fingerprint, fingerprinter.parts, fingerprinter.files, doubt, call, version)
    return label, b"".join([json.dumps(asdict(label)).encode(), b"\n", *parts])


def unpack(file: IO[bytes]) -> Callable[..., Any]:
    """Return the callable in an open parcel. This runs the user's code, so only a simulator's process may call it."""
    file.readline()
    sys.path[:0] = [folder for folder in pickle.load(file) if folder not in sys.path]

    settings: list[Setting] = pickle.load(file)
    absent = object()
    # An equal value is left in place, since code may rely on its being the very same object.
    differing = [
        (owner, name, pickled)
        for owner, name, hashed, pickled in settings
        if Fingerprinter().of(vars(owner).get(name, absent)) != hashed
    ]
    for owner, name, pickled in differing:
        setattr(owner, name, pickle.loads(pickled))

    function: Callable[..., Any] = pickle.load(file)
    return function


def name_of(function: Any) -> str:
    """Return a plain word for a callable: its name, that of the function which it wraps, or that of its class."""
    if isinstance(function, functools.partial):
        return name_of(function.func)
    name = str(getattr(function, "__name__", type(function).__name__)).strip("<>")
    return name if name.isidentifier() and name.isascii() else "simulate"


def _settings(fingerprinter: Fingerprinter) -> list[Setting]:
    """Return the reached attributes of the modules that a worker imports itself, and of their classes and functions.

    One that cannot be pickled, like a handle to a compiled library, is left for the module to make.
    """
    imported = (fingerprinter.modules | fingerprinter.late_modules).keys() - fingerprinter.uncertain_modules
    settings = []
    for owner, name in fingerprinter.attributes.values():
        is_module = isinstance(owner, ModuleType)
        home = owner.__name__ if is_module else owner.__module__
        is_local = not isinstance(owner, ModuleType) and "<locals>" in owner.__qualname__
        value = vars(owner)[name]
        if home not in imported or is_local or _comes_with_its_owner(owner, name, value):
            continue
        try:
            settings.append((owner, name, Fingerprinter().of(value), dumps(value)))
        except Exception:
            fingerprinter.doubts.append(f"the value of `{name}` cannot be read")
    return settings


def _comes_with_its_owner(owner: Owner, name: str, value: Any) -> bool:
    """Say whether an attribute is Python's own, or is a function or a class that its owner defines under that name."""
    if name.startswith("__"):
        return True
    home, place = (owner.__name__, name)
    if isinstance(owner, type):
        home, place = owner.__module__, f"{owner.__qualname__}.{name}"
    definition = value.fget if isinstance(value, property) else value
    return (getattr(definition, "__module__", None), getattr(definition, "__qualname__", None)) == (home, place)
