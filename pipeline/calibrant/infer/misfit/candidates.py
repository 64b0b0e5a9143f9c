"""The terms that may be added, with their priors. All scales come from the measurements and the stated noise."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.infer.misfit.linearised import Linearised
from calibrant.model.data.measurements import Discrepancy, Measured, Output
from calibrant.model.misfit.draws import range_of
from calibrant.model.misfit.joint import experiments_of
from calibrant.model.misfit.summaries import spans_of
from calibrant.model.misfit.terms import Kind, Pattern
from calibrant.model.priors.marginal import Marginal

# Correlation lengths lie this factor apart, from about the distance between measurements to so many times their range.
_LENGTH_STEP = 2.0
_LONGEST = 8.0
_MOST_LENGTHS = 14
_KERNELS = ("exponential", "matern52", "transient")
# The last is Matérn's with a length that grows from the curves' start, beyond this share of their range.
_TRANSIENT = 0.02
# A term has one of these lengths along the controls, in their ranges. With None, each experiment has its own.
_SHARINGS = (None, None, None, 0.5, 1.5, 4.5)
# An output may have so many processes, such as a drift and a shared one.
_PROCESSES = 2
# Further noise below this share of the stated one would change no interval by much.
_LEAST_NOISE = 0.5
# An estimated noise keeps this share of the residuals' roughness. A wide prior would favour none, beside a short drift.
_LEAST_LEVEL = 0.2
# No term is larger than this many times the residuals. A fit hides part of a misfit, but seldom more than that.
_LARGEST = 8.0
# Specimens differ by no more than this many sds of the prior, and have no more than so many values in all.
_WIDEST_SPECIMENS = 1.0
_MOST_SPECIMEN_VALUES = 200
# A declared discrepancy has the lengths of one of so many draws of the stated posterior.
_DECLARED_DRAWS = 5
_UNCORRELATED = 1e-12


@dataclass(frozen=True)
class Candidate:
    """A term whose size and pattern are yet to be chosen."""

    output: str
    pattern: Callable[..., Pattern]
    """Takes one of each of the `options`."""
    options: tuple[Sequence[Any], ...] = ()
    """Equally likely ones. The first are in order, so that neighbours are alike."""
    size: Marginal | float = 1.0
    """A prior, or the fixed size."""
    unit: float = 1.0
    """The term's size is that over this."""
    is_stated: bool = False
    """Whether it belongs to the stated errors, and so is always there."""
    estimates: str | None = None
    """The name under which the campaign estimates its size, if it does."""


def candidates(linearised: Linearised, stated_draws: Array) -> list[Candidate]:
    """Return all that may make up the errors but for outliers, given draws (rows) of the stated posterior."""
    found: list[Candidate] = []
    for output, measured in linearised.model.data.measured:
        if output.name in linearised.names:
            found += _stated(linearised, output, measured, stated_draws)
            found += _added(linearised, output, measured)
    return found + list(_specimens(linearised))


def has_free_level(measured: Measured) -> bool:
    """Return whether one estimated factor sets the size of all the stated noise."""
    return measured.noise.estimated is not None and measured.noise.proportional is None


def _stated(linearised: Linearised, output: Output, measured: Measured, draws: Array) -> Iterator[Candidate]:
    prior = linearised.model.prior
    noise = partial(Pattern, Kind.STATED)
    if measured.noise.estimated and has_free_level(measured):
        axis = prior.names.index(measured.noise.estimated)
        level = float(linearised.values[0, axis])
        levels = prior.axes[axis].prior
        least = _LEAST_LEVEL * min(linearised.roughness(output.name), 1) * level
        levels = replace(levels, lower=max(levels.lower, least))
        yield Candidate(output.name, noise, size=levels, unit=level, is_stated=True, estimates=measured.noise.estimated)
    else:
        yield Candidate(output.name, noise, is_stated=True)

    if output.discrepancy:
        scale = output.discrepancy.scale
        rows = draws[even_indices(len(draws), _DECLARED_DRAWS)]
        patterns = [_declared(linearised, measured, output.discrepancy, row) for row in rows]
        patterns.sort(key=lambda pattern: pattern.lengths)
        size = prior.axes[prior.names.index(scale)].prior if isinstance(scale, str) else scale
        name = scale if isinstance(scale, str) else None
        yield Candidate(output.name, _itself, (patterns,), size, is_stated=True, estimates=name)


def _itself(pattern: Pattern) -> Pattern:
    return pattern


def _declared(linearised: Linearised, measured: Measured, discrepancy: Discrepancy, values: Array) -> Pattern:
    """Return the pattern of a declared discrepancy at one row of values."""
    model = linearised.model
    lengths = {}
    for axis, length in discrepancy.lengths.items():
        lengths[axis] = float(values[model.prior.names.index(length)]) if isinstance(length, str) else length
    along = tuple(lengths.get(name, 1.0) for name in measured.field or [str(model.data.coordinate)])
    across = tuple(lengths.get(control.name, _UNCORRELATED) for control in model.data.controls)
    return Pattern(Kind.DECLARED, discrepancy.kernel, along, across, None, discrepancy.proportional_to)


