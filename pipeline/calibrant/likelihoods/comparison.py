"""Which runs make up one parameter set's view of all the measurements, and how the two are compared."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured, case_of
from calibrant.hashing import digest
from calibrant.likelihoods.errors.noise import marginal, whiten
from calibrant.simulators.jobs import Setting, Sweep


class Comparison:
    def __init__(self, campaign: Campaign, on_grids: bool) -> None:
        """With `on_grids`, runs are given their case's coordinates, as stored runs are; else each experiment's."""
        self._campaign = campaign
        ends = np.cumsum([0] + [len(measured.values) for _, measured in campaign.observed])
        self._parts = {
            output.name: slice(*span) for (output, _), span in zip(campaign.observed, pairwise(ends), strict=True)
        }
        settings: dict[str, Setting] = {}
        for output, measured in campaign.observed:
            order = np.argsort(measured.experiment, kind="stable")
            indices, starts = np.unique(measured.experiment[order], return_index=True)
            for index, rows in zip(indices.tolist(), np.split(order, starts[1:]), strict=True):
                controls = campaign.experiments[index].controls
                wanted = campaign.grids[case_of(controls)] if on_grids else campaign.wanted(index)
                where = None if measured.coordinate is None else measured.coordinate[rows]
                setting = settings.setdefault(digest(controls, wanted), Setting(controls, wanted, []))
                reading = partial(output.observe, coordinate=campaign.coordinate, where=where, experiment=index)
                setting.readings.append((reading, self._parts[output.name].start + rows))
        self.sweep = Sweep(list(settings.values()), int(ends[-1]))

    def by_output(self, simulated: Array) -> dict[str, Array]:
        """From rows that `sweep` has filled to each measured output, transformed."""
        return {name: simulated[:, part] for name, part in self._parts.items()}

    def residuals(self, simulated: Mapping[str, Array]) -> list[Array]:
        """Whitened, for each of the campaign's `measured`. NaN where a run failed."""
        has_failed = np.isnan(next(iter(simulated.values()))[:, :1])
        compared, parts = self._campaign.compared(simulated), []
        for output, measured in self._campaign.measured:
            with np.errstate(all="ignore"):
                part = whiten(measured.noise, measured.values - compared[output.name])
            # Whitening turns infinities into NaN, which must keep meaning that the run failed.
            part[np.isnan(part) & ~has_failed] = np.inf
            parts.append(part)
        return parts


def without(campaign: Campaign, experiment: int) -> Campaign:
    """The experiment stays in the list, so that the others keep their numbers, but has no measurement."""

    def less(measured: Measured | None) -> Measured | None:
        if measured is None or not (kept := np.flatnonzero(measured.experiment != experiment)).size:
            return None
        coordinate = None if measured.coordinate is None else measured.coordinate[kept]
        noise = replace(marginal(measured.noise, kept), is_ordered=measured.noise.is_ordered)
        return Measured(measured.experiment[kept], coordinate, measured.values[kept], noise)

    joint = campaign.identified
    whole = [part.name for part in joint.parts] if joint else []
    outputs = tuple(one if one.name in whole else replace(one, measured=less(one.measured)) for one in campaign.outputs)
    return replace(campaign, outputs=outputs, identified=joint and replace(joint, measured=less(joint.measured)))


def residuals_without(campaign: Campaign, experiment: int | None, simulated: Mapping[str, Array]) -> list[Array]:
    """Whitened, for each output that is still measured; from all the observed outputs at all their values."""
    compared, whole = (
        campaign.compared(simulated),
        {one.name: measured.experiment for one, measured in campaign.measured},
    )
    return [
        whiten(measured.noise, measured.values - compared[output.name][:, whole[output.name] != experiment])
        for output, measured in (campaign if experiment is None else without(campaign, experiment)).measured
    ]
