"""The likelihood through emulators, with their own uncertainty added to the noise.

The residuals from the emulators' mean are normal, with the noise's covariance plus the emulators' (Perrin's eq. 8).
This file splits the measurements into independent *terms*, and gives each the cheapest algebra that suits it.

- A *case* is a choice of the controls that select an emulator, and a *site* is a distinct setting of the others.
- A *link* ties the emulator of one output in one case to that case's measured values, each at one site.
- *Landmarks* are a few sites at which a smooth emulator is evaluated, to be interpolated to all the others.
- The noise's *level* is the factor on its sd: 1, unless it is estimated.
- A *local* likelihood fits a factor on the emulator's variance at each site to the residuals there.
- The *power* is an exponent on the likelihood. Below 1 it widens the posterior, where the emulator's error matters.
- A *cheap model* is a quick approximation of the simulator. The emulators then learn only the difference from it, and
  its outputs are the *baselines* that they add to.

An array called `values` holds the sampled quantities (rows, quantities): the parameters, then whatever is estimated of
the errors.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case, Measured, Noise, describe_inputs
from calibrant.campaign.priors.space import Space
from calibrant.errors import CampaignError
from calibrant.likelihoods.emulated.general import GeneralTerm
from calibrant.likelihoods.emulated.kronecker import KroneckerTerm
from calibrant.likelihoods.emulated.landmarks import Landmarks
from calibrant.likelihoods.emulated.link import Link
from calibrant.likelihoods.emulated.realisations import CaseScatter, Realisations
from calibrant.likelihoods.emulated.sitewise import BoundedTerm, Sitewise
from calibrant.likelihoods.emulated.with_discrepancy import DiscrepantTerm
from calibrant.likelihoods.errors.catalogue import errors_of
from calibrant.likelihoods.errors.discrepancy import Field
from calibrant.likelihoods.errors.fitting import WithResiduals
from calibrant.likelihoods.errors.model import MeasurementErrors
from calibrant.likelihoods.errors.noise import levels, marginal
from calibrant.likelihoods.exact import ExactLikelihood

# Rows are evaluated in batches whose work arrays hold about this many numbers, to stay in the cache.
_BATCH_NUMBERS = 100_000
# The general likelihood factorises a matrix at each evaluation, at a cost of its size cubed. Above this size it is
# used only where nothing else applies.
LARGEST_GENERAL_SIZE = 128
# Landmarks that were chosen for too large a noise are chosen again for this share of what they left. A share nearer 1
# takes more tries, and a smaller one more landmarks than are needed.
_LEVEL_MARGIN = 0.7

Density = KroneckerTerm | BoundedTerm | GeneralTerm
"""A way of doing one term's algebra. Its `reduce` prepares the measurements, and calling it gives their log-density."""


class _Reduced(NamedTuple):
    """Rows of a term's measurements, whitened by their noise and turned to the directions of the emulators."""

    inside: Array
    """Their part along the directions of the term's density."""
    leftover: Array
    """The sum of squares of the rest: (rows,)."""
    by_site: list[Array]
    """For each link, their part along each site's own directions: (rows, sites, directions)."""


