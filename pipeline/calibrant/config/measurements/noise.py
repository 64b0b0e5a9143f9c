"""Turning an output's `noise` key into the noise on each of its measured values.

The arrays `values`, `experiment` and `is_measured` have an element for each row of the observations: the output's value
in the user's units, the index of the row's experiment, and whether the row holds one of the output's measurements.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.keys.measurements import OutputKeys
from calibrant.config.keys.noise import TrialsKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.rows import Rows
from calibrant.errors import InputError
from calibrant.io.tables.blocks import read_matrix
from calibrant.io.tables.text import require_file
from calibrant.model.data.measurements import Noise
from calibrant.model.priors.marginal import Marginal

# A covariance's mirrored entries may differ by this much, as correlations. That forgives rounding, and not a slip.
_ASYMMETRY = 1e-6
# An unknown sd lies between this share of the measurements' variation, and this multiple of their size.
_LEAST_UNKNOWN = 1e-6
_MOST_UNKNOWN = 3.0


def noise_name(output_name: str, key: str = "scale") -> str:
    """Return the name under which one of the parameters of an output's noise is estimated, by default its sd."""
    if key == "scale":
        return f"noise_{output_name}"
    key, _, axis = key.partition(".")
    return f"noise_{key}_{output_name}_{axis}" if axis else f"noise_{key}_{output_name}"


def unknown_noise_prior(values: Array) -> Marginal:
    """Return the prior of an sd of which nothing is known, but that it is not far above the measured values' size."""
    spread = float(values.std())
    size = max(spread, float(np.abs(values).max())) or 1.0
    return Marginal.create("loguniform", lower=_LEAST_UNKNOWN * (spread or size), upper=_MOST_UNKNOWN * size)


def read_noise(
    name: str, keys: CampaignKeys, rows: Rows, values: Array, experiment: Array, is_measured: Array, folder: Path
) -> Noise:
    """Return the noise on a measured output's values. `folder` is the campaign's, where a covariance's file lies."""
    output_keys = keys.outputs[name]
    noise_keys = output_keys.noise
    assert noise_keys is not None
    noise = _plain_noise(name, output_keys, rows, values, experiment, is_measured, folder)
    if noise_keys.is_plain:
        return noise

    column = output_keys.column or name
    if noise_keys.proportional and not noise.sd.any():
        complaint = f"'{column}' is 0, which errors that are only proportional cannot give. Add a `scale` to the noise."
        rows.refuse(is_measured & (values == 0), complaint)

    shapes: dict[str, str | float] = {key: default for key, default in noise_keys.family.parameters.items() if default}
    for key, shape in noise_keys.shapes.items():
        shapes[key] = noise_name(name, key) if shape.value is None else float(shape.value)
    by_coordinate = [shapes.get(f"correlation_length.{axis}") for axis in keys.observations.coordinate]
    return replace(
        noise,
        distribution=noise_keys.distribution,
        parameters={key: shapes[key] for key in noise_keys.family.parameters},
        proportional=shapes.get("proportional"),
        correlation_length=tuple(filter(None, by_coordinate)) or shapes.get("correlation_length"),
        trials=_read_trials(column, noise_keys.trials, rows, values, is_measured) if noise_keys.trials else None,
    )


def _read_trials(column: str, trials_keys: TrialsKeys, rows: Rows, values: Array, is_measured: Array) -> Array:
    """Return the number of trials behind each measured count of successes. Refuse one that cannot be."""
    trials = np.full(len(values), float(trials_keys.value or 0))
    if trials_keys.column:
        trials = rows.numbers(trials_keys.column)
        is_count = (trials >= 1) & (trials == np.round(trials))
        complaint = f"'{trials_keys.column}' must be a whole number above 0 wherever '{column}' is measured. Give it."
        rows.refuse(is_measured & ~is_count, complaint)

    for row in np.flatnonzero(is_measured & (values > trials)).tolist():
        raise InputError(
            f"{rows.place(row)}: '{column}' needs {values[row]:g} successes in {trials[row]:g} trials. "
            "Correct the count, or `trials`."
        )
    return np.asarray(trials[is_measured])


