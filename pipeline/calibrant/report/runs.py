"""The ledger as an xarray dataset."""

import numpy as np
import xarray as xr

from calibrant.arrays import Array
from calibrant.store.columns import Column
from calibrant.store.ledger import BATCH, DURATION, PURPOSE, REASON, SEED, SIMULATOR, STATUS, TRIES, Ledger


def runs_dataset(ledger: Ledger) -> xr.Dataset:
    """Return the committed runs along the dimension `run`, and their curves along `point` too.

    A user's name that is taken, by one of the ledger's own columns or by a dimension, gets a trailing underscore.
    """
    one_value_each = [STATUS, *ledger.columns.with_role("input"), DURATION, REASON, TRIES, BATCH, PURPOSE, SIMULATOR]
    if ledger[SEED].any():
        one_value_each.append(SEED)
    arrays = {column: ledger[column] for column in one_value_each} | _outputs(ledger)

    taken = {"run", "point"} | {column.name for column in one_value_each if column.role == "ledger"}
    variables = {}
    for column, values in arrays.items():
        name = column.name
        while column.role != "ledger" and name in taken:
            name += "_"
        taken.add(name)
        if column.kind == "text":
            values = values.astype(object)
        dimensions = ("run", "point")[: values.ndim]
        variables[name] = (dimensions, values, {"role": column.role})
    return xr.Dataset(variables, {"run": np.arange(len(ledger))})


def _outputs(ledger: Ledger) -> dict[Column, Array]:
    """Read each output of the runs that are done, checking their sums. All else is NaN, as is the padding of curves."""
    # Reading no rows of a column shows its shape.
    shapes = {column: ledger.columns.read(column, 0, 0).shape for column in ledger.columns.with_role("output")}
    longest_curve = max((shape[1] for shape in shapes.values() if len(shape) == 2), default=0)
    outputs: dict[Column, Array] = {}
    for column, shape in shapes.items():
        full_shape = (len(ledger), longest_curve) if len(shape) == 2 else (len(ledger),)
        outputs[column] = np.full(full_shape, np.nan)

    done = np.flatnonzero(ledger[STATUS] == "done")
    for row, returned in zip(done, ledger.outputs(done), strict=True):
        for name, value in returned.items():
            if value.ndim:
                outputs[Column("output", name, "curve")][row, : len(value)] = value
            else:
                outputs[Column("output", name, "number")][row] = value
    return outputs
