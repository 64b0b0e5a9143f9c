"""Choosing from the runs whether an output is emulated as it is, by its logarithm, or by something between.

The choice is by trial: an emulator is fitted on each scale, and predicts each run from the others. A run's *size* is
the root mean square of its curve.
"""

import math

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.curves import CurveEmulator, Part, principal_components
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.hashing import digest
from calibrant.learn.emulator.scatter.scales import likeliest_transform
from calibrant.learn.emulator.training import NearestMeasurements, Training
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

# Compression is tried only where the largest run, or the measurements, are this many times the median run; or that is
# this many times the run at the tenth percentile. Each trial costs a fit, and outputs that merely pass through zero
# should not pay for it.
_SPAN_ABOVE = 10
_SPAN_BELOW = 30
# The linear widths to try, as multiples of the measurements' size. The logarithm is tried too, where it exists.
_LINEAR_WIDTHS = (1.0, 0.03)
# Where the errors grow with the value, the widths are these multiples of the smallest error, as well as that size.
_LINEAR_WIDTHS_PER_ERROR = (10.0, 0.3, 3e-3, 1e-6, 1e-12)
# In units of the noise, errors below the first are all harmless, and those above the second all useless. Without these
# ends, runs that hardly matter would decide.
_ERRORS_THAT_COUNT = (1e-3, 1e6)
# It must divide the errors by this much, since a compressed emulator's likelihood is dearer and its widths rougher.
_LEAST_GAIN = 2.0
# The trials are judged on this share of the runs, and on at least so many: those nearest in size to the measurements.
_JUDGED_SHARE = 1 / 3
_FEWEST_JUDGED = 5


def choose_transform(
    training: Training, kernel: str, trend: str, stages: Stages, stochastic: str | None = None
) -> OutputTransform:
    """Return the compression under which an emulator best predicts the runs that are as large as the measurements.

    For a prediction, the errors that it expects at the `aims` count as much. `stochastic` is the campaign's key.
    Of several levels, the cheapest decides, since it has the most runs.
    """
    is_positive = all((of_level.curves > 0).all() for of_level in training.by_depth)
    training = training.by_depth[-1]
    if training.errors is not None and stochastic != "physical":
        return _choose_for_growing_errors(training, is_positive, kernel, trend, stages)

    sizes = _sizes(training.curves)
    tenth, median = np.percentile(sizes, [10, 50])
    typical = _typical_size(training, median)
    if max(sizes.max(), typical) <= _SPAN_ABOVE * median and median <= _SPAN_BELOW * tenth:
        return OutputTransform()

    linear_widths = [np.inf, *(factor * typical for factor in _LINEAR_WIDTHS)]
    if is_positive:
        linear_widths.append(0.0)
    if stochastic:
        return likeliest_transform(training, linear_widths, typical, trend, stages)

    distances = np.abs(np.log(np.maximum(sizes, 1e-300)) - np.log(typical))
    judged = np.argsort(distances)[: max(int(_JUDGED_SHARE * len(sizes)), _FEWEST_JUDGED)]
    shared = (training.x, training.curves, judged, kernel, trend, training.aims)
    records = stages.each("transform", digest(VERSION, shared, linear_widths), _try_on_worker, shared, linear_widths)

    log_errors = np.array([record["log_error"] for record in records])
    log_errors[0] -= np.log(_LEAST_GAIN)
    return OutputTransform(float(linear_widths[int(log_errors.argmin())]))


def _choose_for_growing_errors(
    training: Training, is_positive: bool, kernel: str, trend: str, stages: Stages
) -> OutputTransform:
    """Return the compression under which an emulator errs least, in units of errors whose size depends on the value.

    Small values matter as much as large ones then, so every scale is tried. It is judged at each setting of the
    controls, on those of the runs near it that fit best.
    """
    assert training.errors is not None
    typical = _typical_size(training, float(np.median(_sizes(training.curves))))
    linear_widths = [typical, *(factor * float(training.scale.min()) for factor in _LINEAR_WIDTHS_PER_ERROR)]
    is_of_shares = training.errors.noise.trials is not None
    if is_positive and not is_of_shares:
        linear_widths.append(0.0)
    transforms = [OutputTransform(), *(OutputTransform(linear_width, is_of_shares) for linear_width in linear_widths)]

    trials = [(transform, training.scale_under(transform)) for transform in transforms]
    shared = (training.x, training.curves, kernel, trend)
    records = stages.each("left-out", digest(VERSION, shared, trials), _predict_on_worker, shared, trials)

    scores = []
    for transform, record in zip(transforms, records, strict=True):
        log_errors = [_log_errors(group, training.curves, record["predicted"], transform) for group in training.nearest]
        scores.append(np.mean(np.concatenate(log_errors)))
    return transforms[int(np.nanargmin(scores))]


