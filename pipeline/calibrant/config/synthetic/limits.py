"""Writing made-up values as the real ones were recorded: censored at the same limits, and with the same columns."""

import numpy as np

from calibrant.arrays import Array
from calibrant.config.keys.measurements import OutputKeys
from calibrant.config.keys.noise import FlagKeys
from calibrant.model.data.measurements import Measured, Output

_SIGNS = {1: ">=", -1: "<="}


def as_recorded(output: Output, keys: OutputKeys, values: Array) -> dict[str, Array]:
    """Return the columns that hold an output's made-up `values`, and the sds, trials and flags that go with them."""
    measured = output.measured
    assert measured is not None and keys.noise is not None
    cells = values.astype(np.int64).astype(object) if measured.noise.is_of_counts else values

    if measured.censored is not None:
        cells = cells.astype(object)
        for side, sign in _SIGNS.items():
            limits = output.backward(_limits(measured, measured.censored == side, side))
            for position in np.flatnonzero(side * (values - limits) >= 0):
                cells[position] = f"{sign}{limits[position]:.12g}"

    columns = {keys.column or output.name: cells}
    if keys.noise.sd_column:
        columns[keys.noise.sd_column] = measured.noise.sd
    if keys.noise.trials and keys.noise.trials.column and measured.noise.trials is not None:
        columns[keys.noise.trials.column] = measured.noise.trials.astype(np.int64)
    if keys.censored:  # The cells say what is censored, since outputs may share a column of flags.
        for flag in keys.censored.flags.values():
            columns[flag.column] = np.full(len(values), _unflagged(keys, flag))
    return columns


def _limits(measured: Measured, is_censored: Array, side: int) -> Array:
    """Return the limit on one side at which each value would be censored, or NaN where the measurements show none.

    A limit holds for the whole output, or else for a whole experiment, if all its censored values there have it and no
    exact one passes it. Otherwise it holds only for its own row.
    """
    limits = np.where(is_censored, measured.values, np.nan)
    groups = [measured.experiment == index for index in np.unique(measured.experiment[is_censored])]
    for in_group in [*groups, np.ones(len(limits), dtype=bool)]:
        distinct = np.unique(measured.values[in_group & is_censored])
        exact = measured.values[in_group & measured.is_exact]
        if len(distinct) == 1 and not (side * (exact - distinct[0]) > 0).any():
            limits[in_group] = distinct[0]
    return limits


def _unflagged(keys: OutputKeys, flag: FlagKeys) -> int:
    """Return a cell for the flag's column that flags nothing, even if the other side's flag reads it too."""
    assert keys.censored is not None
    taken = {str(other.equals).casefold() for other in keys.censored.flags.values() if other.column == flag.column}
    if taken.isdisjoint({"0", "0.0", "false", "no"}):
        return 0
    return 1 if len(taken) == 1 else -999
