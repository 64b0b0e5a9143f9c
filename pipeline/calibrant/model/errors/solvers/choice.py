"""Choosing the solver that factorises the covariance Σ of a discrepancy plus noise in the fewest operations.

Each kernel has a solver that uses its structure, and the band of Σ serves where that would cost more. The choice
depends on the hyperparameters, so it is made at every evaluation. Costs are rough counts of operations.

The *span* is the extent of the points along the coordinate, and the *reach* is the distance beyond which the kernel is
negligible. The `signal_to_noise` ratio is the discrepancy's variance over that of the mean of the measurements within
one correlation length: the larger it is, the finer a basis must be.
"""

from typing import TypeVar

import numpy as np

from calibrant.model.errors.solvers.banded import BandedFactor
from calibrant.model.errors.solvers.covariance import Covariance, Factor, Group, Whitening
from calibrant.model.errors.solvers.dense import DenseFactor
from calibrant.model.errors.solvers.fourier import MODES_PER_BLOCK, FourierBasis, FourierFactor
from calibrant.model.errors.solvers.markov import MarkovFactor
from calibrant.model.errors.solvers.separable import SeparableFactor, separable_basis
from calibrant.model.errors.solvers.splines import Knots, SplineFactor

# Beyond so many lengths a kernel is below 1e-9.
_REACH = {"squared-exponential": 6.5, "matern52": 12.0, "exponential": 21.0}
# Up to so many points, all of Σ is factorised: that is exact, and cheap enough to leave little for a basis to save.
_DENSE_POINTS = 100
# What a basis leaves out of the discrepancy has at most this share of the noise's variance.
_NEGLIGIBLE = 0.001
# Knots that are h apart, in units of length / √5, leave out about this × signal_to_noise × h⁶ of the noise's variance:
# midway between two, a quintic misses 2.6e-4 h⁵ of the process's variance, and an interval is h / √5 lengths long.
_SPLINE_ERROR = 1.2e-4
# The bounds on that h. The prior's precision at closer knots loses its digits, and the error above assumes a small h.
_KNOT_STEPS = (0.03, 0.5)
# The span is halved fewer times than this, which bounds the knots' memory.
_TOO_MANY_HALVINGS = 20
# So many bases are remembered. More would take memory, and fewer would be rebuilt as a sampler varies the length.
_BASES_KEPT = 12

_Basis = TypeVar("_Basis")


