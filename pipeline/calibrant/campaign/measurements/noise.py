"""From an output's `noise` key to the noise on each of its measured values."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.measurements.observations import Noise
from calibrant.errors import InputError
from calibrant.tables.reading import read_matrix
from calibrant.tables.text import require_file


def noise_from_sd(sd: Array, place: Callable[[int], str], complaint: str) -> Noise:
    """Independent errors. `place` names the row of a value whose sd is unusable."""
    if (bad := np.flatnonzero(~(sd > 0))).size:
        raise InputError(f"{place(int(bad[0]))}: {complaint}")
    return Noise(sd)


def noise_from_covariance(path: Path, experiment: Array, present: Array) -> Noise:
    """Correlated errors, from a matrix over all the rows or over those of any one experiment.

    `experiment` gives each row's experiment and `present` whether the output has a value there. The matrix
    may count the rows with missing values, or not.
    """
    matrix = _read_covariance(path)
    size = len(matrix)
    sd = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(sd, sd)
    position = np.cumsum(present) - 1
    each = [np.flatnonzero(experiment == index) for index in np.unique(experiment[present])]
    for groups in ([np.arange(len(present))], each):
        for layout in ([rows[present[rows]] for rows in groups], groups):
            if any(len(rows) != size for rows in layout):
                continue
            sds, blocks = np.empty(int(present.sum())), []
            for rows in layout:
                kept = np.flatnonzero(present[rows])
                sds[position[rows[kept]]] = sd[kept]
                blocks.append((position[rows[kept]], np.linalg.cholesky(correlation[np.ix_(kept, kept)])))
            return Noise(sds, tuple(blocks))
    raise InputError(
        f"{path}: the covariance is {size} × {size}, but the output has {present.sum()} measured values. "
        "Give a row and a column for each, in the order of the observations, or one experiment's matrix "
        "if all experiments have equally many."
    )


def _read_covariance(path: Path) -> Array:
    if path.suffix.lower() == ".npy":
        require_file(path)
        try:
            matrix = np.load(path, allow_pickle=False).astype(float)
        except (ValueError, EOFError):
            raise InputError(f"{path}: this is not an array of numbers. Write it with numpy.save.") from None
    else:
        matrix = read_matrix(path)
    if matrix.ndim != 2 or len(matrix) != len(matrix.T) or not np.isfinite(matrix).all():
        raise InputError(f"{path}: a covariance must be square, with no missing value. Complete it.")
    scale = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if (skew := np.argwhere(np.abs(matrix - matrix.T) > 1e-6 * scale)).size:
        row, column = skew[0] + 1
        raise InputError(f"{path}: entry ({row}, {column}) differs from ({column}, {row}). Make them equal.")
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{path}: the covariance is not positive definite. Write it with more digits, or add each "
            "value's independent variance to the diagonal."
        ) from None
    return np.asarray((matrix + matrix.T) / 2)
