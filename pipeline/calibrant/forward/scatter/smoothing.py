"""An emulator of the mean over seeds of a simulator that scatters.

It is a `CurveEmulator` of the few components that depend on the inputs. Each part has a nugget of its own, and each
run a *roughness*: the factor on all those nuggets, which follows the size of the scatter over the inputs.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.curves import CurveEmulator, Part
from calibrant.forward.emulators.fitting import fit_hyperparameters
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.forward.emulators.transform import OutputTransform
from calibrant.forward.scatter import components, size
from calibrant.store.records import Record

# The first component of each part. Components that share a part share their ratio of signal to scatter, which falls
# from one to the next, so the parts are small.
_PART_STARTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 28, 36)


@dataclass(frozen=True, kw_only=True)
class SmoothEmulator(CurveEmulator):
    """An emulator whose variance is that of its own error alone. It also keeps what it needs to judge the scatter."""

    curves: Array = field(repr=False)
    """What it has learnt from, on its own scale: (runs, columns)."""
    scale: Array
    """The size of the noise in each column, up to a factor."""
    filters: Array
    """See `components.shape_filters`."""
    scores: Array
    """The runs' weights (runs, components), before each part rotated its own."""
    log_roughness: Kriging | None
    """None if the scatter is taken to have one size everywhere."""

    @property
    def x(self) -> Array:
        """The runs' inputs: (runs, inputs)."""
        return self.parts[0].kriging.x

    @property
    def roughness(self) -> Array:
        """Each run's variance as a multiple of that of a typical run: (runs,)."""
        return self.parts[0].kriging.roughness

    def roughness_at(self, x: Array) -> Array:
        """Return the roughness (points,) of runs at the points `x` (points, inputs)."""
        if self.log_roughness is None:
            return np.ones(len(x))
        return size.roughness_at(self.log_roughness, x)

    def fitted(self) -> Array:
        """Return its mean at each of its runs: (runs, columns)."""
        return np.asarray(self.offset + self.mean_weights(self.x) @ self.basis)

    def leftovers(self) -> Array:
        """Return what the components do not hold of each run: (runs, columns)."""
        weights = np.hstack([part.kriging.y for part in self.parts])
        return np.asarray(self.curves - self.offset - weights @ self.basis)

    def scatter(self) -> Array:
        """Return each run's estimated scatter (runs, columns): its residual, enlarged by what the fit took of it."""
        spare_runs = max(len(self.x) - len(self.basis) - 1, 1)
        scatter = self.leftovers() * np.sqrt(len(self.x) / spare_runs)
        for part in self.parts:
            errors, variances = part.kriging.leave_one_out()
            scatter += (errors * np.sqrt(_shares_of_scatter(part, variances))[:, None]) @ part.basis
        return np.asarray(scatter)

    def leave_one_out(self, depth: int = 0) -> tuple[Array, Array]:
        """Return the leave-one-out errors and their variances, which include the scatter of the run left out."""
        errors, variance = super().leave_one_out()
        leftovers = self.leftovers()
        leftover_variance = np.mean(leftovers**2 / self.roughness[:, None], axis=0)
        return errors + leftovers, variance + np.outer(self.roughness, leftover_variance)

    def blind_to(self, runs: Array, depth: int = 0) -> "SmoothEmulator":
        """Return an emulator whose mean is as if the runs with these indices had not been made."""
        kept = np.setdiff1d(np.arange(len(self.x)), runs)
        curves = self.curves[kept] / self.scale
        shapes = components.regressed_shapes(self.scores[kept], curves, self.roughness[kept], self.filters) * self.scale

        parts = []
        for part, group in zip(self.parts, _groups(len(self.basis)), strict=True):
            rotation = np.linalg.lstsq(self.scores[:, group], part.kriging.y, rcond=None)[0]
            parts.append(replace(part, kriging=part.kriging.blind_to(runs), basis=rotation.T @ shapes[1:][group]))
        return replace(self, offset=shapes[0], parts=tuple(parts))