def _plain_noise(
    name: str, output_keys: OutputKeys, rows: Rows, values: Array, experiment: Array, is_measured: Array, folder: Path
) -> Noise:
    """Return the noise as far as its size goes. The sd is 0 where the keys give none, as for counts."""
    noise_keys = output_keys.noise
    assert noise_keys is not None
    ones = np.ones(int(is_measured.sum()))

    if noise_keys.identified:
        # Only a placeholder, until the reference has been run.
        return Noise(ones)

    if noise_keys.size and noise_keys.size.value:
        return Noise(noise_keys.size.value * ones)

    sd_column = noise_keys.sd_column
    if sd_column is not None:
        is_on_logarithm = output_keys.transform == "log"
        sds = rows.numbers(sd_column) if is_on_logarithm else rows.sds(sd_column, output_keys.column or name)
        sd = sds[is_measured]
        complaint = f"'{sd_column}' must be above 0 wherever '{name}' is measured. Give its sd."
        _require_positive_sd(sd, rows, is_measured, complaint)
        return Noise(sd)

    if noise_keys.relative is not None:
        if output_keys.transform == "log":
            # To first order, a relative error of a value is an absolute error of its logarithm.
            return Noise(noise_keys.relative * ones)
        sd = noise_keys.relative * np.abs(values[is_measured])
        complaint = f"'{name}' is 0, so its relative noise is 0. Empty the cell, or use a column of sds."
        _require_positive_sd(sd, rows, is_measured, complaint)
        return Noise(sd)

    if noise_keys.covariance is not None:
        return _noise_from_covariance(folder / noise_keys.covariance, experiment, is_measured)

    if "scale" in noise_keys.priors or noise_keys.unknown:
        return Noise(ones, estimated=noise_name(name))
    return Noise(0 * ones)


def _require_positive_sd(sd: Array, rows: Rows, is_measured: Array, complaint: str) -> None:
    """Raise `InputError` with the `complaint`, at the first measured value whose `sd` is missing or not above 0."""
    unusable = np.flatnonzero(~(sd > 0))
    if unusable.size:
        row = np.flatnonzero(is_measured)[unusable[0]]
        raise InputError(f"{rows.place(int(row))}: {complaint}")


def _noise_from_covariance(path: Path, experiment: Array, is_measured: Array) -> Noise:
    """Return correlated errors, from a file with a covariance over all the rows, or over any one experiment's."""
    covariance = _read_covariance(path)
    size = len(covariance)
    groups = _rows_covered(size, experiment, is_measured)
    if groups is None:
        raise InputError(
            f"{spelling.file(path)}: the covariance is {size} × {size}, but the output has {is_measured.sum()} "
            "measured values. Give a row and a column for each, in the order of the observations, or one experiment's "
            "matrix if all experiments have equally many."
        )

    matrix_sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(matrix_sd, matrix_sd)
    position_among_measured = np.cumsum(is_measured) - 1

    sd = np.empty(int(is_measured.sum()))
    blocks = []
    for group in groups:
        # The matrix's rows and columns that stand for missing values are dropped.
        kept = np.flatnonzero(is_measured[group])
        positions = position_among_measured[group[kept]]
        sd[positions] = matrix_sd[kept]
        factor = np.linalg.cholesky(correlation[np.ix_(kept, kept)])
        blocks.append((positions, factor))
    return Noise(sd, tuple(blocks))


def _rows_covered(size: int, experiment: Array, is_measured: Array) -> list[Array] | None:
    """Return the groups of rows to each of which a covariance matrix of this size applies, or None if it fits nothing.

    The matrix may cover all experiments at once or each by itself, and may count the rows with missing values or not.
    The first reading that fits its size is taken.
    """
    all_rows = np.arange(len(is_measured))
    measured_rows = all_rows[is_measured]
    rows_by_experiment = [np.flatnonzero(experiment == index) for index in np.unique(experiment[is_measured])]
    measured_rows_by_experiment = [group[is_measured[group]] for group in rows_by_experiment]

    for groups in ([measured_rows], [all_rows], measured_rows_by_experiment, rows_by_experiment):
        if all(len(group) == size for group in groups):
            return groups
    return None


def _read_covariance(path: Path) -> Array:
    """Read a matrix from a table or a `.npy` file. Raises `InputError` unless it is symmetric and positive definite."""
    matrix = _read_npy(path) if path.suffix.lower() == ".npy" else read_matrix(path)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not is_square or not np.isfinite(matrix).all():
        raise InputError(f"{spelling.file(path)}: a covariance must be square, with no missing value. Complete it.")

    variances = np.diag(matrix)
    sd_products = np.sqrt(np.abs(np.outer(variances, variances)))
    asymmetric = np.argwhere(np.abs(matrix - matrix.T) > _ASYMMETRY * sd_products)
    if asymmetric.size:
        row, column = asymmetric[0] + 1
        raise InputError(
            f"{spelling.file(path)}: entry ({row}, {column}) differs from ({column}, {row}). Make them equal."
        )

    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{spelling.file(path)}: the covariance is not positive definite. Write it with more digits, or add each "
            "value's independent variance to the diagonal."
        ) from None
    return np.asarray((matrix + matrix.T) / 2)


def _read_npy(path: Path) -> Array:
    """Read an array of floats from a `.npy` file. Pickles are refused, since loading one can run code."""
    require_file(path)
    try:
        return np.asarray(np.load(path, allow_pickle=False).astype(float))
    except (ValueError, EOFError):
        raise InputError(f"{spelling.file(path)}: this is not an array of numbers. Write it with numpy.save.") from None