class Term:
    """The log-likelihood of some of one output's measured values, which are independent of all others.

    Attributes:
        output: The output's name.
        positions: The indices of the term's values among the output's, one link after another.
        noise: The noise of those values.
        links: The links to predict. With landmarks, that is one link of the landmarks alone.
        sitewise: For each of those links, what fits the size of its emulator's error at each site.
        density: The algebra that gives the log-density from the links' predictions.
        rows_at_once: How many rows of values to evaluate in one batch.
    """

    def __init__(self, output: str, measured: Measured, links: list[Link], landmarks: bool) -> None:
        """Choose the algebra for the `links`' share of the output's `measured` values. `landmarks` allows their use."""
        self.output = output
        self.positions = np.concatenate([link.positions for link in links])
        self.noise = marginal(measured.noise, self.positions)

        self.links = links
        density: Density | None = None
        if landmarks:
            shortcut = _through_landmarks(links, self.noise, measured.values[self.positions])
            if shortcut is not None:
                landmark_link, density = shortcut
                self.links = [landmark_link]

        self.sitewise = [Sitewise.create(link, marginal(measured.noise, link.positions)) for link in self.links]
        self.density = self._cheapest_density() if density is None else density
        self.rows_at_once = self._batch_size()
        self._reduced = self._reduce(measured.values[None])

    def __call__(self, values: Array, level: Array, measured: Array | None, local: bool, error_factor: float) -> Array:
        """Return the log-likelihood (rows,) at each row of `values`, where the noise has the `level` (rows,).

        `measured` (rows, all the output's values), if given, stands in for the output's own measurements. With
        `local`, the emulator's variance is first rescaled at each site, and the log-prior of those factors is added.
        Before that, it is multiplied by `error_factor`.
        """
        reduced = self._reduced if measured is None else self._reduce(measured)
        predictions = [link.predict(values, error_factor) for link in self.links]

        log_prior: Array | float = 0.0
        if local and error_factor > 0:
            for sitewise, link_predictions, by_site in zip(self.sitewise, predictions, reduced.by_site, strict=True):
                # This rescales the predictions' covariances in place.
                log_prior = log_prior + sitewise.rescale(link_predictions, level, by_site)
        return np.asarray(log_prior + self.density(predictions, level, reduced.inside, reduced.leftover))

    def _reduce(self, measured: Array) -> _Reduced:
        """Prepare rows of `measured` values (rows, all the output's values) for the density and for the local fit."""
        by_site = []
        for sitewise in self.sitewise:
            along_directions, _ = sitewise.reduce(measured[:, sitewise.link.positions])
            by_site.append(along_directions)

        inside, leftover = self.density.reduce(measured[:, self.positions])
        return _Reduced(inside, leftover, by_site)

    def _cheapest_density(self) -> Density:
        """Return the Kronecker algebra where it applies; else the general one, or its bound if that would be large."""
        if len(self.links) > 1:
            return GeneralTerm.create(self.links, self.noise)

        link = self.links[0]
        kronecker = KroneckerTerm.create(link, self.noise)
        if kronecker is not None:
            return kronecker

        general_size = min(len(link.site_of_value), len(link.sites) * len(link.emulator.basis))
        if general_size > LARGEST_GENERAL_SIZE:
            bounded = BoundedTerm.create(self.sitewise[0], self.noise)
            if bounded is not None:
                return bounded
        return GeneralTerm.create(self.links, self.noise)

    def _batch_size(self) -> int:
        """Return how many rows of values can be evaluated together while their work arrays stay in the cache."""
        numbers_per_row = 0
        for link in self.links:
            sites = len(link.sites)
            runs = len(link.emulator.parts[0].kriging.x)
            components = len(link.emulator.basis)
            numbers_per_row += sites * (sites + runs + components)

        rows = _BATCH_NUMBERS // numbers_per_row
        if isinstance(self.density, GeneralTerm):
            rows //= 4  # It also holds a root of each row's covariance.
        return max(1, rows)


