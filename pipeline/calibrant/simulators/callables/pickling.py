"""Pickling a callable by cloudpickle, with fixes for a few common things that it refuses or copies wrongly."""

import functools
import io
import random
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

_LOCK_TYPES = (type(threading.Lock()), type(threading.RLock()))
_CACHED_FUNCTION_TYPE = type(functools.cache(len))


def special_reduction(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]] | None:
    """Return a function and the arguments that make a value's counterpart in another process, if it needs that.

    A lock becomes a new one, and a cached function starts with an empty cache. The global random generators of NumPy
    and Python become those of the other process, so that workers do not all repeat one stream.
    """
    if isinstance(value, _LOCK_TYPES):
        return _new_lock, (isinstance(value, _LOCK_TYPES[1]),)
    if isinstance(value, _CACHED_FUNCTION_TYPE):
        settings = value.cache_parameters()
        return _cached, (value.__wrapped__, settings["maxsize"], settings["typed"])
    for library in ("numpy", "random"):
        if value is _global_generator(library):
            return _global_generator, (library,)
    return None


def dumps(value: Any) -> bytes:
    """Return a value's pickle. Raises whatever cloudpickle does if it has none."""
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=5).dump(value)
    return buffer.getvalue()


@contextmanager
def by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    """Within the block, pickle what these imported modules define whole, and not by its name."""
    registered = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in registered]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: Any) -> Any:
        return special_reduction(value) or super().reducer_override(value)


def _new_lock(is_reentrant: bool) -> Any:
    return threading.RLock() if is_reentrant else threading.Lock()


def _cached(function: Callable[..., Any], most_entries: int | None, is_typed: bool) -> Any:
    return functools.lru_cache(most_entries, is_typed)(function)


def _global_generator(library: str) -> Any:
    """Return the generator behind the functions of `numpy.random` or of `random`."""
    return np.random.mtrand._rand if library == "numpy" else random._inst  # noqa: SLF001