class Factoriser:
    """Factorises one group's covariance at any hyperparameters, and remembers the bases that it has used lately."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._span = np.float64(np.ptp(group.coordinate))
        self._knots: dict[int, Knots] = {}
        self._fourier_bases: dict[int, FourierBasis] = {}

    def factor(self, covariance: Covariance, noise: Whitening) -> Factor:
        """Return a factor of Σ. Raises `LinAlgError` at absurd hyperparameters."""
        points, dimensions = self._group.coordinates.shape
        if points > _DENSE_POINTS and noise.correlation is None:
            if dimensions == 1 and self._span > 0:
                return self._factor_of_curves(covariance, noise)
            if self._group.kernel == "squared-exponential":
                basis = separable_basis(covariance, noise, most_columns=points // 2)
                if basis is not None:
                    return SeparableFactor(basis, noise)
        return DenseFactor(covariance, noise)

    def _factor_of_curves(self, covariance: Covariance, noise: Whitening) -> Factor:
        """Return a factor by the kernel's own structure, unless the band of Σ takes fewer operations."""
        group = self._group
        points = len(group.coordinate)
        indices = np.arange(points)
        # Correlated noise ties each point to the one before it on its curve, which widens every band.
        previous = indices if noise.previous is None else noise.previous
        lag = int((indices - previous).max())

        reach = _REACH[group.kernel] * covariance.length
        expected_width = min(reach / self._span, 1) * points + lag
        band_cost = points * expected_width * (expected_width + 300)
        information = float(np.sum((covariance.sds * noise.diagonal) ** 2))
        signal_to_noise = max(information * covariance.length / self._span, 1e-3)

        structured: Factor | None = None
        if group.kernel == "exponential" and points * covariance.sites**3 * 4 * max(lag, 1) ** 2 < band_cost:
            structured = MarkovFactor(covariance, noise)
        elif group.kernel == "matern52":
            structured = self._splines_if_cheaper(covariance, noise, signal_to_noise, band_cost)
        elif group.kernel == "squared-exponential":
            structured = self._fourier_if_cheaper(covariance, noise, signal_to_noise, reach, band_cost)
        if structured is not None:
            return structured

        first_within_reach = np.searchsorted(group.coordinate, group.coordinate[previous] - reach)
        return BandedFactor(covariance, noise, width=int((indices - first_within_reach).max()))

    def _splines_if_cheaper(
        self, covariance: Covariance, noise: Whitening, signal_to_noise: float, band_cost: float
    ) -> SplineFactor | None:
        """Return the factor of a Matérn 5/2 kernel on knots, or None if they would be too many or cost too much.

        The span is halved until its intervals are short enough, so that a few sets of knots serve all lengths.
        """
        accurate_step = (_NEGLIGIBLE / _SPLINE_ERROR / signal_to_noise) ** (1 / 6)
        longest_step = np.clip(accurate_step, *_KNOT_STEPS) * covariance.length / np.sqrt(5)
        halvings = int(np.ceil(np.log2(self._span / longest_step)))
        if halvings >= _TOO_MANY_HALVINGS:
            return None

        intervals = 2.0**halvings
        cost = intervals * 200 * covariance.sites**3
        if noise.previous is not None:
            longest_gap = (self._group.coordinate - self._group.coordinate[noise.previous]).max()
            cost *= (1 + longest_gap / self._span * intervals / 2) ** 2
        # Knots that cost little for each point are taken even where a narrow band would cost less.
        is_cheap = cost < max(band_cost, 1000 * len(self._group.coordinate))
        if not is_cheap:
            return None

        knots = self._knots.pop(halvings, None)
        if knots is None:
            knots = Knots(self._group, self._span / intervals)
        _remember(self._knots, halvings, knots)
        return SplineFactor(covariance, noise, knots)

    def _fourier_if_cheaper(
        self, covariance: Covariance, noise: Whitening, signal_to_noise: float, reach: float, band_cost: float
    ) -> FourierFactor | None:
        """Return the factor of a squared-exponential kernel as a Fourier series, or None if the band costs no more.

        The period must exceed the span by the reach. So that a few bases serve all lengths, it is the span times a
        whole number of quarter octaves; or of octaves, once that is over twice the span.
        """
        quarter_octaves = int(np.ceil(4 * np.log2(1 + reach / self._span)))
        if quarter_octaves > 4:
            quarter_octaves += -quarter_octaves % 4
        period = self._span * 2 ** (quarter_octaves / 4)

        modes = _modes_needed(covariance.length, period, signal_to_noise)
        cost = (covariance.sites * modes) ** 3 / 3 + 10 * len(self._group.coordinate) * modes
        if noise.level is None:
            cost += len(self._group.coordinate) * modes**2
        if cost >= band_cost:
            return None

        basis = self._fourier_bases.pop(quarter_octaves, None)
        if basis is None or len(basis.frequencies) < modes:
            del basis  # Its memory is freed before the larger one is made.
            # Spare modes let the basis serve slightly shorter lengths too.
            basis = FourierBasis(self._group, period, modes + 2 * MODES_PER_BLOCK)
        _remember(self._fourier_bases, quarter_octaves, basis)
        return FourierFactor(covariance, noise, basis, modes)


def _modes_needed(length: float, period: float, signal_to_noise: float) -> int:
    """Return how many cosines and sines of a `period` the squared exponential needs, rounded up to whole blocks.

    At the frequency ω, the discrepancy's spectrum is √(2π) signal_to_noise exp(−(ω length)² / 2) times the noise's.
    The series goes on until that is negligible, and at least until it has fallen by a factor of 10⁴.
    """
    fall = max(2.5 * signal_to_noise / _NEGLIGIBLE, 1e4)
    highest_frequency = np.sqrt(2 * np.log(fall)) / length
    # Frequencies are 2π / period apart, and each has two modes.
    modes = highest_frequency * period / np.pi
    return MODES_PER_BLOCK * int(np.ceil(modes / MODES_PER_BLOCK))


def _remember(bases: dict[int, _Basis], key: int, basis: _Basis) -> None:
    """Add `basis` to `bases` as the newest, under a key that it lacks, and forget the oldest if there are too many."""
    bases[key] = basis
    if len(bases) > _BASES_KEPT:
        oldest = next(iter(bases))
        del bases[oldest]
