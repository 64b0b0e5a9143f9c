"""Other optima of the emulators' mean, whose misfit may be nothing but emulator error.

The likelihood marks a mode down for its emulator's uncertainty, so one that few runs have visited gets next to no
draws, and hence no picks, even if it is as good as the one found first.

A *misfit* here is the sum of the squared residuals, in units of the noise. A mode's *excess* is its misfit less that of
the posterior's best draw, and its *doubt* is the misfit that the emulators' error alone is expected to cause there.
A *peak* is an optimum as the sampler's search reports it: a `centre` in the sampler's coordinates, and the Cholesky
`factor` of the covariance of Laplace's approximation. With specimens it is a row of `values`, known to be another mode.
"""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.infer.specimens.optimisation import APART
from calibrant.learn.emulator.specimens import moved_experiments
from calibrant.learn.problem import Problem
from calibrant.model.model import Model
from calibrant.store.records import Record

# Two limits on a mode's relative misfit, as `find_other_modes` returns it. Higher ones would miss fewer modes, and
# spend more runs on optima that are none.
CLOSE_MISFIT = 0.15
"""A mode that fits this well is pursued at once, and warned of."""
DISTANT_MISFIT = 0.6
"""One that fits this well is pursued only with runs to spare."""

# An excess this small could be the noise's doing: by itself it lowers the likelihood by only e⁻⁵.
_SMALL_EXCESS = 10
# A doubt below this is lost in the noise, so the likelihood has not marked the mode down for it.
_LEAST_DOUBT = 1
# The emulators' error may explain an excess of up to so many times the doubt: at a peak, and at a point around it.
# Higher values would miss fewer modes, and spend more runs on optima that are none.
_EXCESS_PER_DOUBT = 3
_EXCESS_PER_DOUBT_AROUND = 8
# Points around a peak lie no further than this from it, in sds of the prior, so that they still tell of that peak.
_LONGEST_STEP = 0.5
# A doubt is a mean over the first number of draws, and a typical misfit a median over the second. Both may be rough.
_ERROR_DRAWS = 16
_PRIOR_DRAWS = 64


class OtherMode(NamedTuple):
    """A place outside the posterior that may fit as well."""

    values: Array
    misfit: float
    """From 0, for the misfit of the posterior's best draw, to 1 for that of a typical draw of the prior."""
    is_on_ridge: bool
    """Whether it is so long that it reaches the posterior, and only the ridge's bend makes it look apart."""


class _FitJudge:
    """Computes misfits and doubts, with any estimated noise held at its level in the posterior's best draw."""

    def __init__(self, model: Model, best: Array, rng: np.random.Generator) -> None:
        self._model = model
        self._best = best
        self._rng = rng
        # For each residual, the estimated level of its noise, or 1 where the noise is known.
        self._noise_levels = np.where(model.errors.level_axes < 0, 1, best[model.errors.level_axes])

    def values_at(self, points: Array) -> Array:
        """Turn the sampler's points into rows of values, with their own parameters and the best draw's noise."""
        prior = self._model.prior
        parameter_count = len(prior.parameters)
        parameters = prior.values(points)[:, :parameter_count]
        noise = np.tile(self._best[parameter_count : len(prior.axes)], (len(points), 1))
        return prior.specimens.all_alike(np.column_stack([parameters, noise]))

    def moved_values(self, values: Array) -> Array:
        """Return a mask (rows, measured values) of those whose experiment's parameters differ from the best draw's."""
        data = self._model.data
        has_moved = moved_experiments(self._model.prior.specimens, values, self._best)
        experiment_of_value = np.concatenate([measured.experiment for _, measured in data.measured])
        return np.broadcast_to(has_moved, (len(values), len(data.experiments)))[:, experiment_of_value]

    def misfits(self, values: Array) -> Array:
        """Return the sum of the squared residuals of the emulators' mean, for each row of values."""
        residuals = self._model.residuals(values) / self._noise_levels
        return np.asarray(np.sum(residuals**2, axis=1))

    def doubts(self, values: Array) -> Array:
        """Return the mean sum of squares of random errors of the emulators at the `moved_values`, for each row."""
        repeated = np.repeat(values, _ERROR_DRAWS, axis=0)
        means = self._model.forward.mean(values)
        whitened = []
        drawn = self._model.forward.sample_error(repeated, self._rng)
        for name, errors in self._model.errors.noise.items():
            whitened.append(errors.whiten(drawn[name], np.repeat(means[name], _ERROR_DRAWS, axis=0), repeated))

        squares = np.hstack(whitened).reshape(len(values), _ERROR_DRAWS, -1) ** 2
        return np.asarray(np.sum(squares.mean(axis=1) * self.moved_values(values), axis=1))


