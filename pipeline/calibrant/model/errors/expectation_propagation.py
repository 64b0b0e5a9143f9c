"""A discrepancy with noise that is a scale mixture of normals, as Student's is, by expectation propagation (EP).

The integral over the discrepancy δ has no closed form. EP replaces each measurement's likelihood by a normal one, with
a precision τ about a pseudo-residual, so that the solvers for normal noise apply. The *cavity* of a measurement is the
distribution of δ there given all the others. The replacement is chosen so that, times the cavity, it has the mean and
the variance that the true likelihood gives. See Jylänki, Vanhatalo and Vehtari, "Robust Gaussian process regression
with a Student-t likelihood". An outlier would get a negative τ, and here gets one near 0.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.model.errors.discrepancy import Block
from calibrant.model.errors.distributions.distribution import Distribution
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.errors.independent import IndependentErrors
from calibrant.model.errors.solvers.covariance import Covariance, Whitening
from calibrant.model.errors.with_discrepancy import Sds, WithDiscrepancy

# The share of each update that is taken. It starts at the first number, and is multiplied by the second whenever an
# update is larger than the last, since updating all measurements at once can oscillate.
_DAMPING = 0.7
_MORE_DAMPING = 0.7
_LEAST_STEP = 0.15
# EP has converged once an update would move δ by less than this, as a sum of squares in its sds. That takes about four
# iterations near the posterior, and leaves the log-density within about 0.02.
_TOLERANCE = 0.02
_MOST_ITERATIONS = 40
# τ is at least this share of 1 / (the variance of the cavity and the noise), which keeps the pseudo-residuals finite.
_LEAST_PRECISION = 1e-4
# The noise's components are drawn independently at first. So many sweeps give neighbours their dependence.
_GIBBS_SWEEPS = 2
# Rows are iterated together, as long as their matrices K hold at most so many numbers.
_BATCH_NUMBERS = 500_000


class _Tilted(NamedTuple):
    """The logarithm of each measurement's density given its cavity, and its derivatives by the cavity's mean."""

    log_density: Array
    slope: Array
    curvature: Array
    """Minus the second derivative."""


class _Approximation(NamedTuple):
    log_density: Array
    """(rows,)"""
    mean: Array
    """That of each cavity: (rows, measured values)."""
    variance: Array
    solved: Array
    """Σ⁻¹ times the pseudo-residuals."""


class MixtureWithDiscrepancy(WithDiscrepancy):
    """The `OutputErrors` of an output with a discrepancy, and independent noise that `is_normal_mixture`."""

    _noise: IndependentErrors

    def solve_residuals(self, simulated: Array, values: Array) -> Array:
        """Return Σ⁻¹ times the pseudo-residuals. Once EP has converged, that is the derivative at a fixed scale."""
        return self._approximate(simulated, values).solved

    def _log_density(self, simulated: Array, values: Array) -> Array:
        return self._approximate(simulated, values).log_density

    def _sds(self, simulated: Array, values: Array) -> Sds:
        return self._noise.sds(simulated, values)

    def draw_sds(self, simulated: Array, values: Array, rng: np.random.Generator) -> Sds:
        """Draw each measurement's component of the mixture given its cavity, and refine those by Gibbs sampling."""
        sds = np.empty(simulated.shape)
        for rows in batches(len(values), _BATCH_NUMBERS // simulated.shape[1] ** 2):
            noise = self._noise.distribution_at(simulated[rows], values[rows])
            _, mean, variance, _ = self._approximate(simulated[rows], values[rows])
            sds[rows] = _draw_components(noise, self.measured.values - mean, variance, rng)
            for _ in range(_GIBBS_SWEEPS):
                given = zip(values[rows], self.measured.values - simulated[rows], sds[rows], strict=True)
                discrepancy = np.vstack([self._process.draw(row, residuals, rng, own) for row, residuals, own in given])
                sds[rows] = _draw_components(noise, self.measured.values - discrepancy, 0 * variance, rng)
        return sds

    def _gradient_by_log_scales(self, simulated: Array, values: Array) -> Array:
        _, mean, variance, _ = self._approximate(simulated, values)
        noise = self._noise.distribution_at(simulated, values)
        measured = self.measured.values - mean
        variances, probabilities, _ = _components(noise, measured, variance)
        totals = variances + variance[..., None]
        by_component = variances / totals * ((measured - noise.centre)[..., None] ** 2 / totals - 1)
        return np.asarray(np.sum(probabilities * by_component, axis=-1))

    def _approximate(self, simulated: Array, values: Array) -> _Approximation:
        """Return the log-density and the cavities that EP finds for each row."""
        shape = (len(values), len(self.measured.values))
        simulated = np.broadcast_to(simulated, shape)
        whole = _Approximation(np.zeros(len(values)), np.empty(shape), np.empty(shape), np.empty(shape))
        for block in self._process.blocks:
            positions = block.positions
            for rows in batches(len(values), _BATCH_NUMBERS // len(positions) ** 2):
                noise = self._noise.distribution_at(simulated[rows], values[rows]).of_columns(positions)
                covariances = [block.covariance(row) for row in values[rows]]
                with np.errstate(all="ignore"):
                    part = _propagate(block, covariances, noise, self.measured.values[positions])
                whole.log_density[rows] += part.log_density
                whole.mean[rows, positions] = part.mean
                whole.variance[rows, positions] = part.variance
                whole.solved[rows, positions] = part.solved
        return whole


def _propagate(block: Block, covariances: list[Covariance], noise: Distribution, measured: Array) -> _Approximation:
    """Return EP's approximation for one block, at some rows. All of a row's measurements are updated at once."""
    # The first cavity is the prior.
    variance = np.array([covariance.sds**2 for covariance in covariances])
    mean = np.zeros(variance.shape)
    noise_variance = 1 / noise.information(measured)
    precision, shift = _matched(_tilted(noise, measured, variance), mean, variance, noise_variance)
    solved = np.empty(variance.shape)
    last_posterior_mean = np.zeros(variance.shape)
    of_others = np.empty(len(covariances))
    log_density = np.empty(len(covariances))
    damping = np.full((len(covariances), 1), _DAMPING)
    last_change = np.full(len(covariances), np.inf)

    rows = np.arange(len(covariances))
    for iteration in range(1, _MOST_ITERATIONS + 1):
        own_covariances = [covariances[row] for row in rows]
        cavities = _cavities(block, own_covariances, precision[rows], shift[rows])
        of_others[rows], mean[rows], variance[rows], solved[rows] = cavities
        tilted = _tilted(noise.of_rows(rows), measured - mean[rows], variance[rows])
        log_density[rows] = of_others[rows] + tilted.log_density.sum(axis=1)

        new_precision, new_shift = _matched(tilted, mean[rows], variance[rows], noise_variance[rows])
        precision_step = new_precision - precision[rows]
        shift_step = new_shift - shift[rows]
        # What a full step would do to δ at each point: to its mean in sds, and to its variance as a share.
        posterior_variance = variance[rows] / (1 + variance[rows] * precision[rows])
        posterior_mean = mean[rows] + posterior_variance * (shift[rows] - precision[rows] * mean[rows])
        mean_changes = np.sqrt(posterior_variance) * (shift_step - precision_step * posterior_mean)
        change = np.sum(mean_changes**2 + (posterior_variance * precision_step / 2) ** 2, axis=1)
        # Many small steps can add up to move δ as a whole. What damping left of the last such move is still to come.
        still_to_come = (1 / damping[rows] - 1) * (posterior_mean - last_posterior_mean[rows])
        change += np.max(still_to_come**2 / (posterior_variance + 1e-300), axis=1)
        last_posterior_mean[rows] = posterior_mean

        oscillating = rows[change > last_change[rows]]
        damping[oscillating] = np.maximum(_MORE_DAMPING * damping[oscillating], _LEAST_STEP)
        last_change[rows] = change
        is_moving = change > _TOLERANCE
        rows = rows[is_moving]
        if not rows.size or iteration == _MOST_ITERATIONS:
            break
        precision[rows] += damping[rows] * precision_step[is_moving]
        shift[rows] += damping[rows] * shift_step[is_moving]

    # Short of convergence, EP's log-density can be far too high, which would make a false mode. A bound cannot.
    if rows.size:
        bounds = _lower_bounds(noise.of_rows(rows), measured, mean[rows], variance[rows], precision[rows], shift[rows])
        log_density[rows] = of_others[rows] + bounds.sum(axis=1)
    return _Approximation(np.where(np.isfinite(log_density), log_density, -np.inf), mean, variance, solved)


def _lower_bounds(
    noise: Distribution, measured: Array, mean: Array, variance: Array, precision: Array, shift: Array
) -> Array:
    """Return each measurement's term of the variational lower bound, in place of its log-density given its cavity.

    With q the cavity times the normal likelihood, it is E_q log(noise's density) − KL(q ‖ cavity). The logarithm of a
    normal mixture is convex in the squared error, so the first term is at least that at the mean square.
    """
    shrinkage = 1 / (1 + variance * precision)
    pull = shrinkage * (shift - precision * mean)
    mean_square = (measured - noise.centre - mean - variance * pull) ** 2 + shrinkage * variance
    divergence = (shrinkage - 1 - np.log(shrinkage) + variance * pull**2) / 2
    return np.asarray(noise.log_density(noise.centre + np.sqrt(mean_square)) - divergence)


def _cavities(block: Block, covariances: list[Covariance], precision: Array, shift: Array) -> _Approximation:
    """Return each cavity under normal likelihoods with these precisions τ, about the pseudo-residuals shift / τ.

    The log-density is that of all the pseudo-residuals, less that of each given its cavity.
    """
    pseudo_residuals = shift / precision
    inverse_sds = np.sqrt(precision)
    solved = np.full(precision.shape, np.nan)
    leverages = np.zeros(precision.shape)
    log_det = np.zeros(len(precision))
    for row, covariance in enumerate(covariances):
        with suppress(np.linalg.LinAlgError):  # At absurd values, all of the row's results are NaN.
            factor = block.factoriser.factor(covariance, Whitening(inverse_sds[row]))
            solved[row] = factor.solve(pseudo_residuals[row, :, None])[:, 0]
            leverages[row] = factor.leverages()
            log_det[row] = factor.log_det

    # These are the formulas of leave-one-out cross-validation, in which (Σ⁻¹)ᵢᵢ = τᵢ (1 − leverageᵢ).
    leverages = np.clip(leverages, 0, 1 - 1e-12)
    left_out_variance = 1 / (precision * (1 - leverages))
    mean = pseudo_residuals - solved * left_out_variance
    log_ratio = np.sum(np.log(left_out_variance) - solved * mean, axis=1) - log_det
    return _Approximation(log_ratio / 2, mean, leverages * left_out_variance, solved)


def _matched(tilted: _Tilted, mean: Array, variance: Array, noise_variance: Array) -> tuple[Array, Array]:
    """Return τ and τ × pseudo-residual of the normal likelihoods that do to each cavity what the true ones do."""
    precision = tilted.curvature / np.maximum(1 - variance * tilted.curvature, 1e-12)
    precision = np.maximum(precision, _LEAST_PRECISION / (variance + noise_variance))
    return precision, precision * (mean + variance * tilted.slope) + tilted.slope


def _components(noise: Distribution, measured: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Return the variances of the noise's components, the probability of each, and each measurement's log-density.

    A normal error of this `variance` is added to the noise.
    """
    variances, log_weights = noise.as_normal_mixture(measured, variance)
    totals = variances + variance[..., None]
    log_terms = log_weights - 0.5 * (measured - noise.centre)[..., None] ** 2 / totals
    largest = log_terms.max(axis=-1)
    terms = np.exp(np.maximum(log_terms - largest[..., None], -300)) / np.sqrt(totals)
    sums = terms.sum(axis=-1)
    return variances, terms / sums[..., None], largest + np.log(sums) - LOG_TWO_PI / 2


def _tilted(noise: Distribution, measured: Array, variance: Array) -> _Tilted:
    """Return each measurement's density given a cavity of this `variance`. `measured` is less the cavity's mean."""
    variances, probabilities, log_density = _components(noise, measured, variance)
    precisions = 1 / (variances + variance[..., None])
    probabilities *= precisions
    mean_precision = probabilities.sum(axis=-1)
    variance_of_precision = np.einsum("...k,...k->...", probabilities, precisions) - mean_precision**2
    errors = measured - noise.centre
    return _Tilted(log_density, errors * mean_precision, mean_precision - errors**2 * variance_of_precision)


def _draw_components(noise: Distribution, measured: Array, variance: Array, rng: np.random.Generator) -> Array:
    """Return the sd of a component of the noise for each measurement, drawn with its probability."""
    variances, probabilities, _ = _components(noise, measured, variance)
    chosen = np.argmax(np.cumsum(probabilities, axis=-1) > rng.random((*variance.shape, 1)), axis=-1, keepdims=True)
    return np.asarray(np.sqrt(np.take_along_axis(variances, chosen, axis=-1)[..., 0]))
