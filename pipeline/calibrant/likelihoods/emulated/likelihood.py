"""The likelihood through emulators, with their own uncertainty added to the noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured, Noise, describe
from calibrant.campaign.priors.space import Space
from calibrant.errors import CampaignError
from calibrant.likelihoods.emulated.general import GeneralTerm
from calibrant.likelihoods.emulated.kronecker import KroneckerTerm
from calibrant.likelihoods.emulated.landmarks import Landmarks
from calibrant.likelihoods.emulated.link import Link
from calibrant.likelihoods.emulated.sitewise import BoundedTerm, Sitewise
from calibrant.likelihoods.emulated.with_discrepancy import DiscrepantTerm
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.likelihoods.errors.noise import level_axes, levels, marginal, whiten
from calibrant.likelihoods.exact import ExactLikelihood

# Rows are evaluated in batches whose work arrays hold about this many numbers, to stay in the cache.
_BATCH_NUMBERS = 100_000
# The general likelihood factorises a matrix of up to this size at each evaluation.
GENERAL_MOST = 128


class Term:
    """Some of one output's measured values, independent of all others."""

    def __init__(self, output: str, measured: Measured, links: list[Link], landmarks: bool) -> None:
        self.output = output
        self.positions = np.concatenate([link.positions for link in links])
        self.noise = marginal(measured.noise, self.positions)
        found = landmarks and _through_landmarks(links, self.noise, measured.values[self.positions])
        self.links, density = found or (links, None)
        self.sitewise = [Sitewise.create(link, marginal(measured.noise, link.positions)) for link in self.links]
        self.density = density or self._cheapest(self.noise)
        self.reduced = self.reduce(measured.values[None])
        numbers = sum(
            len(one.sites) * (len(one.sites) + len(one.emulator.parts[0].kriging.x) + len(one.emulator.basis))
            for one in self.links
        )
        self.rows_at_once = max(1, _BATCH_NUMBERS // numbers // (4 if isinstance(self.density, GeneralTerm) else 1))

    def reduce(self, measured: Array) -> tuple[tuple[Array, Array], list[Array]]:
        by_site = [one.reduce(measured[:, one.link.positions])[0] for one in self.sitewise]
        return self.density.reduce(measured[:, self.positions]), by_site

    def __call__(self, values: Array, level: Array, measured: Array | None, local: bool) -> Array:
        """`measured`, a row for each row of values, stands in for the output's own measurements."""
        data, by_site = self.reduced if measured is None else self.reduce(measured)
        predictions = [link.predict(values) for link in self.links]
        triples = zip(self.sitewise, predictions, by_site, strict=True)
        log_prior = sum(one.rescale(found, level, own) for one, found, own in triples) if local else 0.0
        return np.asarray(log_prior + self.density(predictions, level, *data))

    def _cheapest(self, noise: Noise) -> KroneckerTerm | BoundedTerm | GeneralTerm:
        link, *others = self.links
        if not others and (kronecker := KroneckerTerm.create(link, noise)):
            return kronecker
        is_large = min(len(link.site), len(link.sites) * len(link.emulator.basis)) > GENERAL_MOST
        bounded = BoundedTerm.create(self.sitewise[0], noise) if is_large and not others else None
        return bounded or GeneralTerm.create(self.links, noise)


@dataclass(frozen=True)
class EmulatedLikelihood:
    """Outputs are independent, and so are cases unless a noise covariance ties them."""

    space: Space
    outputs: Mapping[str, tuple[Measured, list[Link]]]
    terms: list[Term]
    cheap: ExactLikelihood | None
    """If there is a cheap model, the emulators are of the simulator's difference from it."""
    local: bool = True
    """Whether the size of the emulator's error is fitted at each site. Without that, this is Perrin's eq. 8."""
    power: float = 1.0
    discrepant: Sequence[DiscrepantTerm] = ()
    fields: Mapping[str, Field] = field(default_factory=dict)
    """Of the outputs that have a discrepancy, whose terms those are."""

    @classmethod
    def of(cls, campaign: Campaign, links: Mapping[str, list[Link]]) -> "EmulatedLikelihood":
        outputs = {output.name: (measured, links[output.name]) for output, measured in campaign.measured}
        fields = {output.name: Field(campaign, output) for output, _ in campaign.measured if output.discrepancy}
        discrepant = [
            DiscrepantTerm(
                one.name,
                measured.values,
                group,
                Field(campaign, one, np.concatenate([link.positions for link in group])),
            )
            for one, measured in campaign.measured
            if one.discrepancy
            for group in _independent(*outputs[one.name])
        ]
        cheap = ExactLikelihood(campaign, campaign.cheap_model) if campaign.cheap_model else None
        plain = cls.create(campaign.space, {name: own for name, own in outputs.items() if name not in fields}, cheap)
        return replace(plain, outputs=outputs, discrepant=discrepant, fields=fields)

    @classmethod
    def create(
        cls, space: Space, outputs: Mapping[str, tuple[Measured, list[Link]]], cheap: ExactLikelihood | None = None
    ) -> "EmulatedLikelihood":
        # A cheap model's share of the measurements would hide from the landmarks how small an estimated noise is.
        terms = [
            Term(name, measured, group, landmarks=not (cheap and measured.noise.estimated))
            for name, (measured, links) in outputs.items()
            for group in _independent(measured, links)
        ]
        return cls(space, outputs, terms, cheap)

    def __call__(self, values: Array) -> Array:
        total, baselines = np.zeros(len(values)), self._baselines(values)
        for term in self.terms:
            level = levels(term.noise, self.space, values)
            for start in range(0, len(values), term.rows_at_once):
                rows = slice(start, start + term.rows_at_once)
                rest = self.outputs[term.output][0].values - baselines[term.output][rows] if baselines else None
                total[rows] += term(values[rows], level[rows], rest, self.local)
        for other in self.discrepant:
            for start in range(0, len(values), other.rows_at_once):
                rows = slice(start, start + other.rows_at_once)
                rest = self.outputs[other.output][0].values - baselines[other.output][rows] if baselines else None
                total[rows] += other(values[rows], rest)
        return self.power * total

    @property
    def noise_axes(self) -> Array:
        return level_axes((measured.noise for measured, _ in self.outputs.values()), self.space)

    def residuals(self, values: Array) -> Array:
        """Of the emulators' mean, whitened by the noise alone."""
        means = self.means(values)
        return np.hstack([whiten(one.noise, one.values - means[name]) for name, (one, _) in self.outputs.items()])

    def means(self, values: Array) -> dict[str, Array]:
        """The emulators' mean at each output's measured values: (rows of values, measured values)."""
        baselines = self._baselines(values)
        return {
            name: self._joined(name, [link.mean(values) for link in links]) + baselines.get(name, 0)
            for name, (_, links) in self.outputs.items()
        }

    def variances(self, output: str, values: Array) -> Array:
        """Of that mean."""
        links = self.outputs[output][1]
        return self._joined(
            output, [one.emulator.predict(one.inputs(values))[1][:, one.site, one.column] for one in links]
        )

    def draw_errors(self, output: str, values: Array, rng: np.random.Generator) -> Array:
        """Draws of how far the simulator may lie from that mean."""
        return self._joined(output, [link.draw_errors(values, rng) for link in self.outputs[output][1]])

    def _joined(self, output: str, parts: list[Array]) -> Array:
        positions = np.concatenate([link.positions for link in self.outputs[output][1]])
        return np.hstack(parts)[:, np.argsort(positions)]

    def _baselines(self, values: Array) -> dict[str, Array]:
        if self.cheap is None:
            return {}
        baselines = self.cheap.campaign.compared(self.cheap.simulate(values))
        if (bad := np.flatnonzero(~np.isfinite(np.hstack(list(baselines.values())).sum(axis=1)))).size:
            raise CampaignError(
                f"the cheap model `mean` fails at {describe(self.space.inputs(values[bad[0]]))}. Make it work "
                "throughout the priors: the emulator cannot do without it anywhere."
            )
        return baselines


def _through_landmarks(
    links: list[Link], noise: Noise, measured: Array
) -> tuple[list[Link], KroneckerTerm | GeneralTerm] | None:
    """The link to predict, and the density. Correlated noise may be far less than its sd between landmarks.

    An estimated noise is about the size of what the landmarks leave of the measurements. While that is less than
    they were chosen for, more are taken.
    """
    (link, *others), level = links, float(np.std(measured / noise.sd)) if noise.estimated else 1.0
    while not others and not noise.blocks and (found := Landmarks.find(link, level * noise.sd)):
        density: KroneckerTerm | GeneralTerm | None = KroneckerTerm.create(link, noise, found.weights)
        if density is None and len(found.link.sites) * len(link.emulator.basis) > GENERAL_MOST:
            break
        density = density or GeneralTerm.create(links, noise, found.weights)
        inside, leftover = density.reduce(measured[None])
        if (freedom := len(measured) - inside.size) < 1:
            break
        if not noise.estimated or (left := np.sqrt(leftover[0] / freedom)) > level:
            return [found.link], density
        level = 0.7 * left + 1e-100
    return None


def _independent(measured: Measured, links: list[Link]) -> list[list[Link]]:
    tied = any(
        0 < np.isin(block, link.positions).sum() < len(block) for block, _ in measured.noise.blocks for link in links
    )
    return [links] if tied else [[link] for link in links]
