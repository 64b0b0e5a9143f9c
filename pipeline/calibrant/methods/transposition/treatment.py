"""The five treatments of model error in `transposition`, each as a prior and a likelihood to sample.

The error is carried by parameters of the simulator, so that it reaches every output. The treatments are the rows of
table 1 in Defaux et al., "Bayesian calibration in a multi-output transposition context". They share one design, over
all the parameters, and one emulator for each experiment and output.

- "none" holds the parameters with role = "model-error" at the middle of their ranges.
- "uniform" gives them uniform priors.
- "hierarchical-map" gives them truncated normal priors about hyperparameters α, which take their most probable value.
- "hierarchical" samples the same, and its draws are reweighted afterwards to integrate α out.
- "embedded" lets every parameter scatter uniformly about a centre, by a spread that is estimated too.

An *axis* is one sampled quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.forward.emulated import Emulated
from calibrant.hashing import digest
from calibrant.infer.target import Target
from calibrant.methods.transposition.hierarchical_prior import AlphaEstimate, HierarchicalPrior
from calibrant.model.errors.distributions.normal import LOG_TWO_PI
from calibrant.model.errors.noise import levels
from calibrant.model.model import Model
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior

VERSION = 1

# The defaults of the keys `width`, `bounds` and `window`.
_WIDTH = 0.45
_BOUNDS = (-10.0, 10.0)
_WINDOW = 4.0


@dataclass(frozen=True)
class Treatment:
    """The campaign's treatment of the model error, as a likelihood over a `prior` of its own.

    Unless a method says otherwise, its `values` have that space's axes last, in the user's units.
    """

    campaign: Campaign
    model: Model
    """Over the campaign's space."""
    alpha: Array | None = None
    """The hierarchical prior's hyperparameters, one for each model-error parameter, once they are chosen."""

    @property
    def kind(self) -> str:
        """The treatment's name, such as "embedded"."""
        return str(self.campaign.options.error)

    @property
    def error_axes(self) -> list[int]:
        """The indices of the model-error parameters in the campaign's space."""
        return [self.campaign.prior.names.index(name) for name in self.campaign.prior.with_role("model-error")]

    @property
    def hierarchical_prior(self) -> HierarchicalPrior | None:
        """The prior of the model-error parameters, or None unless the treatment is one of the two hierarchical."""
        if "hierarchical" not in self.kind:
            return None
        keys = self.campaign.options
        lower, upper = keys.bounds or _BOUNDS
        return HierarchicalPrior(keys.width or _WIDTH, lower, upper, keys.window or _WINDOW)

    @cached_property
    def prior(self) -> Prior:
        """What is sampled: the campaign's space, less the held parameters for "none", plus spreads for "embedded"."""
        prior = self.campaign.prior
        if self.kind == "none":
            middles = self._along_ranges(0.5)
            held = {prior.names[index]: float(middles[index]) for index in self.error_axes}
            free_axes = tuple(axis for axis in prior.axes if axis.name not in held)
            return replace(prior, axes=free_axes, fixed={**prior.fixed, **held})

        if self.kind == "embedded":
            # Each spread is sampled as a share of the room to the nearer bound. They come before the noise levels.
            unit_prior = Marginal.create("uniform", lower=0, upper=1)
            spread_axes = [Axis(f"spread_{name}", unit_prior) for name in prior.parameters]
            size = len(prior.parameters)
            return replace(prior, axes=(*prior.axes[:size], *spread_axes, *prior.axes[size:]))
        return prior

    def target(self, name: str) -> Target:
        """Return the posterior to sample. `name` must stand for the emulators in the hashes of its stages."""
        target_digest = digest(
            VERSION, name, self.kind, self.error_axes, self.alpha, self.hierarchical_prior, self.model.power
        )
        return Target(self.prior, self, target_digest)

    def __call__(self, values: Array) -> Array:
        """Return each row's log-likelihood, plus the part of the log-prior that `prior` does not hold."""
        if self.kind == "embedded":
            return self._embedded_log_likelihood(values)

        log_likelihood = self.model.log_likelihood(self.campaign_values(values))
        prior = self.hierarchical_prior
        if prior is None or self.alpha is None:
            return log_likelihood
        return np.asarray(log_likelihood + prior.log_density(self.unit_errors(values), self.alpha))

    def points_near(self, campaign_values: Array) -> Array | None:
        """Return rows of the campaign's values as sampler's points of `prior`, to show the sampler known modes.

        Returns None for "embedded", whose modes are broad.
        """
        if self.kind == "embedded":
            return None
        columns = [self.campaign.prior.names.index(name) for name in self.prior.names]
        return self.prior.points(campaign_values[:, columns])

    def unit_errors(self, campaign_values: Array) -> Array:
        """Return the model-error parameters in rows of the campaign's values, each scaled to the unit interval."""
        low = self._along_ranges(0)
        high = self._along_ranges(1)
        scaled = (campaign_values[:, : len(low)] - low) / (high - low)
        return np.asarray(scaled[:, self.error_axes])

    def campaign_values(self, values: Array) -> Array:
        """Return the values on the campaign's axes, with held parameters filled in and spreads left out."""
        names = self.prior.names
        columns = []
        for name in self.campaign.prior.names:
            if name in names:
                columns.append(values[..., names.index(name)])
            else:
                columns.append(np.full(values.shape[:-1], self.prior.fixed[name]))
        return np.stack(columns, axis=-1)

    def spreads(self, values: Array) -> Array:
        """Return how far each parameter scatters to either side under "embedded", in its units (the paper's λ²)."""
        size = len(self.campaign.prior.parameters)
        centres = values[..., :size]
        shares = values[..., size : 2 * size]
        return np.asarray(shares * self.room(centres))

    def room(self, centres: Array) -> Array:
        """Return the distance from each of the centres (…, parameters) to its parameter's nearer bound."""
        return np.asarray(np.minimum(centres - self._along_ranges(0), self._along_ranges(1) - centres))

    def simulator_values(self, values: Array, rng: np.random.Generator) -> Array:
        """Return the campaign's values at which to simulate. Under "embedded", each row is scattered at random."""
        centres = self.campaign_values(values)
        if self.kind == "embedded":
            return scattered(centres, self.spreads(values), rng)
        return centres

    def _along_ranges(self, share: float) -> Array:
        """Return each parameter's value a share of the way up its range. It is not finite if the range is not."""
        priors = [axis.prior for axis in self.campaign.prior.of_parameters().axes]
        with np.errstate(invalid="ignore"):
            return np.array([prior.lower + share * (prior.upper - prior.lower) for prior in priors])

    def _embedded_log_likelihood(self, values: Array) -> Array:
        """Return each row's log-likelihood under "embedded", plus the correction to the centres' log-prior.

        The measurements are independent normals (appendix E.1). Each has the emulator's mean over the parameters'
        scatter, and the sum of three variances: that over the scatter, the emulator's and the noise's.
        """
        forward = self.model.forward
        assert isinstance(forward, Emulated)
        centres = self.campaign_values(values)
        spreads = self.spreads(values)
        size = spreads.shape[1]

        nodes = _gauss_nodes(size)
        at_nodes = np.repeat(centres[:, None], len(nodes), axis=1)
        at_nodes[:, :, :size] += spreads[:, None] * nodes
        means_by_output = forward.mean(at_nodes.reshape(-1, centres.shape[1]))

        # The prior is flat in centre and spread, and so a tent in the centre once the spread is a share.
        widths = self._along_ranges(1) - self._along_ranges(0)
        tents = 4 * self.room(centres[:, :size]) / widths
        total = np.log(tents + 1e-300).sum(axis=1)

        emulator_variances = forward.variance(centres)
        for name, flat_means in means_by_output.items():
            measured = self.model.errors.noise[name].measured
            means = flat_means.reshape(len(values), len(nodes), -1)
            noise_sd = measured.noise.sd * levels(measured.noise, self.campaign.prior, centres)[:, None]
            variance = means.var(axis=1) + self.model.errors.emulator_weight * emulator_variances[name]
            variance += noise_sd**2
            deviances = (measured.values - means.mean(axis=1)) ** 2 / variance + np.log(variance) + LOG_TWO_PI
            total -= 0.5 * self.model.power * deviances.sum(axis=1)
        return np.asarray(total)


