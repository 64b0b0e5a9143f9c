"""Whether the residuals contradict the noise, even at the best of the posterior's draws."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured
from calibrant.checks.caution import Caution
from calibrant.likelihoods.errors.noise import whiten

FALSE_ALARMS = 1e-4
# Long curves show the faintest streaks. Below this correlation they would widen the intervals by under a quarter.
_HARMLESS_CORRELATION = 0.2


def misfit(campaign: Campaign, simulated: Mapping[str, Array]) -> str | None:
    """A sentence about the first output at fault. `simulated` has each one at some draws: (draws, values)."""
    for output, measured in (pair for pair in campaign.measured if pair[0].name in simulated):
        residuals = whiten(measured.noise, measured.values - simulated[output.name])
        sizes, count = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf), len(measured.values)
        limit = special.chdtri(count, FALSE_ALARMS) + 2 * len(campaign.space.axes)
        if measured.noise.estimated is None and sizes.min() > limit:
            return f"The residuals of '{output.name}' are {np.sqrt(sizes.min() / count):.2g} times its noise."
        # Residuals far below a known noise may streak as they like: they are then no noise at all.
        if measured.noise.estimated or sizes.min() > count / 2:
            correlation, pairs = max(_streaks(campaign, measured, residuals[sizes.argmin()]), default=(0.0, 0))
            if correlation > _HARMLESS_CORRELATION and correlation * np.sqrt(pairs) > -special.ndtri(FALSE_ALARMS):
                return f"The residuals of '{output.name}' run in streaks: neighbours' correlation is {correlation:.2f}."
    return None


def poor_fit(sentence: str | None, more: str = "") -> list[Caution]:
    mend = (
        "The simulator or the noise is wrong, so the intervals are too narrow. Check the model, units and noise; "
        "then give the output a `discrepancy`, or a rougher kernel if it has one."
    )
    return [Caution("poor-fit", f"{sentence} {mend} {more}".strip())] if sentence else []


def _streaks(campaign: Campaign, measured: Measured, residuals: Array) -> Iterator[tuple[float, int]]:
    """Neighbours' correlation, and their pairs: along each curve, or for scalars along each numeric control."""
    if measured.coordinate is not None:
        orders = [(measured.coordinate, measured.experiment)] * measured.noise.is_ordered
    else:
        names = [control.name for control in campaign.controls if not control.is_text]
        columns = (
            np.array([one.controls[name] for one in campaign.experiments])[measured.experiment] for name in names
        )
        orders = [(column, np.zeros(len(column))) for column in columns]
    for along, curve in orders:
        order = np.lexsort((along, curve))
        ordered, together = residuals[order], np.diff(curve[order]) == 0
        first, second = ordered[:-1][together], ordered[1:][together]
        yield float(first @ second / np.sqrt((first @ first) * (second @ second) + 1e-300)), len(first)
