"""Drawing the real system less the simulator in new experiments: a declared discrepancy, or an allowance for misfit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.hashing import generator
from calibrant.learn.problem import Problem
from calibrant.model.data.measurements import Output
from calibrant.model.errors.discrepancy import EXPERIMENT
from calibrant.model.misfit.draws import JOINT_POINTS, MisfitDraws
from calibrant.studies.prediction.points import Setting

AtProbes = Callable[[Setting, Output], Array]
"""Gives the simulator's output (probes, points) on the user's scale, at a setting and at the allowance's probes."""


@dataclass(frozen=True)
class ModelError:
    """What some draws of the posterior say of the simulator's own error."""

    problem: Problem
    values: Array
    """Those draws, as rows."""
    misfit: MisfitDraws | None = None
    discrepancies: Mapping[str, Array] = field(default_factory=dict)
    """By output, each draw's declared discrepancy at the measurements: (draws, measured values)."""
    repeats: int = 1
    """The error has long tails, so it may be drawn several times for each. All the draws then come so often."""

    @property
    def count(self) -> int:
        return self.repeats * len(self.values)

    def filling(self, count: int) -> "ModelError":
        """Return it with as many repeats as make up about `count` draws, if there is any error to draw."""
        if not self.misfit and not self.discrepancies:
            return self
        return replace(self, repeats=max(count // len(self.values), 1))

    @cached_property
    def probes(self) -> Array:
        """The rows of values at which an allowance needs the simulator, besides the draws."""
        prior = self.problem.prior
        return self.misfit.allowance.probe_values(prior) if self.misfit else np.empty((0, len(prior.axes)))

    def unknown_in(self, outputs: Sequence[Output]) -> str:
        """Return sentences on those outputs whose error no measurement shows, if the simulator misfits."""
        names = [f"'{output.name}'" for output in outputs if output.measured is None or output.spectrum]
        if not self.misfit or not names:
            return ""
        return (
            f"The simulator misfits, and no measurement shows its own error in {', '.join(names)}. The intervals leave "
            "that error out."
        )

    def with_probes(self, setting: Setting) -> Setting:
        """Return a setting with the probes before its draws."""
        return replace(setting, values=np.vstack([self.probes, setting.values]), probe_count=len(self.probes))

    def batches(self, sizes: Sequence[int], taken: int = 0) -> Iterator[slice]:
        """Cut a list of things with so many points into batches that can each be drawn together, with `taken` more."""
        start = 0
        for stop in range(1, len(sizes) + 1):
            if stop == len(sizes) or sum(sizes[start : stop + 1]) > max(JOINT_POINTS - taken, JOINT_POINTS // 2):
                yield slice(start, stop)
                start = stop

    def added_to(self, settings: Sequence[Setting], outputs: Sequence[Output], at_probes: AtProbes) -> list[Setting]:
        """Return the settings with draws of the error in their `discrepancy`, which are joint among them all."""
        drawn = [dict(setting.discrepancy) for setting in settings]
        allowed = self.misfit.allowance.summaries if self.misfit else {}
        with_allowance = [output for output in outputs if output.name in allowed and not output.spectrum]
        for index, name, draws in self._allowance(settings, with_allowance, at_probes):
            drawn[index][name] = draws
        for output in outputs:
            wanting = [index for index, setting in enumerate(settings) if setting.wants(output)]
            if wanting and output.name in self.discrepancies:
                declared = self._declared([settings[index] for index in wanting], output)
                for index, draws in zip(wanting, declared, strict=True):
                    drawn[index][output.name] = draws
        return [replace(setting, discrepancy=own) for setting, own in zip(settings, drawn, strict=True)]

    @cached_property
    def repeated_misfit(self) -> MisfitDraws:
        assert self.misfit is not None
        return self.misfit.take(np.arange(self.count) % len(self.values))

    def _allowance(
        self, settings: Sequence[Setting], outputs: Sequence[Output], at_probes: AtProbes
    ) -> Iterator[tuple[int, str, Array]]:
        """Yield each setting's index with each output's name and draws."""
        if not any(setting.wants(output) for setting in settings for output in outputs):
            return
        misfit = self.repeated_misfit
        stretches = []
        for index, setting in enumerate(settings):
            for output in filter(setting.wants, outputs):
                simulated = output.forward(at_probes(setting, output))
                if not np.isfinite(simulated[0]).all():
                    message = f"the simulator cannot give '{output.name}' here at its best fit. Mend it."
                    raise CampaignError(f"{setting.place}: {message}")
                coordinate = _coordinate(setting, output)
                simulated = np.broadcast_to(simulated, (len(simulated), 1 if coordinate is None else len(coordinate)))
                stretches.append(misfit.new_stretch(output.name, setting.controls, coordinate, simulated, index))

        rng = generator(self.problem.seed, "misfit", settings[-1].place)
        for stretch, draws in zip(stretches, misfit.in_new_experiments(stretches, rng), strict=True):
            yield stretch.number, stretch.output, draws

    def _declared(self, settings: Sequence[Setting], output: Output) -> list[Array]:
        """Draw an output's declared discrepancy at each setting, given its draws at the measurements."""
        errors = self.problem.model.errors.with_discrepancy[output.name]
        places = []
        for index, setting in enumerate(settings):
            experiment = self._named_experiment(setting, otherwise=-1 - index)
            places.append(({**setting.controls, EXPERIMENT: experiment}, _coordinate(setting, output)))
        rng = generator(self.problem.seed, "elsewhere", output.name, settings[-1].place)
        drawn = errors.interpolate(self.discrepancies[output.name], self.values, places, rng, self.repeats)
        ends = np.cumsum([1 if coordinate is None else len(coordinate) for _, coordinate in places])
        return np.split(drawn, ends[:-1], axis=1)

    def _named_experiment(self, setting: Setting, otherwise: int) -> int:
        """Return the index of the one experiment that has a setting's specimens and controls."""
        specimens = self.problem.prior.specimens
        matches = [
            index
            for index, experiment in enumerate(self.problem.data.experiments)
            if experiment.controls == setting.controls and specimens.labels_of(index) == setting.labels
        ]
        return matches[0] if len(matches) == 1 else otherwise


def _coordinate(setting: Setting, output: Output) -> Array | None:
    """Return a setting's coordinates, or None if the output was measured as a scalar."""
    assert output.measured is not None
    return None if output.measured.coordinate is None else setting.coordinates
