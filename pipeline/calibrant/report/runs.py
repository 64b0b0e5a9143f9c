"""The ledger as an xarray dataset."""

import numpy as np
import xarray as xr

from calibrant.store.columns import Column
from calibrant.store.ledger import BATCH, DURATION, PURPOSE, REASON, SIMULATOR, STATUS, TRIES, Ledger


def runs_dataset(ledger: Ledger) -> xr.Dataset:
    """Committed rows only, with outputs only where a run is done and its checksum holds."""
    done = np.flatnonzero(ledger[STATUS] == "done")
    columns = ledger.columns.having("output")
    outputs = {column: ledger.columns.read(column, 0, 0) for column in columns}
    width = max((empty.shape[1] for empty in outputs.values() if empty.ndim == 2), default=0)
    outputs = {c: np.full((len(ledger), width)[: empty.ndim], np.nan) for c, empty in outputs.items()}
    for row, returned in zip(done, ledger.outputs(done), strict=True):
        for name, value in returned.items():
            if value.ndim:
                outputs[Column("output", name, "curve")][row, : len(value)] = value
            else:
                outputs[Column("output", name, "number")][row] = value
    flat = [STATUS, *ledger.columns.having("input"), DURATION, REASON, TRIES, BATCH, PURPOSE, SIMULATOR]
    data = {column: ledger[column] for column in flat} | outputs
    names = {"run": None, "point": None} | {c.name: c for c in flat if c.role == "ledger"}
    variables = {}
    for column, values in data.items():
        name = column.name
        while names.setdefault(name, column) != column:
            name += "_"
        plain = values.astype(object) if column.kind == "text" else values
        variables[name] = (("run", "point")[: values.ndim], plain, {"role": column.role})
    return xr.Dataset(variables, {"run": np.arange(len(ledger))})
