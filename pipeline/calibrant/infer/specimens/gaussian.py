"""A normal approximation of the inputs' posterior, for any hyperparameters and noise levels.

The log-likelihood is taken to be a parabola in the inputs, and the priors to be normal. The precision then has the form
of an arrow: a block A for each group's local inputs, a block C that ties those to the global inputs, and a block D for
the latter. It is factorised at a cost linear in the groups.

Under the approximation, the *whitened* inputs are standard normal whatever the hyperparameters are. So those can move
while the whitened inputs stay, and the specimens follow as far as their measurements let them: there is no funnel,
whether these say much or little. After Kleppe, "Dynamically rescaled Hamiltonian Monte Carlo for Bayesian hierarchical
models".
"""

from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.specimens.hierarchy import Hierarchy, State

# A slope is taken over this share of the input's size, its population's or 1: see `_steps`.
_STEP = 1e-4
# This share of a diagonal is added to it, since the prior's precision may be lost in the rounding of the rest.
_ROUNDING_SHARE = 1e-11


class Parabola(NamedTuple):
    """The log-likelihood about a centre, at noise levels of 1. All but the centre begin with (rows, outputs).

    A single row serves any number of chains.
    """

    centre: Array
    """(rows, inputs)"""
    gradient: Array
    """(…, inputs)"""
    of_local: Array
    """A: (…, groups, local parameters, local parameters)."""
    across: Array
    """C: (…, groups, local parameters, global inputs)."""
    of_global: Array
    """D: (…, global inputs, global inputs)."""


def parabolas_at(hierarchy: Hierarchy, state: State) -> Parabola:
    """Return the parabola of Gauss and Newton at each chain. It takes an evaluation for each parameter."""
    gradients, curvatures = _by_experiment(hierarchy, state)
    return _assembled(hierarchy, state.inputs, gradients, curvatures)


def mean_parabola(hierarchy: Hierarchy, state: State) -> Parabola:
    """Return the mean of the chains' parabolas, which follows a curved posterior better than that at its middle."""
    gradients, curvatures = _by_experiment(hierarchy, state)
    centre = state.inputs.mean(axis=0, keepdims=True)
    offsets = (state.inputs - centre)[:, None, hierarchy.slots, None]
    at_centre = gradients + (curvatures @ offsets)[..., 0]
    return _assembled(hierarchy, centre, at_centre.mean(axis=0, keepdims=True), curvatures.mean(axis=0, keepdims=True))


def _by_experiment(hierarchy: Hierarchy, state: State) -> tuple[Array, Array]:
    """Return the gradients and curvatures of `ByExperiment.parabolas` by the inputs, at noise levels of 1.

    Every experiment reads one input of each parameter, so all of those can be moved at once.
    """
    slopes = []
    for parameter, entries in enumerate(hierarchy.entries):
        steps = _steps(hierarchy, state, parameter)
        inputs = state.inputs.copy()
        inputs[:, entries] += steps
        changes = hierarchy.state(inputs, state.scores).simulated - state.simulated
        specimen_of_value = hierarchy.populations[parameter].specimen_of_experiment[
            hierarchy.likelihood.experiment_of_value
        ]
        slopes.append(changes / steps[:, specimen_of_value])

    finite_slopes = np.nan_to_num(np.stack(slopes, axis=1), posinf=0, neginf=0)
    gradients, curvatures = hierarchy.likelihood.parabolas(state.simulated, finite_slopes, state.wide)
    factors = _precision_factors(hierarchy, state.wide)[:, :, None, None]
    return gradients / factors, curvatures / factors[..., None]


def _steps(hierarchy: Hierarchy, state: State, parameter: int) -> Array:
    """Return the finite differences (rows, specimens) of one parameter's inputs. None crosses its upper bound."""
    population = hierarchy.populations[parameter]
    inputs = state.inputs[:, hierarchy.entries[parameter]]
    size: Array | float = 1.0
    if population.is_estimated and not population.prior.is_logarithmic:
        _, sigma = population.prior.shape
        size = np.clip(np.abs(inputs), 1e-3 * sigma, sigma)
    _, upper = population.latent_bounds
    return np.where(inputs + _STEP * size < upper, _STEP * size, -_STEP * size)


def _precision_factors(hierarchy: Hierarchy, wide: Array) -> Array:
    """Return the factor (rows, outputs) by which each output's noise level scales its parabola."""
    columns = hierarchy.likelihood.level_columns
    return np.column_stack([np.ones(len(wide)) if column is None else wide[:, column] ** -2.0 for column in columns])


