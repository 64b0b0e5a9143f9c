"""Emulators of the measured outputs as a forward model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.forward.emulators.region import Region
from calibrant.forward.link import Link
from calibrant.forward.simulated import Simulated
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import describe_inputs
from calibrant.model.errors.errors import Errors
from calibrant.model.errors.measurement import MeasurementErrors
from calibrant.model.forward import Forward, Outputs
from calibrant.model.priors.prior import Prior
from calibrant.simulators.simulator import Simulator


@dataclass(frozen=True)
class Emulated(Forward):
    """An emulator for each measured output in each case, which is a choice of the controls that select one."""

    prior: Prior
    data: Data
    links: Mapping[str, list[Link]]
    """For each output, its emulators as they are tied to the measured values."""
    cheap_model: Simulator | None = None
    """A quick approximation of the simulator. The emulators are then of the difference from it."""

    def mean(self, values: Array) -> Outputs:
        """Return the emulators' means plus any cheap model. Those of counts are kept from straying below 0."""
        return {name: self.within_range(name, mean) for name, mean in self._unbounded_mean(values).items()}

    def mean_in(self, values: Array, is_wanted: Array) -> Outputs:
        """Return the same, without running a cheap model where it is not wanted, and may not work."""
        means = self._from_links(lambda link: link.mean(values))
        baselines = self._cheap_forward.mean_in(values, is_wanted) if self._cheap_forward else {}
        return {name: self.within_range(name, mean + baselines.get(name, 0.0)) for name, mean in means.items()}

    @property
    def region(self) -> Region:
        """The region of one of the emulators. All have the same for the parameters."""
        return next(iter(self.links.values()))[0].region

    def covers(self, values: Array) -> Array:
        return self.region.covers(values)

    def variance(self, values: Array) -> Outputs:
        """Return the emulators' own variance at each row of `values`."""
        return self._from_links(lambda link: link.variance(values))

    def sample_error(self, values: Array, rng: np.random.Generator) -> Outputs:
        return self._from_links(lambda link: link.draw_errors(values, rng))

    def range_error(self, values: Array) -> Outputs:
        """Return by how much `mean` moves each output of counts to keep it possible. That is an error too."""
        counted = [name for name, noise in self._noise.items() if noise.noise.is_of_counts]
        unbounded = self._unbounded_mean(values) if counted else {}
        return {name: self.within_range(name, unbounded[name]) - unbounded[name] for name in counted}

    def within_range(self, output: str, mean: Array) -> Array:
        """Return an output's emulated mean as its errors allow it. One on a log-like scale needs less of a margin."""
        resolution = max(link.emulator.transform.resolution for link in self.links[output])
        return self._noise[output].within_range(mean, resolution)

    def baselines(self, values: Array) -> Outputs:
        """Return the cheap model's outputs; or nothing, without one. Raises `CampaignError` if it fails at any row."""
        if self._cheap_forward is None:
            return {}

        baselines = self._cheap_forward.mean(values)
        row_sums = np.hstack(list(baselines.values())).sum(axis=1)
        failed_rows = np.flatnonzero(~np.isfinite(row_sums))
        if failed_rows.size > 0:
            inputs = self.prior.inputs(values[failed_rows[0]])
            raise CampaignError(
                f"the cheap model `mean` fails at {describe_inputs(inputs)}. Make it work "
                "throughout the priors: the emulator cannot do without it anywhere."
            )
        return baselines

    def without(self, experiment: int) -> "Emulated":
        """Return the same emulators for fewer measurements. They have learnt from the simulator alone."""
        links = {}
        for output, measured in self.data.measured:
            is_kept = measured.experiment != experiment
            kept_links = [link.restricted(is_kept) for link in self.links[output.name] if is_kept[link.positions].any()]
            if kept_links:
                links[output.name] = kept_links
        return replace(self, data=self.data.without(experiment), links=links)

    @cached_property
    def _noise(self) -> dict[str, MeasurementErrors]:
        return Errors(self.prior, self.data).noise

    @cached_property
    def _cheap_forward(self) -> Simulated | None:
        return Simulated(self.prior, self.data, self.cheap_model, on_grids=True) if self.cheap_model else None

    def _unbounded_mean(self, values: Array) -> Outputs:
        means = self._from_links(lambda link: link.mean(values))
        for name, baseline in self.baselines(values).items():
            means[name] += baseline
        return means

    def _from_links(self, compute: Callable[[Link], Array]) -> Outputs:
        """Compute an array (rows, the link's values) for every link, and join them in the measurements' order."""
        outputs = {}
        for name, links in self.links.items():
            positions = np.concatenate([link.positions for link in links])
            outputs[name] = np.hstack([compute(link) for link in links])[:, np.argsort(positions)]
        return outputs
