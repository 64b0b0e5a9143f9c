"""The jobs with which a process calls a question's Python function. It imports this, so keep the imports light."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.python_call import describe_error


def arguments_of(call: Any, _: None) -> dict[str, bool]:
    """Return the names of the function's arguments, each with whether it must be given."""
    arguments = call.signature.parameters.values() if call.signature else ()
    variadic = (inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL)
    return {one.name: one.default is one.empty for one in arguments if one.kind not in variadic}


def at_each_row(call: Any, item: tuple[int, Mapping[str, Array], Mapping[str, Any]]) -> Array:
    """Call the function so many times: with a row of each of some arrays, and with other arguments as they are."""
    count, by_row, constant = item
    results = np.empty(count)
    for row in range(count):
        arguments = {name: values[row] for name, values in by_row.items()}
        try:
            with np.errstate(all="ignore"):
                returned = call.function(**arguments, **constant)
        except BaseException as error:
            raise RunFailure(f"raised {describe_error(error)}") from None
        number = np.asarray(returned)
        if number.size != 1 or number.dtype.kind not in "fiu":
            raise RunFailure(f"returned {returned!r:.60}. Have it return one number.")
        results[row] = number.item()
    return results
