"""What a sampler samples, and its state."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.mixture import Mixture
from calibrant.model.model import Model
from calibrant.model.priors.prior import Prior
from calibrant.store.records import Record

# `direct` runs the kept failures again to learn their reasons, so each costs simulator runs.
_FAILURES_KEPT = 3


class Likelihood(Protocol):
    """A log-likelihood that is evaluated at many rows of values at once."""

    def __call__(self, values: Array) -> Array:
        """Return the log-likelihood of each row of values; NaN, which counts as impossible, where a run fails."""
        ...


@dataclass(frozen=True)
class Target:
    """A posterior to sample: a prior and a likelihood."""

    prior: Prior
    """The prior, and the map between points and values."""
    likelihood: Likelihood
    digest: str
    """Stands for the prior and the likelihood in the hashes of stages."""
    starts: Array | None = None
    """Points near which the modes are known to lie. Without them, the search starts all over the prior."""
    model: Model | None = None
    """The model whose likelihood it is, if any. Its residuals lead to the modes."""
    reference: Mixture | None = None
    """A distribution that is known to cover every mode. Tempering then starts from it, and not from the prior."""

    @classmethod
    def of(cls, model: Model, digest: str = "", starts: Array | None = None) -> "Target":
        """Return a model's posterior."""
        return cls(model.prior, model.log_likelihood, digest, starts, model)


class Walkers(NamedTuple):
    """The state of many chains or particles, a row each."""

    points: Array
    """(walkers, axes)"""
    log_prior: Array
    log_likelihood: Array
    log_density: Array
    """Of the distribution that they are sampling, which during tempering is not yet the posterior."""

    def take(self, rows: Array | slice) -> "Walkers":
        """Return the walkers that some indices, a mask or a slice select."""
        return Walkers(*(array[rows] for array in self))

    def replaced(self, rows: Array, others: "Walkers") -> "Walkers":
        """Return a copy in which `others` take the place of the walkers that `rows` selects."""
        arrays = [array.copy() for array in self]
        for array, replacement in zip(arrays, others, strict=True):
            array[rows] = replacement
        return Walkers(*arrays)

    @classmethod
    def joined(cls, groups: list[list[Array]]) -> "Walkers":
        """Concatenate groups of walkers. Each is a list of the fields' arrays, as a stage's record holds it."""
        by_field = zip(*groups, strict=True)
        return cls(*(np.concatenate(arrays) for arrays in by_field))


@dataclass
class Counts:
    """Counts likelihood evaluations, and keeps the values of a few that failed. Stages store it as `vars(counts)`."""

    evaluations: int = 0
    failures: int = 0
    failed_values: list[list[float]] = field(default_factory=list)
    by_experiment: list[list[int]] = field(default_factory=list)
    """Each experiment's evaluations and failures, where they are evaluated apart. One's would be lost among all."""

    def count(self, values: Array, failed: Array) -> None:
        """Count an evaluation for each row of values. `failed` is a mask of the rows."""
        self.add(vars(Counts(len(values), int(failed.sum()), values[failed].tolist())))

    def count_experiments(self, values: Array, is_wanted: Array, has_failed: Array) -> None:
        """Count the evaluations at those `values` (rows, experiments, axes) that a mask (rows, experiments) marks."""
        self.count(values[is_wanted], has_failed[is_wanted])
        by_experiment = np.column_stack([is_wanted.sum(axis=0), (has_failed & is_wanted).sum(axis=0)])
        self.add(vars(Counts(by_experiment=by_experiment.tolist())))

    def add(self, record: Record) -> None:
        """Add other counts, in the form in which stages store them."""
        self.evaluations += record["evaluations"]
        self.failures += record["failures"]
        failed_values = self.failed_values + record["failed_values"]
        self.failed_values = failed_values[:_FAILURES_KEPT]
        if record["by_experiment"]:
            self.by_experiment = np.add(self.by_experiment or 0, record["by_experiment"]).tolist()


@dataclass(frozen=True)
class Density:
    """The tempered density reference^(1 − power) × (prior × likelihood)^power. By default it is the posterior."""

    target: Target
    power: float = 1.0
    reference: Mixture | None = None
    """The distribution at power 0. None stands for the prior."""
    counts: Counts = field(default_factory=Counts)
    """Of the evaluations made through this object."""

    def __call__(self, points: Array) -> Walkers:
        """Return walkers at these points. The likelihood is evaluated only where the prior allows them."""
        log_prior, values = self.target.prior.log_prior(points)
        log_likelihood = np.full(len(points), -np.inf)

        inside = log_prior > -np.inf
        if inside.any():
            evaluated = self.target.likelihood(values[inside])
            failed = np.isnan(evaluated)
            self.counts.count(values[inside], failed)
            log_likelihood[inside] = np.where(failed, -np.inf, evaluated)

        # The last field is a placeholder, which `adopt` replaces.
        return self.adopt(Walkers(points, log_prior, log_likelihood, log_likelihood))

    def adopt(self, walkers: Walkers) -> Walkers:
        """Return the same walkers with this density as their `log_density`. It evaluates no likelihood."""
        if self.power == 1:
            return walkers._replace(log_density=walkers.log_prior + walkers.log_likelihood)

        log_reference = walkers.log_prior if self.reference is None else self.reference.log_density(walkers.points)
        if self.power == 0:  # Zero times a gain of −∞ would be NaN.
            return walkers._replace(log_density=log_reference)
        return walkers._replace(log_density=log_reference + self.power * self.gain(walkers))

    def gain(self, walkers: Walkers) -> Array:
        """Return log(prior × likelihood / reference) for each walker: the slope of its log-density by the power."""
        if self.reference is None:
            return walkers.log_likelihood
        return np.asarray(walkers.log_prior + walkers.log_likelihood - self.reference.log_density(walkers.points))
