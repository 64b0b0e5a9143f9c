"""Embedded model error: every parameter scatters uniformly about a centre, by a spread that is estimated too.

This is appendix E.1 of Defaux et al. A row of values holds the centres, then what is estimated of the noise, and last
each spread as a share of the distance from its centre to the nearer bound.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.forward.emulated import Emulated
from calibrant.model.data.data import Data
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Forward
from calibrant.model.model import Model
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior


def with_embedded_error(model: Model) -> Model:
    """Return the model with an embedded error, under a prior that is flat in centre and spread within the bounds.

    Once the spread is a share, that prior is uniform in the share and triangular in the centre.
    """
    centres = []
    shares = []
    for axis in model.prior.of_parameters().axes:
        triangle = Marginal.of_scipy("scipy.triang", [0.5, axis.prior.lower, axis.prior.upper - axis.prior.lower])
        centres.append(replace(axis, prior=triangle))
        shares.append(Axis(f"spread_{axis.name}", Marginal.create("uniform", lower=0, upper=1), is_noise=True))

    prior = replace(model.prior, axes=(*centres, *model.prior.axes[len(centres) :], *shares))
    errors = EmbeddedErrors(prior, model.data, model.errors.emulator_weight)
    return replace(model, prior=prior, errors=errors, anchor=None)


class EmbeddedErrors(Errors):
    """Independent normal errors about the outputs' mean over the parameters' scatter.

    Each has the sum of three variances: the output's over that scatter, the emulator's and the noise's.
    """

    def __init__(self, prior: Prior, data: Data, emulator_weight: float) -> None:
        super().__init__(prior, data)
        self.emulator_weight = emulator_weight

    def log_likelihood(self, forward: Forward, values: Array) -> Array:
        size = len(self.prior.parameters)
        nodes = _gauss_nodes(size)
        at_nodes = np.repeat(values[:, None], len(nodes), axis=1)
        at_nodes[:, :, :size] += spreads_of(self.prior, values)[:, None] * nodes
        outputs_at_nodes = forward.mean(at_nodes.reshape(-1, values.shape[1]))
        emulator_variances = forward.variance(values) if isinstance(forward, Emulated) else {}

        total = np.zeros(len(values))
        for name, noise in self.noise.items():
            outputs = outputs_at_nodes[name].reshape(len(values), len(nodes), -1)
            mean = outputs.mean(axis=1)
            variance = outputs.var(axis=1) + noise.sds(mean, values) ** 2
            variance += self.emulator_weight * emulator_variances.get(name, 0.0)
            deviances = (noise.measured.values - mean) ** 2 / variance + np.log(variance) + LOG_TWO_PI
            total -= 0.5 * deviances.sum(axis=1)
        return total

    def rebuilt(self, data: Data, forward: Forward) -> "EmbeddedErrors":
        return EmbeddedErrors(self.prior, data, self.emulator_weight)


def largest_spreads(prior: Prior, values: Array) -> Array:
    """Return the distance (…, parameters) from each centre to its parameter's nearer bound."""
    lower, upper = np.array([[axis.prior.lower, axis.prior.upper] for axis in prior.of_parameters().axes]).T
    centres = values[..., : len(lower)]
    return np.asarray(np.minimum(centres - lower, upper - centres))


def spreads_of(prior: Prior, values: Array) -> Array:
    """Return how far each parameter scatters to either side (…, parameters), in its own units: the paper's λ²."""
    shares = values[..., -len(prior.parameters) :]
    return np.asarray(shares * largest_spreads(prior, values))


def scattered(centres: Array, spreads: Array, rng: np.random.Generator) -> Array:
    """Return the centres, each moved uniformly by up to its spread. Columns beyond those of `spreads` stay."""
    values = centres.copy()
    values[..., : spreads.shape[-1]] += spreads * rng.uniform(-1, 1, spreads.shape)
    return values


def _gauss_nodes(size: int) -> Array:
    """Return a few points (nodes, size) with the mean and covariance of a uniform distribution on [−1, 1] in each axis.

    They are an orthogonal array of the Gauss points ±1/√3: the columns of a Hadamard matrix after its constant one.
    """
    order = 2 ** size.bit_length()  # The least power of two above the size.
    return np.asarray(linalg.hadamard(order)[:, 1 : size + 1] / np.sqrt(3))
