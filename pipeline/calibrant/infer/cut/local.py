"""The posterior of θ at one upstream point, for a model whose forward model is a plane."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.plane import Plane
from calibrant.infer.cut.draws import stand_in_prior
from calibrant.infer.job import Job, Settings
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.model.model import Model

# So many particles give a mean to about 0.03 sd and an sd to 2%, before the interpolation smooths them.
_SETTINGS = Settings(particles=2000)


@dataclass(frozen=True)
class LocalPosterior:
    """The posterior of θ at one upstream point. The fields' names are keys of a stored stage."""

    mean: Array
    covariance: Array
    """With the plane's error added."""
    standardised: Array | None
    """Its shape, as draws (draws, θ) less their mean, and whitened by the Cholesky factor of their covariance.

    It is None for the closed form. That is normal, with a stand-in for the prior that `draws.py` divides out again.
    """
    shift: float
    """The most that the plane's error may move a quantity, in the sds that it would have without the error."""
    left_out_residuals: Array
    """Each measured value's residual when it is predicted from the others."""
    left_out_variances: Array
    """The variances of those predictions."""

    @classmethod
    def solve(cls, model: Model, rng: np.random.Generator) -> "LocalPosterior":
        """Return the posterior: in closed form under normal errors of a known size, and otherwise by tempering.

        Let the whitened measurements, less the intercept, be z ≈ θ G, and let the stand-in prior have the mean m and
        the diagonal precision P. The closed form has the covariance C = (G Gᵀ + P)⁻¹, and the mean C (G z + P m).
        """
        plane = model.forward
        assert isinstance(plane, Plane)
        prior_mean, prior_sd = stand_in_prior(plane.prior)
        is_closed = plane.prior.names == model.prior.names and all(values.is_plain for _, values in model.data.measured)

        if is_closed:
            residuals, slopes, _ = _whitened(model, plane, np.zeros_like(prior_mean))
            covariance = np.linalg.inv(slopes @ slopes.T + np.diag(prior_sd**-2.0))
            mean = covariance @ (slopes @ residuals + prior_mean / prior_sd**2)
            standardised = None
        else:
            points = temper(Job(Target.of(model), _SETTINGS, int(rng.integers(2**62)))).walkers.points
            mean = points.mean(axis=0)
            covariance = np.atleast_2d(np.cov(points, rowvar=False))
            standardised = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T).T

        added_covariance = _covariance_of_shifts(model, plane, mean, covariance)
        shift = float(np.sqrt(np.max(added_covariance.diagonal() / covariance.diagonal())))
        return cls(mean, covariance + added_covariance, standardised, shift, *_left_out(model, plane, mean))


def _covariance_of_shifts(model: Model, plane: Plane, mean: Array, covariance: Array) -> Array:
    """Return the covariance of how far the plane's error may move the posterior's mean.

    An error that changes the log-likelihood by Δℓ moves the mean by C ∇Δℓ, where C = L Lᵀ is its covariance. The
    gradient is taken by central differences along the columns of L, which is exact for the closed form.
    """
    root = np.linalg.cholesky(covariance)
    added = np.zeros_like(covariance)
    for errors in plane.typical_errors(np.clip(mean, *model.prior.bounds())):
        count = len(next(iter(errors.values())))
        changes = []
        for point in np.vstack([mean + root.T, mean - root.T]):
            outputs = plane.at(point[None])
            # The first row is the plane itself.
            perturbed = {name: np.vstack([row, row + errors[name]]) for name, row in outputs.items()}
            values = np.tile(model.prior.values(point), (count + 1, 1))
            log_likelihood = model.errors.log_density(plane.within_range(perturbed), values)
            changes.append(log_likelihood[1:] - log_likelihood[0])

        above, below = np.split(np.array(changes), 2)
        shifts = root @ (above - below) / 2
        added += shifts @ shifts.T / count
    return added


def _left_out(model: Model, plane: Plane, mean: Array) -> tuple[Array, Array]:
    """Return each measured value's residual when it is predicted from the others, and that prediction's variance.

    A value's leverage h is its weight in its own fit. Leaving it out divides its residual by 1 − h.
    """
    residuals, slopes, sds = _whitened(model, plane, mean)
    _, prior_sd = stand_in_prior(plane.prior)
    precision = slopes @ slopes.T + np.diag(prior_sd**-2.0)
    leverage = np.minimum(np.sum(slopes * np.linalg.solve(precision, slopes), axis=0), 1 - 1e-9)

    variances = leverage / (1 - leverage) * sds**2
    for errors in plane.typical_errors(np.clip(mean, *model.prior.bounds())):
        variances += np.mean(np.hstack([errors[name] for name in model.errors.noise]) ** 2, axis=0)
    return residuals / (1 - leverage) * sds, variances


def _whitened(model: Model, plane: Plane, point: Array) -> tuple[Array, Array, Array]:
    """Return the residuals at one θ and the slopes, both whitened, and the errors' sds, all outputs side by side."""
    outputs = plane.within_range(plane.at(point[None]))
    values = model.prior.values(point[None])
    whitened = []
    sds = []
    for name, noise in model.errors.noise.items():
        changes = np.vstack([noise.fitting_values() - outputs[name], plane.slopes[name]])
        whitened.append(noise.whiten(changes, outputs[name], values))
        sds.append(noise.sds(outputs[name], values)[0])
    rows = np.hstack(whitened)
    return rows[0], rows[1:], np.concatenate(sds)
