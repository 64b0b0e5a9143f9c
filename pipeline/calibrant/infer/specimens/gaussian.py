"""A normal approximation of the latent numbers' posterior given the hyperparameters, which shapes the proposals.

It takes the simulator to be linear in those numbers, and their priors to be normal. The precision then
has the form of an arrow: a block A for each group's local numbers, a block C that ties those to the global numbers, and
a block D for the latter. It is factorised at a cost linear in the groups.

Under the approximation, the *whitened* numbers are standard normal whatever the hyperparameters are. So those can move
while the whitened numbers stay, and the specimens follow as far as their measurements let them: there is no funnel,
whether these say much or little. After Kleppe, "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian hierarchical
models".
"""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.specimens.hierarchy import Hierarchy, State

# A slope is taken over this share of the latent number's size, its population's or 1: see `_steps`.
_STEP = 1e-4
# This share of a diagonal is added to it, since the prior's precision may be lost in the rounding of the rest.
_ROUNDING_SHARE = 1e-11


class Quadratic(NamedTuple):
    """A quadratic approximation of the log-likelihood about a centre, at noise levels of 1.

    All but the centre begin with (rows, outputs). A single row serves any number of chains.
    """

    centre: Array
    """(rows, latent)"""
    gradient: Array
    """(…, latent)"""
    of_local: Array
    """A: (…, groups, local parameters, local parameters)."""
    across: Array
    """C: (…, groups, local parameters, global numbers)."""
    of_global: Array
    """D: (…, global numbers, global numbers)."""


def quadratics_at(hierarchy: Hierarchy, state: State) -> Quadratic:
    """Return the Gauss–Newton approximation at each chain. It takes an evaluation for each parameter."""
    gradients, curvatures = _by_experiment(hierarchy, state)
    return _assembled(hierarchy, state.latent, gradients, curvatures)


def mean_quadratic(hierarchy: Hierarchy, state: State) -> Quadratic:
    """Return the mean of the chains' quadratics, which follows a curved posterior better than that at its middle."""
    gradients, curvatures = _by_experiment(hierarchy, state)
    centre = state.latent.mean(axis=0, keepdims=True)
    offsets = (state.latent - centre)[:, None, hierarchy.slots, None]
    at_centre = gradients + (curvatures @ offsets)[..., 0]
    return _assembled(hierarchy, centre, at_centre.mean(axis=0, keepdims=True), curvatures.mean(axis=0, keepdims=True))


def _by_experiment(hierarchy: Hierarchy, state: State) -> tuple[Array, Array]:
    """Return the gradients and curvatures of `ByExperiment.derivatives` by the latent numbers, at noise levels of 1.

    Every experiment reads one number of each parameter, so all of those can be moved at once.
    """
    slopes = []
    for parameter, entries in enumerate(hierarchy.entries):
        steps = _steps(hierarchy, state, parameter)
        latent = state.latent.copy()
        latent[:, entries] += steps
        changes = hierarchy.state(latent, state.hyper).simulated - state.simulated
        specimen_of_value = hierarchy.populations[parameter].specimen_of_experiment[
            hierarchy.likelihood.experiment_of_value
        ]
        slopes.append(changes / steps[:, specimen_of_value])

    finite_slopes = np.nan_to_num(np.stack(slopes, axis=1), posinf=0, neginf=0)
    gradients, curvatures = hierarchy.likelihood.derivatives(state.simulated, finite_slopes, state.values)
    factors = _precision_factors(hierarchy, state.values)[:, :, None, None]
    return gradients / factors, curvatures / factors[..., None]


def _steps(hierarchy: Hierarchy, state: State, parameter: int) -> Array:
    """Return the finite differences (rows, specimens) of one parameter's numbers. None crosses its upper bound."""
    population = hierarchy.populations[parameter]
    latent = state.latent[:, hierarchy.entries[parameter]]
    size: Array | float = 1.0
    if population.is_estimated and not population.prior.is_logarithmic:
        _, sigma = population.prior.shape
        size = np.clip(np.abs(latent), 1e-3 * sigma, sigma)
    _, upper = population.latent_bounds
    return np.where(latent + _STEP * size < upper, _STEP * size, -_STEP * size)


def _precision_factors(hierarchy: Hierarchy, values: Array) -> Array:
    """Return the factor (rows, outputs) by which each output's noise level scales its quadratic."""
    columns = hierarchy.likelihood.level_columns
    return np.column_stack(
        [np.ones(len(values)) if column is None else values[:, column] ** -2.0 for column in columns]
    )


def _assembled(hierarchy: Hierarchy, centre: Array, gradients: Array, curvatures: Array) -> Quadratic:
    """Add up the experiments' gradients and curvatures by their parameters into those by all of `latent`."""
    front = gradients.shape[:2]
    local = np.flatnonzero(hierarchy.is_local)
    others = np.flatnonzero(~hierarchy.is_local)
    global_count = hierarchy.global_count

    gradient = np.zeros((*front, hierarchy.latent_count))
    of_local = np.zeros((*front, hierarchy.group_count, len(local), len(local)))
    across = np.zeros((*front, hierarchy.group_count, len(local), global_count))
    of_global = np.zeros((*front, global_count, global_count))
    for experiment, (slots, group) in enumerate(zip(hierarchy.slots, hierarchy.group_of_experiment, strict=True)):
        curvature = curvatures[:, :, experiment]
        gradient[..., slots] += gradients[:, :, experiment]
        of_local[:, :, group] += curvature[..., local[:, None], local]
        across[:, :, group][..., slots[others]] += curvature[..., local[:, None], others]
        of_global[..., slots[others, None], slots[others]] += curvature[..., others[:, None], others]
    return Quadratic(centre, gradient, of_local, across, of_global)