def fit_smoother(x: Array, curves: Array, scale: Array, kernel: str | None, trend: str) -> Record:
    """Return what `smoother_from` needs for an emulator of `curves` (runs, columns) at `x` (runs, inputs).

    A first fit takes the scatter to have one size. Its residuals give the roughness, and the directions in which the
    runs scatter most, for the second. Without a `kernel`, each part of the second gets the likelier one: averaging
    reaches further under the smoother kernel, where the simulator allows it.
    """
    first = _fit_once(x, curves / scale, np.ones(len(x)), None, kernel or "matern52", trend, warp=False)
    emulator = smoother_from(first | {"size": None}, x, curves, scale)

    size_record = size.fit_log_roughness(x, *_variances_of_runs(emulator))
    roughness = size.roughness_at(size.log_roughness_from(size_record, x), x)
    second = _fit_once(x, curves / scale, roughness, emulator.scatter() / scale, kernel, trend, warp=True)
    return second | {"size": size_record}


def smoother_from(
    record: Record, x: Array, curves: Array, scale: Array, transform: OutputTransform | None = None
) -> SmoothEmulator:
    """Return the emulator that `fit_smoother` found for these runs. Their `curves` have been compressed already."""
    log_roughness = None if record["size"] is None else size.log_roughness_from(record["size"], x)
    roughness = np.ones(len(x)) if log_roughness is None else size.roughness_at(log_roughness, x)

    scores = record["scores"]
    filters = components.shape_filters(scores, curves / scale, roughness)
    shapes = components.regressed_shapes(scores, curves / scale, roughness, filters) * scale
    parts = []
    for fields, group in zip(record["parts"], _groups(scores.shape[1]), strict=True):
        hyperparameters = Hyperparameters(**fields)
        parts.append(Part.create(hyperparameters, x, scores[:, group], shapes[1:][group], roughness, smooths=True))
    return SmoothEmulator(
        shapes[0],
        tuple(parts),
        transform or OutputTransform(),
        curves=curves,
        scale=scale,
        filters=filters,
        scores=scores,
        log_roughness=log_roughness,
    )


def _fit_once(
    x: Array, curves: Array, roughness: Array, residuals: Array | None, kernel: str | None, trend: str, warp: bool
) -> Record:
    """Return the chosen components' scores and each part's hyperparameters, for curves in units of the noise."""

    def fit(scores: Array) -> Hyperparameters:
        return fit_hyperparameters(x, scores, kernel, trend, warp=warp, roughness=roughness, scatters=True)

    centred = curves - np.average(curves, axis=0, weights=1 / roughness)
    all_scores = components.principal_scores(centred, roughness, residuals)
    leading = fit(all_scores[:, :1])
    scores = all_scores[:, components.with_signal(x, all_scores, roughness, leading)]

    later = [fit(scores[:, group]) for group in _groups(scores.shape[1])[1:]]
    return {"scores": scores, "parts": [vars(hyperparameters) for hyperparameters in (leading, *later)]}


def _groups(count: int) -> list[slice]:
    """Return which of `count` components each part holds."""
    starts = [start for start in _PART_STARTS if start < count]
    return [slice(start, stop) for start, stop in pairwise([*starts, count])]


def _shares_of_scatter(part: Part, left_out_variances: Array) -> Array:
    """Return the share (runs,) of each run's error, when it is left out, that is its own scatter."""
    return np.asarray(np.minimum(part.kriging.nugget * part.kriging.roughness / left_out_variances, 1))


def _variances_of_runs(emulator: SmoothEmulator) -> tuple[Array, Array]:
    """Return each run's variance as its residuals show it, up to a factor, and the degrees of freedom of that.

    The emulator takes all runs to be alike. A run far from all others is fitted closely, and tells little.
    """
    squares = np.zeros(len(emulator.x))
    freedom = np.zeros(len(emulator.x))
    for part in emulator.parts:
        errors, variances = part.kriging.leave_one_out()
        shares = _shares_of_scatter(part, variances)
        squares += shares * np.sum(errors**2 / (part.variances + 1e-300), axis=1) / variances
        freedom += shares * len(part.basis)

    leftovers = emulator.leftovers() / emulator.scale
    eigenvalues = np.linalg.svd(leftovers, compute_uv=False) ** 2
    has_leftovers = min(leftovers.shape) > len(emulator.basis) + 1 and eigenvalues.sum() > 0
    if has_leftovers:
        shares = eigenvalues / eigenvalues.sum()
        leftover_freedom = 1 / np.sum(shares**2)
        leftover_squares = np.sum(leftovers**2, axis=1)
        squares += leftover_freedom * leftover_squares / leftover_squares.mean()
        freedom += leftover_freedom
    return squares / np.maximum(freedom, 1e-300), freedom
