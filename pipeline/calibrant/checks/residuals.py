"""The warning `poor-fit`: given when the residuals contradict the noise, even at the best of the posterior's draws.

They do so by being too large for a known noise, or by running in *streaks*, in which neighbours are alike.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured
from calibrant.checks.caution import Caution
from calibrant.likelihoods.errors.noise import whiten

FALSE_ALARMS = 1e-4
"""The chance that one test blames a right model. A larger one would catch slighter misfits, with more false alarms."""
# Long curves show the faintest streaks. Below this correlation they would widen the intervals by under a quarter.
_HARMLESS_CORRELATION = 0.2


def poor_fit(sentence: str | None, more: str = "") -> list[Caution]:
    """Return the warning for a sentence about a misfit, or an empty list for None. `more` is further advice."""
    if not sentence:
        return []
    mend = (
        "The simulator or the noise is wrong, so the intervals are too narrow. Check the model, units and noise; "
        "then give the output a `discrepancy`, or a rougher kernel if it has one."
    )
    return [Caution("poor-fit", f"{sentence} {mend} {more}".strip())]


def describe_misfit(campaign: Campaign, simulated: Mapping[str, Array]) -> str | None:
    """Return a sentence about the first output whose residuals contradict its noise, or None if none do.

    `simulated` holds the outputs to judge by name, each at some draws: (draws, measured values).
    """
    for output, measured in campaign.measured:
        if output.name not in simulated:
            continue
        residuals = whiten(measured.noise, measured.values - simulated[output.name])
        chi_squares = np.nan_to_num(np.sum(residuals**2, axis=1), nan=np.inf)
        best_draw = chi_squares.argmin()
        chi_square = chi_squares[best_draw]
        count = len(measured.values)

        # A draw fits worse than the optimum does, by about 1 for each axis. The limit allows twice that.
        limit = special.chdtri(count, FALSE_ALARMS) + 2 * len(campaign.space.axes)
        if measured.noise.estimated is None and chi_square > limit:
            return f"The residuals of '{output.name}' are {np.sqrt(chi_square / count):.2g} times its noise."

        # Residuals far below a known noise may streak as they like: they are then no noise at all.
        if measured.noise.estimated or chi_square > count / 2:
            correlation = _streak_correlation(campaign, measured, residuals[best_draw])
            if correlation is not None:
                return f"The residuals of '{output.name}' run in streaks: neighbours' correlation is {correlation:.2f}."
    return None


def _streak_correlation(campaign: Campaign, measured: Measured, residuals: Array) -> float | None:
    """Return the highest correlation of neighbouring residuals in any ordering, if it is harmful and significant.

    For independent residuals, that correlation times the root of the number of pairs is about standard normal.
    """
    by_ordering = []
    for position, curve in _orderings(campaign, measured):
        by_ordering.append(_neighbour_correlation(residuals, position, curve))
    correlation, pair_count = max(by_ordering, default=(0.0, 0))

    if correlation > _HARMLESS_CORRELATION and correlation * np.sqrt(pair_count) > -special.ndtri(FALSE_ALARMS):
        return correlation
    return None


def _orderings(campaign: Campaign, measured: Measured) -> Iterator[tuple[Array, Array]]:
    """Yield each way to line up an output's measured values, as each value's position and the curve that it lies on.

    Curves lie along their coordinate, one for each experiment, unless neighbours on it are none in any real sense.
    Scalars form a single curve along each numeric control.
    """
    if measured.coordinate is not None:
        if measured.noise.is_ordered:
            yield measured.coordinate, measured.experiment
        return

    for control in campaign.controls:
        if not control.is_text:
            by_experiment = np.array([experiment.controls[control.name] for experiment in campaign.experiments])
            position = by_experiment[measured.experiment]
            yield position, np.zeros(len(position))


def _neighbour_correlation(residuals: Array, position: Array, curve: Array) -> tuple[float, int]:
    """Return the correlation about zero of residuals that are neighbours on a curve, and the number of such pairs."""
    order = np.lexsort((position, curve))
    ordered = residuals[order]
    on_same_curve = np.diff(curve[order]) == 0
    earlier = ordered[:-1][on_same_curve]
    later = ordered[1:][on_same_curve]

    correlation = earlier @ later / np.sqrt((earlier @ earlier) * (later @ later) + 1e-300)
    return float(correlation), len(earlier)
