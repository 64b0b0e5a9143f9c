"""A simple prior for one parameter that is given by draws. It sets the bounds and the scale for the joint density.

It is a normal or a lognormal, truncated to the bounds. Far from them, its normal scores are a linear function of the
value or of its logarithm, so a straight ridge stays straight. Near them, they stretch the edge into a normal tail.
"""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.model.priors.marginal import Marginal

# The logarithm must gain this much log density a draw, as it does where a lognormal's sigma is 0.17.
_LEAST_GAIN_OF_LOGARITHM = 0.02
# The untruncated distribution's mean and sd are looked for among these, in sds of the draws and from their mean.
_OFFSETS = np.arange(-32, 33) / 4
_WIDTHS = np.array([1, 1.1, 1.25, 1.5, 1.75, 2, 2.5, 3, 5, 10])
_LEAST_MASS = 1e-3
# Draws end at an edge if their outermost share spans less than so many times what the next such share does. The ratio
# is 1 at the end of a flat distribution, and about 5 in a normal tail.
_EDGE_SHARE = 0.02
_FEWEST_AT_EDGE = 12
_EDGE_RATIO = 2.0
# With few draws that ratio scatters widely, so it must also lie this many of its sds below a normal tail's, as it
# does in 1 of 200 normal tables. A false edge cuts the posterior off, while a missed one lets a little prior past it.
_EDGE_SDS = 2.7


def marginal_prior(draws: Array, lower: float, upper: float) -> Marginal:
    """Return the truncated normal or lognormal prior that best describes some draws within these bounds."""
    mu, sigma, log_density = _truncated_normal(draws, lower, upper)
    if lower >= 0 and draws.min() > 0:
        with np.errstate(divide="ignore"):
            log_mu, log_sigma, of_logarithms = _truncated_normal(np.log(draws), np.log(lower), np.log(upper))
        if of_logarithms - np.log(draws).mean() > log_density + _LEAST_GAIN_OF_LOGARITHM:
            return Marginal.create("lognormal", mu=log_mu, sigma=log_sigma, lower=lower, upper=upper)
    return Marginal.create("normal", mu=mu, sigma=sigma, lower=lower, upper=upper)


def apparent_bounds(draws: Array) -> tuple[float, float]:
    """Return the bounds that draws seem to have: an edge at which they stop short, or else 0 if all have one sign."""
    return _apparent_lower_bound(draws), -_apparent_lower_bound(-draws)


def _apparent_lower_bound(draws: Array) -> float:
    ordered = np.unique(draws)
    by_sign = 0.0 if ordered[0] >= 0 else -np.inf

    count = max(int(_EDGE_SHARE * len(ordered)), _FEWEST_AT_EDGE)
    if not _starts_abruptly(ordered, count):
        return by_sign
    if ordered[0] > 0 and not _starts_abruptly(np.log(ordered), count):  # A lognormal's short side is no edge.
        return by_sign

    spacing = (ordered[count] - ordered[0]) / count
    return max(float(ordered[0] - spacing), by_sign)


def _starts_abruptly(ordered: Array, count: int) -> bool:
    """Return whether the first `count` of some rising draws lie clearly closer together than a normal tail's would."""
    ratio = (ordered[count] - ordered[0]) / (ordered[2 * count] - ordered[count])

    # The gap after the i-th of a normal's ordered draws is about exponential, with a mean of 1 / (n × the density).
    levels = np.arange(1, 2 * count + 1) / (len(ordered) + 1)
    gaps = np.exp(special.ndtri(levels) ** 2 / 2).reshape(2, count)
    spans = gaps.sum(axis=1)
    sd_of_logarithm = np.sqrt(np.sum(np.sum(gaps**2, axis=1) / spans**2))
    least_in_normal_tail = spans[0] / spans[1] * np.exp(-_EDGE_SDS * sd_of_logarithm)
    return bool(ratio < min(_EDGE_RATIO, least_in_normal_tail))


def _truncated_normal(draws: Array, lower: float, upper: float) -> tuple[float, float, float]:
    """Return mu and sigma of the likeliest truncated normal on a grid, and its mean log density up to a constant.

    Both are rounded, since they enter the campaign's hash, which must be the same on every machine.
    """
    digits = 3 - int(np.floor(np.log10(draws.std())))
    mean = draws.mean()
    sd = draws.std()
    mus, sigmas = (grid.ravel() for grid in np.meshgrid(mean + sd * _OFFSETS, sd * _WIDTHS))

    masses = special.ndtr((upper - mus) / sigmas) - special.ndtr((lower - mus) / sigmas)
    log_densities = -((mean - mus) ** 2 + sd**2) / (2 * sigmas**2) - np.log(sigmas * np.maximum(masses, _LEAST_MASS))
    best = int(log_densities.argmax())
    return round(float(mus[best]), digits), round(float(sigmas[best]), digits), float(log_densities[best])
