"""The warning `poor-fit` under a discrepancy: curves that are off as a whole by more than it allows."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from calibrant.arrays import Array, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Measured
from calibrant.checks.residuals import FALSE_ALARMS
from calibrant.likelihoods.errors.discrepancy import Field

_JUDGED_DRAWS, _JUDGED_CURVES, _LONG = 9, 16, 12


_HARMLESS_RATIO = 1.4


def slow_misfit(campaign: Campaign, values: Array, simulated: Mapping[str, Array]) -> str | None:
    """A sentence about an output whose curves are off as a whole by more than its discrepancy allows.

    Too smooth a kernel takes a short length to follow the detail, and then understates the slow errors, which are
    those that move the parameters. At a posterior draw, the generalised least-squares fit of a cubic to each
    curve's residuals explains a χ² with a degree of freedom for each coefficient.
    """
    for output, measured in campaign.observed:
        if output.discrepancy and measured.coordinate is not None and (cubics := _cubics(measured)).shape[1]:
            field, residuals, explained = Field(campaign, output), measured.values - simulated[output.name], []
            for row in thinned(np.flatnonzero(np.isfinite(residuals).all(axis=1)), _JUDGED_DRAWS):
                gram = field.gram(values[row], np.column_stack([residuals[row], cubics]))[0]
                explained.append(gram[0, 1:] @ np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0])
            size, freedom = float(np.median(explained)), cubics.shape[1]
            if size > max(special.chdtri(freedom, FALSE_ALARMS), _HARMLESS_RATIO**2 * freedom):
                times = np.sqrt(size / freedom)
                return f"The slow errors of '{output.name}' are {times:.2g} times what its discrepancy allows."
    return None


def _cubics(measured: Measured) -> Array:
    """Four columns for each of some long curves, which are zero on the others."""
    assert measured.coordinate is not None
    columns = [np.empty((len(measured.values), 0))]
    for experiment in thinned(np.flatnonzero(np.bincount(measured.experiment) >= _LONG), _JUDGED_CURVES):
        own = measured.experiment == experiment
        if len(np.unique(along := measured.coordinate[own])) >= _LONG:
            columns.append(np.zeros((len(own), 4)))
            columns[-1][own] = np.polynomial.legendre.legvander(2 * (along - along.min()) / np.ptp(along) - 1, 3)
    return np.hstack(columns)