@dataclass(frozen=True)
class EmulatedLikelihood(WithResiduals):
    """The log-likelihood of all of a campaign's measurements through emulators, as a sum of independent terms.

    Outputs are independent, and so are cases unless a noise covariance ties them.
    """

    space: Space
    """The sampled quantities."""
    outputs: Mapping[str, tuple[Measured, list[Link]]]
    """Each output's measurements, and its link in each case."""
    terms: list[Term]
    """The terms of the outputs that have no discrepancy."""
    cheap: ExactLikelihood | None
    """What runs the cheap model, if there is one. The emulators are then of the simulator's difference from it."""
    local: bool = True
    """Whether the size of the emulator's error is fitted at each site. Without that, this is Perrin's eq. 8."""
    power: float = 1.0
    """The exponent on the likelihood, and so the factor on its logarithm."""
    discrepant: Sequence[DiscrepantTerm] = ()
    """The terms of the outputs that have a discrepancy."""
    fields: Mapping[str, Field] = field(default_factory=dict)
    """For each of those outputs, the distribution of its discrepancy plus its noise at all its measured values."""
    without_terms: Sequence[str] = ()
    """The outputs of which only the emulators' mean counts, since their covariance cannot be added to the errors.

    Those are emulated on another scale than their noise's, or have errors that are not plain and normal, or scatter.
    With specimens it is all of them, and `values` are wide rows.
    """
    scatter: Mapping[Case, CaseScatter] = field(default_factory=dict)
    """Where each experiment is a realisation of a stochastic simulator: the model of each case's scatter."""
    realisations: Realisations | None = None
    """The distribution of the measurements under that scatter. It takes the place of all the terms."""
    error_factor: float = 1.0
    """The factor on the emulators' covariance. At 0, this is the likelihood of their mean."""
    anchor: Array | None = None
    """Parameters θ₀ that fit best. With them, a power β gives β ℓ(θ, η) + (1 − β) ℓ(θ₀, η) for the log-likelihood ℓ.

    That widens the posterior of the parameters θ, and not that of η, which is what is estimated of the errors.
    """

    @classmethod
    def of(
        cls, campaign: Campaign, links: Mapping[str, list[Link]], scatter: Mapping[Case, CaseScatter] | None = None
    ) -> "EmulatedLikelihood":
        """Return the likelihood of a campaign's measurements, given the `links` of each measured output by name."""
        outputs = {output.name: (measured, links[output.name]) for output, measured in campaign.measured}
        cheap = ExactLikelihood(campaign, campaign.cheap_model) if campaign.cheap_model else None

        without_discrepancy = {}
        fields = {}
        discrepant = []
        without_terms = []
        for output, measured in campaign.measured:
            if output.discrepancy:
                fields[output.name] = Field(campaign, output)
            is_compressed = any(link.emulator.compression.is_active for link in links[output.name])
            if is_compressed or not measured.is_plain or campaign.stochastic or campaign.specimens:
                without_terms.append(output.name)
                continue
            if not output.discrepancy:
                without_discrepancy[output.name] = outputs[output.name]
                continue

            for group in _independent_groups(measured.noise, links[output.name]):
                positions = np.concatenate([link.positions for link in group])
                group_field = Field(campaign, output, positions)
                discrepant.append(DiscrepantTerm(output.name, measured.values, group, group_field))

        likelihood = cls.create(campaign.space, without_discrepancy, cheap)
        likelihood = replace(
            likelihood, outputs=outputs, discrepant=discrepant, fields=fields, without_terms=without_terms
        )
        if not scatter:
            return likelihood
        cases = [(scatter[case], by_output) for case, by_output in _links_by_case(campaign, outputs).items()]
        return replace(likelihood, scatter=scatter, realisations=Realisations.create(cases, likelihood.errors))

    @classmethod
    def create(
        cls, space: Space, outputs: Mapping[str, tuple[Measured, list[Link]]], cheap: ExactLikelihood | None = None
    ) -> "EmulatedLikelihood":
        """Return the likelihood of `outputs` that have no discrepancy, from each one's measurements and links."""
        terms = []
        for name, (measured, links) in outputs.items():
            # A cheap model's share of the measurements would hide from the landmarks how small an estimated noise is.
            allows_landmarks = cheap is None or not measured.noise.estimated
            for group in _independent_groups(measured.noise, links):
                terms.append(Term(name, measured, group, landmarks=allows_landmarks))
        return cls(space, outputs, terms, cheap)

    def weighed_like(self, other: "EmulatedLikelihood") -> "EmulatedLikelihood":
        """Return this likelihood with the power, the factor on the emulators' error and the anchor of another."""
        return replace(self, power=other.power, error_factor=other.error_factor, anchor=other.anchor)

    def of_output(self, output: str) -> "EmulatedLikelihood":
        """Return a copy whose log-likelihood counts the measurements of one output alone."""
        terms = [term for term in self.terms if term.output == output]
        discrepant = [term for term in self.discrepant if term.output == output]
        without_terms = [name for name in self.without_terms if name == output]
        return replace(self, terms=terms, discrepant=discrepant, without_terms=without_terms)

    def __call__(self, values: Array) -> Array:
        """Return the log-likelihood (rows,) at each row of `values`, under the power and any anchor."""
        log_likelihood = self.power * self._log_likelihood(values)
        if self.anchor is None or self.power == 1 or len(self.anchor) == values.shape[1]:
            return log_likelihood
        at_anchor = values.copy()
        at_anchor[:, : len(self.anchor)] = self.anchor
        return log_likelihood + (1 - self.power) * self._log_likelihood(at_anchor)

    def _log_likelihood(self, values: Array) -> Array:
        """Return the sum (rows,) of all the terms at each row of `values`."""
        log_likelihood = np.zeros(len(values))
        if self.realisations is not None:
            for rows in _batches(len(values), max(1, _BATCH_NUMBERS // self.realisations.numbers_per_row)):
                log_likelihood[rows] = self.realisations.log_density(self.means(values[rows]), values[rows])
            return log_likelihood

        baselines = self._baselines(values)

        for term in self.terms:
            level = levels(term.noise, self.space, values)
            for rows in _batches(len(values), term.rows_at_once):
                measured = self._less_baseline(term.output, baselines, rows)
                log_likelihood[rows] += term(values[rows], level[rows], measured, self.local, self.error_factor)

        for discrepant_term in self.discrepant:
            for rows in _batches(len(values), discrepant_term.rows_at_once):
                measured = self._less_baseline(discrepant_term.output, baselines, rows)
                log_likelihood[rows] += discrepant_term(values[rows], measured, self.error_factor)

        for output in self.without_terms:
            rows_at_once = max(1, _BATCH_NUMBERS // len(self.outputs[output][0].values))
            for rows in _batches(len(values), rows_at_once):
                baseline = baselines[output][rows] if baselines else 0.0
                mean = self.within_range(output, self._raw_mean(output, values[rows]) + baseline)
                log_likelihood[rows] += self._log_density_about(output, mean, values[rows])
        return log_likelihood

    def given(self, means: Mapping[str, Array], values: Array) -> Array:
        """Return the log-likelihood (rows,) if the simulator had exactly these `means` at the rows of `values`."""
        if self.realisations is not None:
            return self.realisations.log_density(means, values)
        return np.asarray(np.sum([self._log_density_about(name, mean, values) for name, mean in means.items()], axis=0))

    def _log_density_about(self, output: str, mean: Array, values: Array) -> Array:
        """Return the log-density (rows,) of one output's measurements about a `mean` (rows, measured values)."""
        errors = self.errors[output]
        if output in self.fields:
            return self.fields[output].log_density(values, errors.measured.values - mean)
        return errors.log_density(mean, values)

    @cached_property
    def errors(self) -> Mapping[str, MeasurementErrors]:
        return {name: errors_of(measured, self.space) for name, (measured, _) in self.outputs.items()}

    def means(self, values: Array) -> dict[str, Array]:
        """These are the emulators' means, with any baseline. Those of counts are kept from straying below 0."""
        baselines = self._baselines(values)
        means = {}
        for name in self.outputs:
            means[name] = self.within_range(name, self._raw_mean(name, values) + baselines.get(name, 0))
        return means

    def strays(self, output: str, values: Array) -> Array | float:
        """Return by how much `means` moves an output (rows, measured values) to keep it possible. That is an error."""
        if not self.errors[output].noise.is_of_counts:
            return 0.0
        mean = self._raw_mean(output, values) + self._baselines(values).get(output, 0)
        return np.asarray(self.within_range(output, mean) - mean)

    def _raw_mean(self, output: str, values: Array) -> Array:
        _, links = self.outputs[output]
        return self._join_links(output, [link.mean(values) for link in links])

    def within_range(self, output: str, mean: Array) -> Array:
        """Return an output's emulated mean as its errors allow it. One that is compressed needs less of a margin."""
        _, links = self.outputs[output]
        resolution = max(link.emulator.compression.resolution for link in links)
        return self.errors[output].within_range(mean, resolution)

    def variances(self, output: str, values: Array) -> Array:
        """Return the variance (rows, measured values) of one output's emulators at each row of `values`."""
        _, links = self.outputs[output]
        return self._join_links(output, [link.variance(values) for link in links])

    def draw_errors(self, output: str, values: Array, rng: np.random.Generator) -> Array:
        """Draw how far the simulator may lie from one output's emulated mean (rows, measured values), once a row."""
        _, links = self.outputs[output]
        return self._join_links(output, [link.draw_errors(values, rng) for link in links])

    def draw_outputs(self, values: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draw what the system may give for each output: the emulated mean, its error, and any physical scatter."""
        outputs = {name: mean + self.draw_errors(name, values, rng) for name, mean in self.means(values).items()}
        if self.realisations is None:
            return outputs
        return self.realisations.draw(outputs, values, rng)

    def _join_links(self, output: str, by_link: list[Array]) -> Array:
        """Join an array (rows, the link's values) from each of an output's links, in the order of its measurements."""
        _, links = self.outputs[output]
        positions = np.concatenate([link.positions for link in links])
        return np.hstack(by_link)[:, np.argsort(positions)]

    def _baselines(self, values: Array) -> dict[str, Array]:
        """Return the cheap model's outputs (rows, measured values) at each row of `values`; or nothing, without one.

        Raises `CampaignError` if it fails at any row.
        """
        if self.cheap is None:
            return {}

        baselines = self.cheap.campaign.compared(self.cheap.simulate(values))
        row_sums = np.hstack(list(baselines.values())).sum(axis=1)
        failed_rows = np.flatnonzero(~np.isfinite(row_sums))
        if failed_rows.size > 0:
            inputs = self.space.inputs(values[failed_rows[0]])
            raise CampaignError(
                f"the cheap model `mean` fails at {describe_inputs(inputs)}. Make it work "
                "throughout the priors: the emulator cannot do without it anywhere."
            )
        return baselines

    def _less_baseline(self, output: str, baselines: dict[str, Array], rows: slice) -> Array | None:
        """Return an output's measurements less some `rows` of its baseline, or None if there is no cheap model."""
        if not baselines:
            return None
        measured, _ = self.outputs[output]
        return np.asarray(measured.values - baselines[output][rows])


def _links_by_case(
    campaign: Campaign, outputs: Mapping[str, tuple[Measured, list[Link]]]
) -> dict[Case, dict[str, Link]]:
    """Return, for each case, the link of each output that is measured in it."""
    by_case: dict[Case, dict[str, Link]] = {}
    for name, (measured, links) in outputs.items():
        for link in links:
            experiment = campaign.experiments[measured.experiment[link.positions[0]]]
            by_case.setdefault(campaign.case(experiment.controls), {})[name] = link
    return by_case


def _batches(count: int, size: int) -> Iterator[slice]:
    """Yield slices that cut `count` rows into batches of `size`."""
    for start in range(0, count, size):
        yield slice(start, start + size)


def _through_landmarks(links: list[Link], noise: Noise, measured: Array) -> tuple[Link, Density] | None:
    """Return the link of a term's landmarks and the density that interpolates from them, or None if they do not serve.

    `measured` holds the values of the `links`, and `noise` is theirs. Landmarks need a sole link and uncorrelated
    noise, since correlated noise may be far less than its sd between landmarks.

    They are chosen for a level of noise: the lower it is, the more are needed. An estimated level is not known yet, but
    is about the sd of what the landmarks cannot explain of the measurements. So the level starts at the measurements'
    own spread, and is lowered until that leftover sd exceeds the level that the landmarks were chosen for.
    """
    if len(links) > 1 or noise.blocks:
        return None
    link = links[0]
    level = float(np.std(measured / noise.sd)) if noise.estimated else 1.0

    while True:
        landmarks = Landmarks.find(link, level * noise.sd)
        if landmarks is None:
            return None

        density: Density | None = KroneckerTerm.create(link, noise, landmarks.weights)
        if density is None:
            general_size = len(landmarks.link.sites) * len(link.emulator.basis)
            if general_size > LARGEST_GENERAL_SIZE:
                return None
            density = GeneralTerm.create(links, noise, landmarks.weights)

        inside, leftover = density.reduce(measured[None])
        freedom = len(measured) - inside.size
        if freedom < 1:
            return None

        leftover_sd = np.sqrt(leftover[0] / freedom)
        if not noise.estimated or leftover_sd > level:
            return landmarks.link, density
        level = _LEVEL_MARGIN * leftover_sd + 1e-100


def _independent_groups(noise: Noise, links: list[Link]) -> list[list[Link]]:
    """Return an output's links in independent groups: each alone, or all together if the `noise` ties any two."""
    for correlated_positions, _ in noise.blocks:
        for link in links:
            count_in_link = np.isin(correlated_positions, link.positions).sum()
            if 0 < count_in_link < len(correlated_positions):
                return [links]
    return [[link] for link in links]
