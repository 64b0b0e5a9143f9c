"""The method `transposition`: model error carried by parameters of the simulator, so that it reaches every output.

Its five treatments of that error are the rows of table 1 in the paper that `hierarchy` names. They share one design,
over all the parameters, and one emulator for each experiment and output.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.priors.prior import Prior
from calibrant.campaign.priors.space import Axis, Space
from calibrant.hashing import digest
from calibrant.likelihoods.emulated.likelihood import EmulatedLikelihood
from calibrant.likelihoods.errors.noise import LOG_TWO_PI, levels
from calibrant.methods.transposition.declaration import treatment_of
from calibrant.methods.transposition.hierarchical_prior import Estimate, Hierarchy
from calibrant.samplers.target import Target

VERSION = 1


@dataclass(frozen=True)
class Treatment:
    """A treatment of the model error, as a likelihood over a space of its own."""

    campaign: Campaign
    likelihood: EmulatedLikelihood
    alpha: Array | None = None

    @property
    def kind(self) -> str:
        return treatment_of(self.campaign.keys)

    @property
    def errors(self) -> list[int]:
        return [self.campaign.space.names.index(name) for name in self.campaign.with_role("model-error")]

    @property
    def hierarchy(self) -> Hierarchy | None:
        keys = self.campaign.keys.method
        lower, upper = keys.bounds or (-10.0, 10.0)
        return Hierarchy(keys.width or 0.45, lower, upper, keys.window or 4.0) if "hierarchical" in self.kind else None

    @cached_property
    def space(self) -> Space:
        whole = self.campaign.space
        if self.kind == "none":
            held = {whole.names[index]: float(self._from_unit(0.5)[index]) for index in self.errors}
            return replace(
                whole, axes=tuple(one for one in whole.axes if one.name not in held), fixed={**whole.fixed, **held}
            )
        if self.kind == "embedded":  # Each spread as a share of the room to the nearer bound.
            shares = [Axis(f"spread_{name}", Prior.create("uniform", lower=0, upper=1)) for name in whole.parameters]
            return replace(whole, axes=(*whole.axes[: len(shares)], *shares, *whole.axes[len(shares) :]))
        return whole

    def target(self, name: str) -> Target:
        return Target(
            self.space,
            self,
            digest(VERSION, name, self.kind, self.errors, self.alpha, self.hierarchy, self.likelihood.power),
        )

    def __call__(self, values: Array) -> Array:
        if self.kind == "embedded":
            return self._embedded(values)
        hierarchy, total = self.hierarchy, self.likelihood(self.centres(values))
        return (
            total + hierarchy.log_density(self.unit(values), self.alpha)
            if hierarchy and self.alpha is not None
            else total
        )

    def points_near(self, values: Array) -> Array | None:
        """Rows of the campaign's values as points of its own space; None for "embedded", whose modes are broad."""
        if self.kind == "embedded":
            return None
        return self.space.points(values[:, [self.campaign.space.names.index(name) for name in self.space.names]])

    def unit(self, values: Array) -> Array:
        """The model-error parameters of rows of the campaign's values, on the unit interval."""
        low, high = self._from_unit(0), self._from_unit(1)
        return np.asarray(((values[:, : len(low)] - low) / (high - low))[:, self.errors])

    def centres(self, values: Array) -> Array:
        """From values (…, own axes) to the campaign's."""
        own, whole = self.space, self.campaign.space
        columns = [
            values[..., own.names.index(n)] if n in own.names else np.full(values.shape[:-1], own.fixed[n])
            for n in whole.names
        ]
        return np.stack(columns, axis=-1)

    def spreads(self, values: Array) -> Array:
        """The paper's λ², in the parameters' units."""
        size = len(self.campaign.space.parameters)
        return np.asarray(values[..., size : 2 * size] * self.room(values[..., :size]))

    def room(self, centres: Array) -> Array:
        return np.asarray(np.minimum(centres - self._from_unit(0), self._from_unit(1) - centres))

    def given(self, values: Array, rng: np.random.Generator) -> Array:
        """What the simulator is given for rows of its own values."""
        return (
            scattered(self.centres(values), self.spreads(values), rng)
            if self.kind == "embedded"
            else self.centres(values)
        )

    def _from_unit(self, share: float) -> Array:
        with np.errstate(invalid="ignore"):
            priors = [axis.prior for axis in self.campaign.space.of_parameters().axes]
            return np.array([one.lower + share * (one.upper - one.lower) for one in priors])

    def _embedded(self, values: Array) -> Array:
        """Independent normals with the moments of appendix E.1, found by an orthogonal array of Gauss points."""
        centres, spreads = self.centres(values), self.spreads(values)
        size, widths = spreads.shape[1], self._from_unit(1) - self._from_unit(0)
        nodes = linalg.hadamard(2 ** size.bit_length())[:, 1 : size + 1] / np.sqrt(3)
        around = np.repeat(centres[:, None], len(nodes), axis=1)
        around[:, :, :size] += spreads[:, None] * nodes
        # The prior is flat in centre and spread, and so a tent in the centre once the spread is a share.
        total = np.log(4 * self.room(centres[:, :size]) / widths + 1e-300).sum(axis=1)
        for name, means in self.likelihood.means(around.reshape(-1, centres.shape[1])).items():
            (measured, _), means = self.likelihood.outputs[name], means.reshape(len(values), len(nodes), -1)
            variance = means.var(axis=1) + self.likelihood.variances(name, centres)
            variance += (measured.noise.sd * levels(measured.noise, self.campaign.space, centres)[:, None]) ** 2
            misfits = (measured.values - means.mean(axis=1)) ** 2 / variance + np.log(variance) + LOG_TWO_PI
            total -= 0.5 * self.likelihood.power * misfits.sum(axis=1)
        return np.asarray(total)


def scattered(centres: Array, spreads: Array, rng: np.random.Generator) -> Array:
    values = centres.copy()
    values[..., : spreads.shape[-1]] += spreads * rng.uniform(-1, 1, spreads.shape)
    return values


def with_alpha(
    treatment: Treatment, sample: Callable[[Treatment, int], Array], start: Array | None = None
) -> tuple[Treatment, Estimate | None]:
    """At the MAP of α, if the treatment has one. `sample` gives rows of values of a treatment's posterior."""
    if (hierarchy := treatment.hierarchy) is None:
        return treatment, None
    start = np.clip(np.full(len(treatment.errors), 0.5), hierarchy.lower, hierarchy.upper) if start is None else start
    estimate = hierarchy.estimate(
        lambda alpha, turn: treatment.unit(sample(replace(treatment, alpha=alpha), turn)), start
    )
    return replace(treatment, alpha=estimate.alpha), estimate