def _gauss_nodes(size: int) -> Array:
    """Return a few points (nodes, size) with the mean and covariance of a uniform distribution on [−1, 1] in each axis.

    They are an orthogonal array of the Gauss points ±1/√3: the columns of a Hadamard matrix after its constant one.
    """
    order = 2 ** size.bit_length()  # The least power of two above the size.
    return np.asarray(linalg.hadamard(order)[:, 1 : size + 1] / np.sqrt(3))


def scattered(centres: Array, spreads: Array, rng: np.random.Generator) -> Array:
    """Return the centres, each moved uniformly by up to its spread. Columns beyond those of `spreads` stay."""
    values = centres.copy()
    values[..., : spreads.shape[-1]] += spreads * rng.uniform(-1, 1, spreads.shape)
    return values


def with_alpha(
    treatment: Treatment, sample: Callable[[Treatment, int], Array], start: Array | None = None
) -> tuple[Treatment, AlphaEstimate | None]:
    """Return the treatment at the most probable α, and that estimate; or as it is and None, if it has no α.

    `sample` takes the treatment at a trial α and the iteration's number, and returns rows of its posterior's values.
    The search begins at `start`, or else with each prior centred on its range.
    """
    prior = treatment.hierarchical_prior
    if prior is None:
        return treatment, None
    if start is None:
        start = np.clip(np.full(len(treatment.error_axes), 0.5), prior.lower, prior.upper)

    def sample_errors(alpha: Array, iteration: int) -> Array:
        values = sample(replace(treatment, alpha=alpha), iteration)
        return treatment.unit_errors(values)

    estimate = prior.estimate(sample_errors, start)
    return replace(treatment, alpha=estimate.alpha), estimate