def _assembled(hierarchy: Hierarchy, centre: Array, gradients: Array, curvatures: Array) -> Parabola:
    """Add up the experiments' gradients and curvatures by their parameters into those by all the inputs."""
    front = gradients.shape[:2]
    local = np.flatnonzero(hierarchy.is_local)
    others = np.flatnonzero(~hierarchy.is_local)
    global_count = hierarchy.global_count

    gradient = np.zeros((*front, hierarchy.input_count))
    of_local = np.zeros((*front, hierarchy.group_count, len(local), len(local)))
    across = np.zeros((*front, hierarchy.group_count, len(local), global_count))
    of_global = np.zeros((*front, global_count, global_count))
    for experiment, (slots, group) in enumerate(zip(hierarchy.slots, hierarchy.group_of_experiment, strict=True)):
        curvature = curvatures[:, :, experiment]
        gradient[..., slots] += gradients[:, :, experiment]
        of_local[:, :, group] += curvature[..., local[:, None], local]
        across[:, :, group][..., slots[others]] += curvature[..., local[:, None], others]
        of_global[..., slots[others, None], slots[others]] += curvature[..., others[:, None], others]
    return Parabola(centre, gradient, of_local, across, of_global)


class Gaussian:
    """The approximation for each row of values, whose hyperparameters and noise levels it reads.

    With A = L Lᵀ, W = L⁻¹C and D − ΣWᵀW = M Mᵀ, the inputs' offsets δ from the centre are whitened as Lᵀδ + Wδ for the
    local ones and Mᵀδ for the global ones, less what puts the mean at 0. `damping` (rows, inputs) holds the mean near
    the centre, by so many times the prior's precision.

    Attributes:
        log_volume: The logarithm (rows,) of the volume of inputs that a unit volume of whitened inputs stands for.
    """

    def __init__(self, hierarchy: Hierarchy, parabola: Parabola, wide: Array, damping: Array | float = 0.0) -> None:
        self._hierarchy = hierarchy
        self._centre = parabola.centre
        factors = _precision_factors(hierarchy, wide)
        gradient, of_local, across, of_global = (_summed(factors, part) for part in parabola[1:])

        prior_means, prior_sds = hierarchy.prior_moments(wide)
        gradient += (prior_means - parabola.centre) / prior_sds**2
        precisions = (1 + damping) / prior_sds**2
        global_count = hierarchy.global_count

        self._local_root = np.linalg.cholesky(_with_diagonal(of_local, hierarchy.local(precisions)))
        self._local_inverse = np.linalg.inv(self._local_root)
        self._coupling = self._local_inverse @ across
        self._local_mean = _times(self._local_inverse, hierarchy.local(gradient))

        coupling = self._coupling.reshape(len(wide), hierarchy.input_count - global_count, global_count)
        complement = _with_diagonal(of_global, precisions[:, :global_count]) - coupling.mT @ coupling
        self._global_root = np.linalg.cholesky(complement)
        self._global_inverse = np.linalg.inv(self._global_root)
        pull = gradient[:, :global_count] - _times(coupling.mT, self._local_mean.reshape(len(wide), -1))
        self._global_mean = _times(self._global_inverse, pull)

        self.log_volume = -np.log(self._local_root.diagonal(0, -2, -1)).sum(axis=(1, 2))
        self.log_volume -= np.log(self._global_root.diagonal(0, -2, -1)).sum(axis=1)

    def whiten(self, inputs: Array) -> tuple[Array, Array]:
        """Return the whitened global inputs (rows, global inputs) and local ones (rows, groups, local parameters)."""
        offsets = inputs - self._centre
        of_global = offsets[:, : self._hierarchy.global_count]
        of_local = _times(self._local_root.mT, self._hierarchy.local(offsets)) + _times(
            self._coupling, of_global[:, None]
        )
        return _times(self._global_root.mT, of_global) - self._global_mean, of_local - self._local_mean

    def inputs(self, of_global: Array, of_local: Array) -> Array:
        """Undo `whiten`."""
        offsets = _times(self._global_inverse.mT, of_global + self._global_mean)
        return self.given_global(self._centre[:, : self._hierarchy.global_count] + offsets, of_local)

    def given_global(self, global_inputs: Array, of_local: Array) -> Array:
        """Return the inputs that have these global ones, and these whitened local ones."""
        global_offsets = global_inputs - self._centre[:, : self._hierarchy.global_count]
        remainder = of_local + self._local_mean - _times(self._coupling, global_offsets[:, None])
        local_inputs = self._hierarchy.local(self._centre) + _times(self._local_inverse.mT, remainder)
        return self._hierarchy.joined(global_inputs, local_inputs)


def _summed(factors: Array, part: Array) -> Array:
    """Return the sum over the outputs of a part of a parabola, each times its factor."""
    return np.asarray(np.sum(factors.reshape(*factors.shape, *[1] * (part.ndim - 2)) * part, axis=1))


def _with_diagonal(matrices: Array, added: Array) -> Array:
    diagonals = added + _ROUNDING_SHARE * matrices.diagonal(0, -2, -1)
    return np.asarray(matrices + diagonals[..., None] * np.eye(matrices.shape[-1]))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
