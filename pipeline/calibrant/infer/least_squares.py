"""Finding a mode of the posterior from one point, by bounded least squares.

Points are in the sampler's coordinates, which the prior's mean and sd have standardised. Their first axes are the
simulator's parameters, and the rest are what is estimated of the errors, such as noise levels.
"""

from contextlib import suppress

import numpy as np
from scipy import optimize

from calibrant.arrays import Array
from calibrant.derivatives import jacobian
from calibrant.infer.target import Counts
from calibrant.model.errors.integration import integrate_errors
from calibrant.model.model import Model
from calibrant.model.priors.marginal import Marginal

# The mode only shows the sampler where to look, so these spare evaluations at the cost of precision. A *turn* fits
# the parameters, and then the noise levels. Its limit on evaluations does not count those for the slopes.
_MOST_TURNS = 5
_MOST_EVALUATIONS_A_TURN = 30
# The turns end early once the parameters' fit converges and every noise level's logarithm changes by less than this.
_SETTLED_LOG_CHANGE = 0.3
# And every shape by less than so many of its own sds.
_SETTLED_SHAPE_CHANGE = 1.0


def least_squares(model: Model, starts: Array, bounds: tuple[Array, Array]) -> Array | None:
    """Return the values of the best fit that some points (starts, axes) lead to, or None if all of them fail.

    The parameters stay within some `bounds` on their coordinates, but are not pulled towards the priors' means.
    """
    ends = []
    costs = []
    for start in starts:
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            optimiser = GaussNewton(model, start, Counts(), with_prior=False, bounds=bounds)
            end, _ = optimiser.run()
            costs.append(optimiser.cost())
            ends.append(end)

    if not ends:
        return None
    return model.prior.values(ends[costs.index(min(costs))])


