"""The likelihood through the simulator itself. A failed run makes it zero."""

from itertools import pairwise

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import case_of
from calibrant.hashing import digest
from calibrant.likelihoods.noise import level_axes, levels, log_normaliser, whiten
from calibrant.simulators.jobs import Setting, Sweep
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.simulators.simulator import Simulator


class ExactLikelihood:
    def __init__(self, campaign: Campaign, simulator: Simulator | None = None) -> None:
        """Through the campaign's simulator, or a cheap model, which gets the same coordinates as stored runs."""
        self._simulator, self._space, self._measured = (
            simulator or campaign.simulator,
            campaign.space,
            campaign.measured,
        )
        ends = np.cumsum([0] + [len(measured.values) for _, measured in self._measured])
        self._parts = [slice(start, stop) for start, stop in pairwise(ends)]
        self._constant = sum(log_normaliser(measured.noise) for _, measured in self._measured)
        self.noise_axes = level_axes((measured.noise for _, measured in self._measured), self._space)
        settings: dict[str, Setting] = {}
        for (output, measured), part in zip(self._measured, self._parts, strict=True):
            for index in np.unique(measured.experiment):
                controls, wanted = campaign.experiments[index].controls, campaign.wanted(index)
                wanted = campaign.grids[case_of(controls)] if simulator else wanted
                rows = np.flatnonzero(measured.experiment == index)
                where = None if measured.coordinate is None else measured.coordinate[rows]
                setting = settings.setdefault(digest(controls, wanted), Setting(controls, wanted, []))
                setting.readings.append((output.name, where, part.start + rows))
        self._sweep = Sweep(list(settings.values()), int(ends[-1]))

    @property
    def runs_per_evaluation(self) -> int:
        return len(self._sweep.settings)

    def __call__(self, values: Array) -> Array:
        residuals = self.residuals(values)
        total = np.full(len(values), self._constant)
        with np.errstate(over="ignore"):
            for (_, measured), part in zip(self._measured, self._parts, strict=True):
                level, own = levels(measured.noise, self._space, values), residuals[:, part]
                total -= 0.5 * np.einsum("ij,ij->i", own, own) / level**2 + own.shape[1] * np.log(level)
        return total

    def residuals(self, values: Array) -> Array:
        parts = []
        for (_, measured), simulated in zip(self._measured, self.simulate(values), strict=True):
            with np.errstate(all="ignore"):
                part = whiten(measured.noise, measured.values - simulated)
            # Whitening turns infinities into NaN, which must keep meaning that the run failed.
            part[np.isnan(part) & ~np.isnan(simulated)] = np.inf
            parts.append(part)
        return np.hstack(parts)

    def simulate(self, values: Array) -> list[Array]:
        """Each measured output at its measurements, transformed: (rows, measured values). NaN for failures."""
        process = process_for(self._simulator)
        simulated = np.full((len(values), self._sweep.size), np.nan)
        todo = list(range(len(values)))
        for _ in range(self._simulator.retries + 1):
            inputs = [self._space.inputs(values[row]) for row in todo]
            results = list(zip(todo, process.each(self._sweep, inputs, self.runs_per_evaluation), strict=True))
            todo = [row for row, result in results if isinstance(result, RunFailure)]
            for row, result in results:
                if not isinstance(result, RunFailure):
                    simulated[row] = np.frombuffer(result)
        pairs = zip(self._measured, self._parts, strict=True)
        return [output.forward(simulated[:, part]) for (output, _), part in pairs]
