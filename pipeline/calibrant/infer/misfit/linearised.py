"""A model that is linear around one set of parameters, with the summaries of its residuals there."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import spatial, special

from calibrant.arrays import Array, even_indices
from calibrant.derivatives import jacobian
from calibrant.model.data.measurements import Measured, selection
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.misfit.summaries import Covariances, Summaries, coordinates_of, spans_of, spread_points
from calibrant.model.model import Model

# An output gets about so many summaries. The evidence costs their cube.
_SUMMARIES = 200
# Where values are summed, this share of the bins holds one value, in runs of so many, to show short correlations.
_SHARE_OF_SINGLES = 0.25
_RUN_OF_SINGLES = 3
# A value is suspected of being an outlier if it stands out from the median of so many neighbours, further than would
# happen by chance to this many values of the output. At most the last figures' share and number of them are.
_NEIGHBOURS = 6
_SUSPECTS_BY_CHANCE = 0.5
_LARGEST_SHARE_OF_SUSPECTS = 0.25
_MOST_SUSPECTS = 60
# An emulator's error is represented by so many draws. It counts at this multiple, so that it is never taken for misfit.
_ERROR_DRAWS = 16
_ERROR_FACTOR = 3.0


@dataclass(frozen=True)
class Linearised:
    """The outputs, their slopes and their summaries at one row of values."""

    model: Model
    values: Array
    """(1, axes)"""
    fit: Mapping[str, Array]
    slopes: Mapping[str, Array]
    """By the parameters, in the sampler's coordinates: (measured values, parameters)."""
    emulator_errors: Mapping[str, Array]
    """Columns (measured values, k) whose products make up the covariance of the forward model's own error."""
    names: Collection[str]
    """The outputs whose errors may be enlarged."""

    @classmethod
    def at(
        cls, model: Model, values: Array, steps: Array, names: Collection[str], rng: np.random.Generator
    ) -> "Linearised | None":
        """Linearise a model at one row of values, with a step for each parameter. Returns None if a run fails."""
        prior = model.prior
        fit = model.forward.mean(values)
        at_values = np.hstack(list(fit.values()))[0]

        def outputs_at(points: Array) -> Array:
            return np.hstack(list(model.forward.mean(prior.values(points)).values()))

        with np.errstate(all="ignore"):
            slopes = jacobian(outputs_at, prior.points(values[0]), steps, prior.bounds(), at_values).T
        if not np.isfinite(slopes).all():
            return None

        ends = np.cumsum([mean.shape[1] for mean in fit.values()])[:-1]
        drawn = model.forward.sample_error(np.repeat(values, _ERROR_DRAWS, axis=0), rng)
        errors = {name: drawn.get(name, np.zeros((_ERROR_DRAWS, mean.shape[1]))).T for name, mean in fit.items()}
        return cls(
            model,
            values,
            fit={name: mean[0] for name, mean in fit.items()},
            slopes=dict(zip(fit, np.split(slopes, ends), strict=True)),
            emulator_errors={name: _ERROR_FACTOR * columns / np.sqrt(_ERROR_DRAWS) for name, columns in errors.items()},
            names=names,
        )

    @property
    def centre(self) -> Array:
        """The parameters, in the sampler's coordinates."""
        prior = self.model.prior
        return np.asarray(prior.points(self.values[0])[: len(prior.parameters)])

    @cached_property
    def covariances(self) -> dict[str, Covariances]:
        """For each of `names`, its summaries with the means to compute terms' covariances."""
        return {name: Covariances(self.model.data, self._measured(name), self._summarise(name)) for name in self.names}

    def stated_sds(self, name: str) -> Array:
        """Return the sd of the stated noise at each of an output's measured values."""
        return np.asarray(self._stated_errors(name).sds(self.fit[name][None], self.values)[0])

    def target(self, name: str) -> Array:
        """Return the simulated values that would leave an output no residual. Any will do beyond a censored value."""
        measured = self._measured(name)
        target = measured.values * self.model.errors.noise[name].unit
        if measured.censored is None:
            return np.asarray(target)
        return np.where(measured.censored * (self.fit[name] - target) > 0, self.fit[name], target)

    @cached_property
    def suspects(self) -> dict[str, dict[int, float]]:
        """For each of `names`, the positions of the values that may be outliers, each with how far it stands out."""
        return {name: self._find_suspects(name) for name in self.names}

    @cached_property
    def fixed_gram(self) -> Array:
        """What the prior and the other outputs know, as the Gram matrix of their whitened residuals and slopes."""
        mean, root = self.model.prior.normal_likeness
        of_prior = root @ np.column_stack([mean - self.centre, np.eye(len(mean))])
        gram = of_prior.T @ of_prior
        for name, errors in self.model.errors.by_output.items():
            if name not in self.names:
                at_fit = (self.fit[name][None], self.values)
                gram[1:, 1:] += errors.solve(self.slopes[name].T[None], *at_fit)[0] @ self.slopes[name]
                gram[0, 1:] += errors.gradient(*at_fit)[0] @ self.slopes[name]
        gram[1:, 0] = gram[0, 1:]
        return np.asarray(gram)

    @cached_property
    def basis(self) -> Array:
        """Columns that span the parameters, in which the stated posterior is about standard normal."""
        stacked = [np.linalg.cholesky(self.fixed_gram[1:, 1:]).T]
        stacked += [
            covariances.summaries.weights.T @ self.slopes[name] for name, covariances in self.covariances.items()
        ]
        return np.linalg.inv(np.linalg.qr(np.vstack(stacked)).R)

    def _measured(self, name: str) -> Measured:
        return self.model.errors.noise[name].measured

    def _stated_errors(self, name: str, positions: Array | None = None) -> MeasurementErrors:
        """Return an output's noise. Counts get the variance of the fit, and not one that depends on their own luck."""
        measured = self._measured(name)
        if measured.noise.is_of_counts:
            measured = replace(measured, values=self.fit[name] / self.model.errors.noise[name].unit)
        return errors_of(measured if positions is None else selection(measured, positions), self.model.prior)

    def roughness(self, name: str) -> float:
        """Return how far an output's residuals typically lie from their neighbours', in sds of the stated noise."""
        # The median of a value's neighbourhood is often that value itself, so a higher quantile gives the scale.
        scores = np.abs(self._excesses[name]) / self.stated_sds(name)
        return float(np.quantile(scores, 0.7) / special.ndtri(0.85))

    @cached_property
    def _excesses(self) -> dict[str, Array]:
        return {name: self._beyond_neighbours(name) for name in self.names}

    def _beyond_neighbours(self, name: str) -> Array:
        """Return each of an output's residuals less the median of those around it, where there are enough of those."""
        measured = self._measured(name)
        coordinates = coordinates_of(measured)
        residuals = self.target(name) - self.fit[name]
        excesses = residuals.copy()
        for experiment in np.unique(measured.experiment):
            own = np.flatnonzero(measured.experiment == experiment)
            if len(own) > _NEIGHBOURS:
                points = coordinates[own] / spans_of(coordinates)
                _, nearest = spatial.KDTree(points).query(points, _NEIGHBOURS + 1)
                excesses[own] -= np.median(residuals[own][nearest], axis=1)
        return np.asarray(excesses)

    def _find_suspects(self, name: str) -> dict[int, float]:
        excesses = self._excesses[name]
        scores = np.abs(excesses) / self.stated_sds(name)
        typical = self.roughness(name) if self._measured(name).noise.estimated else max(self.roughness(name), 1.0)
        limit = -special.ndtri(_SUSPECTS_BY_CHANCE / 2 / max(len(scores), 2)) * typical
        worst = np.argsort(-scores)[: min(int(_LARGEST_SHARE_OF_SUSPECTS * len(scores)), _MOST_SUSPECTS)]
        return {position: float(abs(excesses[position])) for position in worst.tolist() if scores[position] > limit}

    def _summarise(self, name: str) -> Summaries:
        measured = self._measured(name)
        coordinates = coordinates_of(measured)
        experiments = np.unique(measured.experiment)
        is_suspect = np.isin(np.arange(len(coordinates)), list(self.suspects[name]))
        bin_count = max(_SUMMARIES // len(experiments) - self.slopes[name].shape[1], 2)

        blocks = []
        for experiment in experiments:
            own = np.flatnonzero(measured.experiment == experiment)
            if len(own) <= bin_count + self.slopes[name].shape[1]:
                sums = np.eye(len(own))
            else:
                bins = _bins(coordinates[own] / spans_of(coordinates), is_suspect[own], bin_count)
                sums = np.column_stack([bins[:, None] == np.unique(bins), self.slopes[name][own]])
            blocks.append((own, self._whitened(name, own, sums)))

        counts = [block.shape[1] for _, block in blocks]
        weights = np.zeros((len(coordinates), sum(counts)))
        for (own, block), end in zip(blocks, np.cumsum(counts), strict=True):
            weights[own, end - block.shape[1] : end] = block
        experiment = np.repeat(experiments, counts)
        return Summaries(
            weights, experiment, self.target(name), self.fit[name], self.stated_sds(name), self.slopes[name]
        )

    def _whitened(self, name: str, positions: Array, sums: Array) -> Array:
        """Return weights that span N⁻¹ times some `sums` (values, k), and are whitened under the stated noise N."""
        errors = self._stated_errors(name, positions)
        solved = errors.solve(sums.T[None], self.fit[name][None, positions], self.values)[0].T
        gram = sums.T @ solved
        sizes = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        variances, directions = np.linalg.eigh(gram / np.outer(sizes, sizes))
        is_kept = variances > 1e-9
        return np.asarray(solved / sizes @ directions[:, is_kept] / np.sqrt(variances[is_kept]))


def summary_count(measured: Measured, parameter_count: int) -> int:
    """Return about how many summaries an output would get."""
    counts = np.bincount(measured.experiment)
    most = max(_SUMMARIES // int(np.count_nonzero(counts)), parameter_count + 2)
    return int(np.minimum(counts, most).sum())


def _bins(points: Array, is_alone: Array, count: int) -> Array:
    """Return a label for each of some points (points, coordinates): about `count` bins, and those that are alone."""
    run_count = int(_SHARE_OF_SINGLES * count) // _RUN_OF_SINGLES
    centres = spread_points(points, count - run_count * _RUN_OF_SINGLES)
    _, labels = spatial.KDTree(centres).query(points)

    is_alone = is_alone.copy()
    if run_count:
        middles = centres[even_indices(len(centres), 2 * run_count + 1)[1::2]]
        is_alone[spatial.KDTree(points).query(middles, _RUN_OF_SINGLES)[1]] = True
    return np.where(is_alone, len(centres) + np.arange(len(points)), labels)
