"""What a sampler samples, and its state."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.priors.space import Space
from calibrant.samplers.mixture import Mixture
from calibrant.store.records import Record

_FAILURES_KEPT = 3


class Likelihood(Protocol):
    def __call__(self, values: Array) -> Array:
        """The log-likelihood of each row of values; NaN, which counts as impossible, where the simulator fails."""
        ...


@dataclass(frozen=True)
class Target:
    space: Space
    likelihood: Likelihood
    digest: str
    """Stands for the prior and the likelihood in the hashes of stages."""
    starts: Array | None = None
    """Points near which the modes are known to lie. Without them, the search starts all over the prior."""


class Walkers(NamedTuple):
    """Many chains or particles, a row each."""

    points: Array
    log_prior: Array
    log_likelihood: Array
    log_density: Array
    """Of the distribution that they are now sampling."""

    def take(self, rows: Array | slice) -> "Walkers":
        return Walkers(*(part[rows] for part in self))

    def replaced(self, rows: Array, others: "Walkers") -> "Walkers":
        parts = [part.copy() for part in self]
        for part, other in zip(parts, others, strict=True):
            part[rows] = other
        return Walkers(*parts)

    @classmethod
    def joined(cls, groups: list[list[Array]]) -> "Walkers":
        return cls(*(np.concatenate(parts) for parts in zip(*groups, strict=True)))


@dataclass
class Tally:
    """Counts likelihood evaluations, and keeps the values of a few that failed."""

    evaluations: int = 0
    failures: int = 0
    failed_values: list[list[float]] = field(default_factory=list)

    def count(self, values: Array, failed: Array) -> None:
        self.add({"evaluations": len(values), "failures": int(failed.sum()), "failed_values": values[failed].tolist()})

    def add(self, other: Record) -> None:
        self.evaluations += other["evaluations"]
        self.failures += other["failures"]
        self.failed_values = (self.failed_values + other["failed_values"])[:_FAILURES_KEPT]


@dataclass(frozen=True)
class Density:
    """reference^(1 − power) × (prior × likelihood)^power. Without a mixture, the reference is the prior."""

    target: Target
    power: float = 1.0
    reference: Mixture | None = None
    tally: Tally = field(default_factory=Tally)

    def __call__(self, points: Array) -> Walkers:
        log_prior, values = self.target.space.log_prior(points)
        log_likelihood = np.full(len(points), -np.inf)
        if (inside := log_prior > -np.inf).any():
            found = self.target.likelihood(values[inside])
            failed = np.isnan(found)
            self.tally.count(values[inside], failed)
            log_likelihood[inside] = np.where(failed, -np.inf, found)
        return self.adopt(Walkers(points, log_prior, log_likelihood, log_likelihood))

    def adopt(self, walkers: Walkers) -> Walkers:
        """The same walkers, now sampling this density."""
        if self.power == 1:
            return walkers._replace(log_density=walkers.log_prior + walkers.log_likelihood)
        start = walkers.log_prior if self.reference is None else self.reference.log_density(walkers.points)
        return walkers._replace(log_density=start + self.power * self.gain(walkers) if self.power else start)

    def gain(self, walkers: Walkers) -> Array:
        """log(prior × likelihood / reference)"""
        if self.reference is None:
            return walkers.log_likelihood
        return np.asarray(walkers.log_prior + walkers.log_likelihood - self.reference.log_density(walkers.points))
