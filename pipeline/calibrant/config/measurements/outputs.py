"""Reading an output's measured values from the observations, and telling whether it is a scalar or a curve.

The arrays `values`, `experiment` and `coordinate` have an element for each row of the observations: the output's value,
the index of the row's experiment, and the coordinate. An empty cell is NaN. `sides` is not 0 where a value is censored.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.features import Feature, Use, uses_in_keys
from calibrant.config.keys.measurements import OutputKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.censoring import read_values
from calibrant.config.measurements.lengths import require_small_field
from calibrant.config.measurements.noise import read_noise
from calibrant.config.measurements.rows import Rows
from calibrant.config.refusals import require_compatible
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.model.data.measurements import Measured, Noise, Output, Shape
from calibrant.model.data.spectrum import Spectrum


def read_output(
    name: str, keys: CampaignKeys, rows: Rows, experiment: Array, coordinate: Array | None, source: Source
) -> Output:
    """Return an output with its measured values and their noise, or without if the campaign gives it no `noise`.

    An output that is compared as a spectrum is read as a plain curve, for `as_spectrum` to convert.
    """
    output_keys = keys.outputs[name]
    transform: Literal["log"] | None = "log" if output_keys.transform == "log" else None
    if coordinate is None and output_keys.scalar is False:
        raise source.error(["outputs", name, "scalar"], f"a curve needs `coordinate` {spelling.under('observations')}.")

    if output_keys.noise is None:
        shape = _shape(output_keys, looks_scalar=coordinate is None, shows_curve=False)
        return Output(name, shape, transform, None, output_keys.unit)

    column = output_keys.column or name
    values, sides = read_values(name, keys, rows)
    is_measured = ~np.isnan(values)
    if not is_measured.any():
        raise source.error(["outputs", name], f"column '{column}' is empty. Remove `noise` to only predict it.")

    if sides.any():
        first_censored = rows.place(int(np.flatnonzero(sides)[0]))
        require_compatible([*uses_in_keys(keys), Use(Feature.CENSORED, ("outputs", name), first_censored)], source)

    looks_scalar = coordinate is None or _looks_scalar(name, keys, rows, values, sides, experiment, coordinate)
    most_in_one_experiment = np.bincount(experiment[is_measured]).max()
    shape = _shape(output_keys, looks_scalar, shows_curve=most_in_one_experiment > 1)

    measured_at = None
    if coordinate is not None and shape == "scalar":
        is_measured = _without_repeats(values, experiment, coordinate)
    elif coordinate is not None:
        measured_at = coordinate[is_measured]
        _require_coordinates(column, keys, rows, is_measured, coordinate)

    measured_values = values[is_measured]
    if transform == "log":
        _require_positive(column, rows, values, is_measured)
        measured_values = np.log(measured_values)

    noise = read_noise(name, keys, rows, values, experiment, is_measured, source.folder)
    if len(keys.observations.coordinate) > 1:  # A field's places are listed in no order that means anything.
        noise = replace(noise, is_ordered=False)
    censored = sides[is_measured] if sides[is_measured].any() else None
    origins = rows.origins(is_measured)
    measured = Measured(experiment[is_measured], measured_at, measured_values, noise, censored, origins)
    if noise.correlation_length is not None:
        _require_points_to_correlate(name, keys, rows, is_measured, measured, source)
    return Output(name, shape, transform, measured, output_keys.unit)


def as_spectrum(
    output: Output, output_keys: OutputKeys, experiment_count: int, source: Source, to_match: Spectrum | None
) -> Output:
    """Return an output with each experiment's measured signal replaced by its spectrum in dB.

    The frequencies and bins are those of `to_match`, if that is given.
    """
    band_key = ["outputs", output.name, "band"]
    signals = output.measured
    if signals is None or signals.coordinate is None or not output_keys.band:
        raise source.error(band_key, "only a measured curve has a spectrum to compare. Remove `transform` and `band`.")

    times = []
    amplitudes = []
    for index in range(experiment_count):
        positions = np.flatnonzero(signals.experiment == index)
        in_order = positions[np.argsort(signals.coordinate[positions])]
        times.append(signals.coordinate[in_order])
        amplitudes.append(signals.values[in_order])

    if any((np.diff(signal_times) == 0).any() for signal_times in times):
        raise source.error(band_key, "a signal has two values at one time. Tell its repeats apart with `experiment`.")
    try:
        spectrum = Spectrum.create(times, output_keys.band, output_keys.bins)
    except ValueError as error:
        raise source.error(band_key, f"{error}.") from None
    if to_match is not None:
        spectrum = Spectrum(to_match.frequencies, to_match.starts, spectrum.times)

    with_signal = [index for index in range(experiment_count) if len(times[index])]
    decibels = np.concatenate([spectrum(amplitudes[index], index) for index in with_signal])
    # The keys allow a spectrum only noise that is the same on every row.
    noise = Noise(np.full(len(decibels), signals.noise.sd[0]), estimated=signals.noise.estimated)
    measured = Measured(
        experiment=np.repeat(with_signal, len(spectrum.starts)),
        coordinate=np.tile(spectrum.centres, len(with_signal)),
        values=decibels,
        noise=noise,
    )
    return replace(output, shape="curve", measured=measured, spectrum=spectrum)


def _shape(output_keys: OutputKeys, looks_scalar: bool, shows_curve: bool) -> Shape:
    """Return what the simulator must give for an output. The key `scalar` overrules what the measurements suggest.

    `shows_curve` says whether some experiment has several values of it. If none has, a number serves as well as a
    curve.
    """
    if output_keys.scalar is not None:
        return "scalar" if output_keys.scalar else "curve"
    if looks_scalar:
        return "scalar"
    return "curve" if shows_curve else "either"


def _looks_scalar(
    name: str, keys: CampaignKeys, rows: Rows, values: Array, sides: Array, experiment: Array, coordinate: Array
) -> bool:
    """Return whether an output is written like a scalar, in observations that have a coordinate.

    People write a scalar on rows with no coordinate, or fill it down the rows of a real curve. Values that are filled
    down with no real curve beside them are a flat curve.
    """
    if np.isnan(coordinate[~np.isnan(values)]).all():
        return True
    if not _is_filled_down(values, experiment, coordinate):
        return False

    # A curve of counts may well be 0 throughout, and any curve below a limit of detection.
    noise_keys = keys.outputs[name].noise
    is_zero_count = noise_keys is not None and noise_keys.family.is_of_counts and np.nanmax(values) == 0
    if is_zero_count or sides[~np.isnan(values)].all():
        return False

    for other_name, other_keys in keys.outputs.items():
        if other_keys.noise and other_name != name:
            other_values = rows.numbers(other_keys.column or other_name, bounds=True)
            if not _is_filled_down(other_values, experiment, coordinate):
                return True
    return False


def _is_filled_down(values: Array, experiment: Array, coordinate: Array) -> bool:
    """Return whether each experiment repeats one value at several coordinates. Rows that lack either are ignored."""
    has_both = ~np.isnan(values) & ~np.isnan(coordinate)
    for index in np.unique(experiment[has_both]):
        in_experiment = has_both & (experiment == index)
        is_repeated = np.ptp(values[in_experiment]) == 0 and np.ptp(coordinate[in_experiment]) > 0
        if not is_repeated:
            return False
    return True


def _without_repeats(values: Array, experiment: Array, coordinate: Array) -> Array:
    """Return whether each row holds a measurement of a scalar.

    A value that is filled down an experiment's curve counts once, on its first row. Every value on a row with no
    coordinate counts.
    """
    is_measured = ~np.isnan(values)
    curve_rows = np.flatnonzero(is_measured & ~np.isnan(coordinate))
    pairs = np.column_stack([experiment[curve_rows], values[curve_rows]])
    _, first_occurrences = np.unique(pairs, axis=0, return_index=True)

    repeats = np.delete(curve_rows, first_occurrences)
    is_measured[repeats] = False
    return np.asarray(is_measured)


def _require_coordinates(column: str, keys: CampaignKeys, rows: Rows, is_measured: Array, coordinate: Array) -> None:
    """Raise `InputError` for the first row that has a value of a curve but no coordinate."""
    bad_rows = np.flatnonzero(is_measured & np.isnan(coordinate))
    if bad_rows.size:
        place = rows.place(int(bad_rows[0]))
        names = "' or '".join(keys.observations.coordinate)
        raise InputError(f"{place}: '{column}' has a value but '{names}' has none. Fill it in, or delete the row.")


def _require_points_to_correlate(
    name: str, keys: CampaignKeys, rows: Rows, is_measured: Array, measured: Measured, source: Source
) -> None:
    """Raise `InputError` unless an output's values lie on curves or fields, with each point measured once."""
    key = ["outputs", name, "noise", "correlation_length"]
    if measured.coordinate is None:
        raise source.error(
            key, f"this needs a curve. Name its `coordinate` {spelling.under('observations')}, or remove this."
        )
    if len(keys.observations.coordinate) > 1:
        require_small_field(int(np.bincount(measured.experiment).max()), "one experiment", key, source)

    order = np.lexsort((measured.coordinate, measured.experiment))
    is_repeat = (np.diff(measured.coordinate[order]) == 0) & (np.diff(measured.experiment[order]) == 0)
    if is_repeat.any():
        repeat = order[1:][is_repeat].min()
        raise InputError(
            f"{rows.place(int(np.flatnonzero(is_measured)[repeat]))}: '{name}' has a second value at this "
            f"{' and '.join(keys.observations.coordinate)}, and correlated errors would make the two equal. If it was "
            "measured several times, tell them apart by a column, and name that as `experiment` "
            f"{spelling.under('observations')}."
        )


def _require_positive(column: str, rows: Rows, values: Array, is_measured: Array) -> None:
    """Raise `InputError` for the first measured value that has no logarithm."""
    bad_rows = np.flatnonzero(is_measured & (values <= 0))
    if bad_rows.size:
        row = int(bad_rows[0])
        raise InputError(
            f"{rows.place(row)}: '{column}' is {values[row]:g}, which has no logarithm. "
            'Leave the cell empty, or remove transform = "log".'
        )