def _log_errors(group: NearestMeasurements, curves: Array, predicted: Array, transform: OutputTransform) -> Array:
    """Return the logarithms of the errors with which a group's best runs are `predicted`, in units of the noise.

    Both arrays are (all the runs, coordinates).
    """
    errors = group.errors
    actual = curves[group.runs][:, group.columns]
    values = np.repeat(errors.typical_values(), len(actual), axis=0)
    best_first = np.argsort(-errors.log_density(actual, values))
    judged = best_first[: math.ceil(max(_JUDGED_SHARE, _FEWEST_JUDGED / len(curves)) * len(actual))]

    emulated = errors.within_range(predicted[group.runs][:, group.columns], transform.resolution)
    whitened = (emulated - actual)[judged] / errors.sds(actual[judged], values[judged])
    return np.asarray(np.log(np.clip(_sizes(whitened), *_ERRORS_THAT_COUNT)))


def _sizes(curves: Array) -> Array:
    """Return the root mean square of each of the curves (runs, coordinates), without overflow for huge ones."""
    return np.asarray(np.hypot.reduce(np.abs(curves), axis=1) / np.sqrt(curves.shape[1]))


def _typical_size(training: Training, median_run: float) -> float:
    """Return the size of the output's measured values; or, if it has none but zeros, that of the runs."""
    measured = training.output.measured
    if measured is not None and measured.values.any():
        trials = 1 if measured.noise.trials is None else measured.noise.trials
        return float(_sizes((measured.values / trials)[None])[0])
    return float(median_run or _sizes(training.curves).max())


def _try_on_worker(shared: tuple[Array, Array, Array, str, str, Array | None], linear_width: float) -> Record:
    """Fit an emulator under one transform, and return the mean logarithm of its leave-one-out errors.

    That is averaged with the same for its sds at any aims.
    """
    x, curves, judged, kernel, trend, aims = shared
    transform = OutputTransform(linear_width)
    emulator, unit = _trial_emulator(x, transform.compress(curves), np.ones(curves.shape[1]), kernel, trend)
    left_out_errors, _ = emulator.leave_one_out()
    predicted = transform.expand(transform.compress(curves) - unit * left_out_errors)

    errors = [predicted[judged] - curves[judged]]
    if aims is not None:
        mean, variance = emulator.predict(aims)
        errors.append(unit * np.sqrt(variance) * transform.slope(unit * mean))
    return {"log_error": float(np.mean([np.mean(np.log(_sizes(rows) + 1e-300)) for rows in errors]))}


def _predict_on_worker(shared: tuple[Array, Array, str, str], trial: tuple[OutputTransform, Array]) -> Record:
    """Fit an emulator under a compression, with the noise's pattern on its scale. Predict each run from the rest."""
    x, curves, kernel, trend = shared
    transform, pattern = trial
    compressed = transform.compress(curves)
    emulator, unit = _trial_emulator(x, compressed, pattern, kernel, trend)
    errors, _ = emulator.leave_one_out()
    return {"predicted": transform.expand(compressed - unit * errors)}


def _trial_emulator(x: Array, curves: Array, pattern: Array, kernel: str, trend: str) -> tuple[CurveEmulator, float]:
    """Return a quick emulator of the curves in units of their largest value, and that value."""
    largest = float(np.abs(curves).max()) or 1.0  # Uncompressed runs may be too large to be squared.
    offset, scores, basis = principal_components(curves / largest, pattern, centred=True)
    hyperparameters = fit_hyperparameters(x, scores, kernel, trend, warp=False)
    return CurveEmulator(offset, (Part.create(hyperparameters, x, scores, basis),)), largest