def find_other_modes(problem: Problem, model: Model, peaks: list[Record], draws: Array, best: Array) -> list[OtherMode]:
    """Return where other modes may lie, given the sampler's optima and the posterior's `draws` (rows)."""
    prior = problem.prior
    posterior_points = prior.points(draws)[:, : len(prior.parameters)]
    far_peaks = [peak for peak in peaks if "values" in peak or _squared_distances(peak, posterior_points).min() > APART]
    if not far_peaks:
        return []

    rng = generator(problem.seed, "rivals")
    judge = _FitJudge(model, best, rng)
    modes = np.vstack(
        [peak["values"] if "values" in peak else judge.values_at(peak["centre"][None]) for peak in far_peaks]
    )
    doubts = judge.doubts(modes)
    best_misfit = judge.misfits(best[None])[0]
    excesses = judge.misfits(modes) - best_misfit

    prior_draws = judge.values_at(prior.draw(_PRIOR_DRAWS, rng))
    typical_excess = np.median(judge.misfits(prior_draws)) - best_misfit
    relative_misfits = excesses / np.maximum(typical_excess * judge.moved_values(modes).mean(axis=1), 1)

    is_kept = (doubts > _LEAST_DOUBT) & (excesses < _EXCESS_PER_DOUBT * doubts + _SMALL_EXCESS)

    # Where the slopes are in doubt, a peak clings to the best run there, and may be no optimum of the simulator.
    deserves_second_look = ~is_kept & (relative_misfits < CLOSE_MISFIT) & (excesses > _SMALL_EXCESS)
    for index in np.flatnonzero(deserves_second_look):
        neighbour = _doubtful_neighbour(problem, judge, far_peaks[index], excesses[index])
        if neighbour is not None:
            modes[index] = neighbour
            is_kept[index] = True

    other_modes = []
    for index in np.flatnonzero(is_kept):
        is_on_ridge = _is_on_ridge(far_peaks[index], posterior_points)
        misfit = float(relative_misfits[index])
        other_modes.append(OtherMode(modes[index], misfit, is_on_ridge))
    return other_modes


def _is_on_ridge(peak: Record, points: Array) -> bool:
    """Say whether some of the posterior's points (rows, parameters) lie within the peak's longest axis of it."""
    if "factor" not in peak:
        return False
    parameters = slice(points.shape[1])
    longest_sd = np.linalg.norm(peak["factor"][parameters, parameters], ord=2)
    squared_distances = np.sum((points - peak["centre"][parameters]) ** 2, axis=1)
    return bool(squared_distances.min() < APART * longest_sd**2)


def _doubtful_neighbour(problem: Problem, judge: _FitJudge, peak: Record, excess: float) -> Array | None:
    """Return the values around a peak with the most doubt, or None if even that could not explain the peak's excess."""
    if "factor" not in peak:
        return None
    prior = problem.prior
    # A step of k sds adds about k² to the misfit, so each of these is worth up to a quarter of the excess.
    points = _points_around(peak, len(prior.parameters), sds=np.sqrt(excess) / 2)
    log_prior, _ = prior.log_prior(points)
    points = points[np.isfinite(log_prior)]
    if not len(points):
        return None

    values = judge.values_at(points)
    doubts = judge.doubts(values)
    if doubts.max() > excess / _EXCESS_PER_DOUBT_AROUND:
        return np.asarray(values[doubts.argmax()])
    return None


def _squared_distances(peak: Record, points: Array) -> Array:
    """Return the squared distance of each of the points (rows, parameters) from a peak, in that peak's own sds."""
    parameters = slice(points.shape[1])
    offsets = points - peak["centre"][parameters]
    in_sds = np.linalg.solve(peak["factor"][parameters, parameters], offsets.T)
    return np.asarray(np.sum(in_sds**2, axis=0))


def _points_around(peak: Record, parameter_count: int, sds: float) -> Array:
    """Return points so many sds to either side of a peak, along each principal axis of its parameters."""
    directions, widths, _ = np.linalg.svd(peak["factor"][:parameter_count, :parameter_count])
    lengths = np.minimum(sds * widths, _LONGEST_STEP)
    steps = (directions * lengths).T

    noise_count = len(peak["centre"]) - parameter_count
    steps = np.pad(steps, ((0, 0), (0, noise_count)))
    return np.asarray(peak["centre"] + np.vstack([steps, -steps]))