class GaussNewton:
    """Least squares over the simulator's parameters, in turns with setting each noise level and shape to its best.

    It minimises Σ (weight × residual)² + |pull (point − centre)|². A residual's *weight* is one over its estimated
    noise level, or 1. The matrix *pull* stands for the priors: those that are not flat, or none without `with_prior`.
    The model's evaluations are counted in `counts`.
    """

    def __init__(
        self,
        model: Model,
        start: Array,
        counts: Counts,
        with_prior: bool = True,
        bounds: tuple[Array, Array] | None = None,
    ) -> None:
        self._model = model
        self._prior = model.prior
        self._level_axes = model.errors.level_axes
        self._counts = counts
        self._point = start.copy()
        self._weights = np.ones(len(self._level_axes))
        self._last_evaluation: tuple[Array, Array] | None = None
        self._shapes: list[tuple[list[int], Array, Array]] = []
        parameter_count = len(self._prior.parameters)
        self._parameter_axes = slice(parameter_count)
        self._error_axes = range(parameter_count, len(start))
        lower, upper = self._prior.bounds()
        self._bounds = bounds or (lower[self._parameter_axes], upper[self._parameter_axes])

        # Any prior with tails is near enough a normal.
        self._centre, root = self._prior.normal_likeness
        self._pull = self._prior.pull if with_prior else np.zeros_like(root)

        # The coordinate at which each parameter's value is zero. It is far away on an axis that never gets there.
        with np.errstate(all="ignore"):
            at_zero = self._prior.points(np.zeros(len(start)))
            self._at_zero = np.nan_to_num(at_zero[self._parameter_axes], nan=np.inf)

    def run(self) -> tuple[Array, Array]:
        """Return the mode (axes,) and the precision of Laplace's approximation there (axes, axes).

        Raises `ValueError` or `LinAlgError` if failed runs leave no way to go.
        """
        self._fit_shapes()
        self._fit_noise_levels()
        for _ in range(_MOST_TURNS):
            fit = self._fit_parameters()
            # Without the weights, which are about to change, and without the pull's rows.
            slopes = fit.jac[: len(self._weights)] / self._weights[:, None]
            shape_change = self._fit_shapes()
            log_change = self._fit_noise_levels()
            if log_change < _SETTLED_LOG_CHANGE and shape_change < _SETTLED_SHAPE_CHANGE and fit.success:
                break

        slopes *= self._weights[:, None]
        return self._point, self._precision(slopes)

    def cost(self) -> float:
        """Return the negative log-likelihood at the current point, up to a constant."""
        if self._shapes:  # The residuals leave out a term that depends on them.
            return -float(self._model.log_likelihood(self._prior.values(self._point[None]))[0])
        weighted = self._residuals_at(self._point[self._parameter_axes]) * self._weights
        return float(np.sum(weighted**2) / 2 - np.log(self._weights).sum())

    def _fit_parameters(self) -> optimize.OptimizeResult:
        """Move the parameters to their best fit under the current weights, and return SciPy's account of that fit."""

        def terms(parameters: Array) -> Array:
            return np.append(self._residuals_at(parameters) * self._weights, self._pull @ (parameters - self._centre))

        def slopes_of_terms(parameters: Array) -> Array:
            return np.vstack([self._slopes_at(parameters) * self._weights[:, None], self._pull])

        fit = optimize.least_squares(
            terms,
            self._point[self._parameter_axes],
            slopes_of_terms,
            bounds=self._bounds,
            # This tolerance is relative to the sum of squares, which grows with the number of residuals.
            ftol=min(1e-4, 1e-2 / len(self._weights)),
            xtol=1e-12,
            gtol=None,
            max_nfev=_MOST_EVALUATIONS_A_TURN,
        )
        self._point[self._parameter_axes] = fit.x
        return fit

    def _fit_shapes(self) -> float:
        """Set each shape to its mean given the current parameters. Return the largest change, in that shape's sds."""
        self._shapes = _fit_shapes(self._model, self._prior.values(self._point))

        largest_change = 0.0
        for axes, mean, covariance in self._shapes:
            changes = np.abs(mean - self._point[axes]) / np.sqrt(np.diag(covariance))
            largest_change = max(largest_change, float(changes.max()))
            self._point[axes] = mean
            self._last_evaluation = None
        return largest_change

    def _fit_noise_levels(self) -> float:
        """Set each noise level to its best for the current residuals. Return the largest change of a log level."""
        residuals = self._residuals_at(self._point[self._parameter_axes])
        largest_change = 0.0
        for index in self._error_axes:
            on_axis = self._level_axes == index
            if not on_axis.any():
                continue

            axis = self._prior.axes[index]
            level = _best_noise_level(axis.prior, residuals[on_axis])
            old_weight = self._weights[on_axis][0]
            largest_change = max(largest_change, abs(np.log(level * old_weight)))

            self._point[index] = axis.coordinate(level)
            self._weights[on_axis] = 1 / level
        return largest_change

    def _precision(self, slopes: Array) -> Array:
        """Return the precision of Laplace's approximation, from the weighted residuals' slopes (residuals, parameters).

        The prior gives an independent axis a precision of 1. The measurements add slopesᵀ slopes for the parameters,
        and 2 for the logarithm of a noise level from each residual that has that level.
        """
        precision = np.eye(len(self._point))
        _, root = self._prior.normal_likeness
        precision[self._parameter_axes, self._parameter_axes] = root.T @ root + slopes.T @ slopes

        for index in self._error_axes:
            levels, _ = self._prior.axes[index].value(np.array([0.0, 1.0]))
            log_level_per_coordinate = np.diff(np.log(levels))[0]
            residual_count = np.sum(self._level_axes == index)
            precision[index, index] += 2 * residual_count * log_level_per_coordinate**2
        for axes, _, covariance in self._shapes:
            precision[np.ix_(axes, axes)] = np.linalg.inv(covariance)
        return precision

    def _residuals_at(self, parameters: Array) -> Array:
        """Return the unweighted residuals at the parameters' coordinates. The last are kept, since slopes need them."""
        if self._last_evaluation is not None:
            last_parameters, last_residuals = self._last_evaluation
            if (last_parameters == parameters).all():
                return last_residuals

        residuals: Array = self._evaluate(parameters[None])[0]
        self._last_evaluation = (parameters.copy(), residuals)
        return residuals

    def _slopes_at(self, parameters: Array) -> Array:
        """Return the unweighted residuals' slopes (residuals, parameters), with zeros where a run fails.

        They are forward differences, long enough to see past a solver's own error but short beside the value.
        """
        steps = 1e-4 * np.clip(np.abs(parameters - self._at_zero), 1e-5, 1)
        slopes = jacobian(self._evaluate, parameters, steps, self._bounds, at_point=self._residuals_at(parameters))
        return np.asarray(np.where(np.isfinite(slopes), slopes, 0).T)

    def _evaluate(self, parameters: Array) -> Array:
        """Return unweighted residuals for rows of the parameters' coordinates; NaN where the prior rules one out."""
        points = np.tile(self._point, (len(parameters), 1))
        points[:, self._parameter_axes] = parameters
        log_prior, values = self._prior.log_prior(points)

        residuals = np.full((len(parameters), len(self._weights)), np.nan)
        inside = np.isfinite(log_prior)
        if inside.any():
            residuals[inside] = self._model.residuals(values[inside])
            failed = np.isnan(residuals[inside]).any(axis=1)
            self._counts.count(values[inside], failed)
        return residuals


def _fit_shapes(model: Model, values: Array) -> list[tuple[list[int], Array, Array]]:
    """Return the posterior of each noise's estimated *shapes*, such as a dispersion, at one row of `values`.

    It is given as their axes, and their mean and covariance in the sampler's coordinates.
    """
    with_shapes = {name: noise for name, noise in model.errors.noise.items() if noise.shape_axes}
    if not with_shapes:
        return []

    mean = model.forward.mean(values[None])
    fits = []
    for name, noise in with_shapes.items():
        shapes = integrate_errors(noise, noise.prior, noise.shape_axes, mean[name][0], is_rough=True)
        fits.append((shapes.axes, *shapes.moments()))
    return fits


def _best_noise_level(prior: Marginal, residuals: Array) -> Array:
    """Return the noise level σ at which the posterior of log σ is highest, given n residuals of root mean square r.

    That maximises log prior(σ) − (n − 1) log σ − n r² / (2 σ²), over a grid around r and some quantiles of the prior,
    in case the prior rules out all of that grid.
    """
    count = len(residuals)
    rms = np.sqrt(np.mean(residuals**2))
    around_rms = np.geomspace(1e-2, 1e2, 201) * rms
    across_prior = prior.quantile(np.linspace(0.001, 0.999, 9))
    levels = np.append(around_rms, across_prior)

    log_posterior = prior.log_density(levels) - (count - 1) * np.log(levels) - 0.5 * count * (rms / levels) ** 2
    best: Array = levels[np.nanargmax(log_posterior)]
    return best