class Gaussian:
    """The approximation for each row of values, whose hyperparameters and noise levels it reads.

    With A = L Lᵀ, W = L⁻¹C and D − ΣWᵀW = M Mᵀ, the numbers' offsets δ from the centre are whitened as Lᵀδ + Wδ for the
    local ones and Mᵀδ for the global ones, less what puts the mean at 0. `damping` (rows, latent) holds the mean near
    the centre, by so many times the prior's precision.

    Attributes:
        log_volume: The logarithm (rows,) of the volume in `latent` that a unit volume of whitened numbers stands for.
    """

    def __init__(self, hierarchy: Hierarchy, quadratic: Quadratic, values: Array, damping: Array | float = 0.0) -> None:
        self._hierarchy = hierarchy
        self._centre = quadratic.centre
        factors = _precision_factors(hierarchy, values)
        gradient, of_local, across, of_global = (_summed(factors, part) for part in quadratic[1:])

        prior_means, prior_sds = hierarchy.prior_moments(values)
        global_count = hierarchy.global_count
        global_precision, local_precision = hierarchy.inverse_correlations
        prior_of_global = _scaled(global_precision, prior_sds[:, :global_count])
        prior_of_local = _scaled(local_precision, hierarchy.local(prior_sds))
        to_means = prior_means - quadratic.centre
        gradient += hierarchy.joined(
            _times(prior_of_global, to_means[:, :global_count]), _times(prior_of_local, hierarchy.local(to_means))
        )
        of_global += prior_of_global
        of_local += prior_of_local
        dampers = damping / prior_sds**2

        self._local_root = np.linalg.cholesky(_with_diagonal(of_local, hierarchy.local(dampers)))
        self._local_inverse = np.linalg.inv(self._local_root)
        self._coupling = self._local_inverse @ across
        self._local_mean = _times(self._local_inverse, hierarchy.local(gradient))

        coupling = self._coupling.reshape(len(values), hierarchy.latent_count - global_count, global_count)
        complement = _with_diagonal(of_global, dampers[:, :global_count]) - coupling.mT @ coupling
        self._global_root = np.linalg.cholesky(complement)
        self._global_inverse = np.linalg.inv(self._global_root)
        reduced = gradient[:, :global_count] - _times(coupling.mT, self._local_mean.reshape(len(values), -1))
        self._global_mean = _times(self._global_inverse, reduced)

        self.log_volume = -np.log(self._local_root.diagonal(0, -2, -1)).sum(axis=(1, 2))
        self.log_volume -= np.log(self._global_root.diagonal(0, -2, -1)).sum(axis=1)

    def whiten(self, latent: Array) -> tuple[Array, Array]:
        """Return the whitened global numbers (rows, global numbers) and local ones (rows, groups, local parameters)."""
        offsets = latent - self._centre
        of_global = offsets[:, : self._hierarchy.global_count]
        of_local = _times(self._local_root.mT, self._hierarchy.local(offsets)) + _times(
            self._coupling, of_global[:, None]
        )
        return _times(self._global_root.mT, of_global) - self._global_mean, of_local - self._local_mean

    def unwhiten(self, of_global: Array, of_local: Array) -> Array:
        """Undo `whiten`."""
        offsets = _times(self._global_inverse.mT, of_global + self._global_mean)
        return self.given_global(self._centre[:, : self._hierarchy.global_count] + offsets, of_local)

    def given_global(self, global_latent: Array, of_local: Array) -> Array:
        """Return the latent numbers that have these global ones, and these whitened local ones."""
        global_offsets = global_latent - self._centre[:, : self._hierarchy.global_count]
        remainder = of_local + self._local_mean - _times(self._coupling, global_offsets[:, None])
        local_latent = self._hierarchy.local(self._centre) + _times(self._local_inverse.mT, remainder)
        return self._hierarchy.joined(global_latent, local_latent)


def _summed(factors: Array, part: Array) -> Array:
    """Return the sum over the outputs of a part of a quadratic, each times its factor."""
    return np.asarray(np.sum(factors.reshape(*factors.shape, *[1] * (part.ndim - 2)) * part, axis=1))


def _scaled(inverse_correlation: Array, sds: Array) -> Array:
    """Return the precision matrices (…, n, n) that have these sds (…, n)."""
    return np.asarray(inverse_correlation / (sds[..., None] * sds[..., None, :]))


def _with_diagonal(matrices: Array, added: Array) -> Array:
    diagonals = added + _ROUNDING_SHARE * matrices.diagonal(0, -2, -1)
    return np.asarray(matrices + diagonals[..., None] * np.eye(matrices.shape[-1]))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