def _added(linearised: Linearised, output: Output, measured: Measured) -> Iterator[Candidate]:
    name = output.name
    fit = linearised.fit[name]
    noise = float(np.median(linearised.stated_sds(name)))
    residuals = np.delete(linearised.target(name) - fit, list(linearised.suspects[name]))
    largest = _LARGEST * max(float(np.sqrt(np.mean(residuals**2))), noise)
    noise_sizes = Marginal.create("loguniform", lower=_LEAST_NOISE * noise, upper=largest)
    # An error that all values share moves the parameters once it exceeds the noise of their mean.
    least = noise * min(_LEAST_NOISE, 2 / np.sqrt(len(fit)))
    process_sizes = Marginal.create("loguniform", lower=least, upper=largest)

    # Errors may grow with the value itself, or with its change from where it rests.
    zeros: list[float] = []
    if np.ptp(fit) > 1e-6 * np.abs(fit).max():
        zeros = [float(fit.min()), float(fit.max())]
        zeros += [0.0] if output.transform is None and not output.spectrum else []
        yield Candidate(name, lambda zero: Pattern(Kind.GROWING_NOISE, zero=zero), (zeros,), noise_sizes)
    if not has_free_level(measured):
        yield Candidate(name, partial(Pattern, Kind.NOISE), (), noise_sizes)

    is_curve = measured.coordinate is not None and measured.field is None
    coordinates = linearised.covariances[name].coordinates
    extent = np.array([coordinates.min(axis=0), spans_of(coordinates)])
    options = (_lengths(coordinates), _KERNELS if is_curve else _KERNELS[:2], _SHARINGS, [None, None, *zeros])
    for _ in range(_PROCESSES):
        yield Candidate(name, partial(_process, extent, _control_ranges(linearised)), options, process_sizes)


def _process(
    extent: Array, control_ranges: Array, share: float, kernel: str, sharing: float | None, zero: float | None
) -> Pattern:
    """Return the pattern whose lengths are a `share` of the coordinates' ranges."""
    kind = Kind.DRIFT if sharing is None else Kind.SHARED
    control_lengths = None if sharing is None else tuple((sharing * control_ranges).tolist())
    start, spans = extent
    if kernel != "transient":
        return Pattern(kind, kernel, tuple((share * spans).tolist()), control_lengths, zero)
    warp = (float(start[0]), _TRANSIENT * float(spans[0]))
    return Pattern(kind, "matern52", (share * math.asinh(1 / _TRANSIENT),), control_lengths, zero, warp=warp)


def _lengths(coordinates: Array) -> list[float]:
    """Return the choices of a process's length as a share of the coordinates' ranges, the shortest first."""
    spacing = len(np.unique(coordinates, axis=0)) ** (-1 / coordinates.shape[1])
    count = min(int(np.log(_LONGEST / spacing) / np.log(_LENGTH_STEP)) + 1, _MOST_LENGTHS)
    return [_LONGEST / _LENGTH_STEP**step for step in reversed(range(count))]


def _control_ranges(linearised: Linearised) -> Array:
    data = linearised.model.data
    experiments = [data.experiments[index] for index in experiments_of(linearised.covariances)]
    ranges = []
    for control in data.controls:
        tested = np.array([experiment.controls[control.name] for experiment in experiments])
        ranges.append(1.0 if control.is_text else range_of(tested))
    return np.array(ranges)


def _specimens(linearised: Linearised) -> Iterator[Candidate]:
    """Yield a candidate for each parameter that single experiments could tell from its prior."""
    experiments = experiments_of(linearised.covariances)
    count = len(experiments)
    slopes = np.vstack([one.summaries.weights.T @ one.summaries.slopes for one in linearised.covariances.values()])
    # With one value in each experiment, specimens are just noise.
    if count < 2 or len(slopes) < 2 * count or count * slopes.shape[1] > _MOST_SPECIMEN_VALUES:
        return

    ranges = _control_ranges(linearised)
    data = linearised.model.data
    numeric = [control.name for control in data.controls if not control.is_text]
    settings = {tuple(data.experiments[index].controls[name] for name in numeric) for index in experiments}
    sharings = _SHARINGS if len(settings) > 2 else (None,)
    # The least that one experiment would show, and the most that leaves the outputs anything like what they are.
    least = (np.sum(slopes**2, axis=0) / count + 1e-300) ** -0.5
    most = np.full(len(least), _WIDEST_SPECIMENS)
    for covariances in linearised.covariances.values():
        effects = np.sqrt(np.mean(covariances.summaries.slopes**2, axis=0)) + 1e-300
        most = np.minimum(most, np.sqrt(np.mean(covariances.summaries.target**2)) / effects / 2)

    for index in np.flatnonzero(most > 2 * least).tolist():
        sizes = Marginal.create("loguniform", lower=least[index], upper=most[index])
        yield Candidate("", partial(_own_values, index, ranges), (sharings,), sizes)


def _own_values(index: int, control_ranges: Array, sharing: float | None) -> Pattern:
    lengths = None if sharing is None else tuple((sharing * control_ranges).tolist())
    return Pattern(Kind.SPECIMENS, control_lengths=lengths, index=index)
