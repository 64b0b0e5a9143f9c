"""The expected information gain of measuring a signal under standard normal noise, and the variances that it leaves.

Both are sums over the draws, each weighted by its likelihood of a made-up measurement: see Huan and Marzouk,
"Simulation-based optimal Bayesian experimental design for nonlinear systems". From N draws such a sum cannot show more
than log N nats. So a sharp experiment is blurred by more noise, and the rest is added as for a linear, normal problem.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special, stats

from calibrant.arrays import Array, even_indices
from calibrant.studies.suggestion.measurements import Measurements

_MOST_SUMMED_GAIN = 3.5
_MADE_UP = 1000

# Long curves are taken within the span of so many of their draws, and a signal by its leading directions.
_SPANNING_DRAWS = 64
_MOST_DIRECTIONS = 30
_LEAST_VARIANCE = 1e-6

# Besides the parameters, so many of the simulator's leading directions may explain the real system.
_FEATURE_DIRECTIONS = 4

# A curved estimate has the products of so many leading directions, and each one's powers up to this degree.
_CURVED_DIRECTIONS = 3
_DEGREE = 7


@dataclass(frozen=True)
class Signal:
    """The part of some measurements that follows from what is to be learnt, along uncorrelated directions."""

    draws: Array
    """(draws, directions), the largest first."""
    doubt: float
    """About how many nats the emulators' error could add to the gain, or take from it."""

    @classmethod
    def of(cls, measurements: Measurements, features: Array | None = None, is_smooth: bool = True) -> "Signal":
        """Return the whole of the simulated values; or, given `features`, what those explain of the real ones.

        What they leave is then noise. With `is_smooth`, the simulated values follow from the features, and count among
        them. What the emulators' error or chance would show as a signal is taken off.
        """
        simulated, real, emulator_error = _spanned(measurements)
        signal = simulated
        by_chance = 0.0
        if features is not None:
            if is_smooth:
                features = np.column_stack([features, _principal(simulated)[0][:, :_FEATURE_DIRECTIONS]])
            centred = features - features.mean(axis=0)
            basis = linalg.orth(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300), 1e-6)
            signal = basis @ (basis.T @ real)
            left = (real - signal).T @ (real - signal) / len(real)
            whitener = np.linalg.inv(np.linalg.cholesky(np.eye(len(left)) + left)).T
            signal = signal @ whitener
            emulator_error = emulator_error @ whitener
            by_chance = float(np.trace(whitener.T @ left @ whitener)) / len(real)

        draws, directions = _principal(signal)
        variances = np.maximum(draws.var(axis=0), 1e-300)
        of_emulator = np.sum((emulator_error @ directions) ** 2, axis=0)
        doubt = np.sqrt(np.sum(of_emulator / (1 + variances)))
        kept = np.maximum(variances - of_emulator - by_chance, 0)
        order = np.argsort(-kept)[: min(_MOST_DIRECTIONS, np.sum(kept > _LEAST_VARIANCE))]
        return cls((draws * np.sqrt(kept / variances))[:, order], float(doubt))

    @cached_property
    def variances(self) -> Array:
        return np.asarray(self.draws.var(axis=0))

    def normal_gains(self, noise_variance: float = 1.0) -> Array:
        """Return the gain along each direction if the signal were normal. Their sum bounds the true gain."""
        return np.asarray(np.log1p(self.variances / noise_variance) / 2)

    def linear_variances(self, targets: Array, noise_variance: float = 1.0) -> Array:
        """Return the variance that the best linear estimate leaves of each column of `targets` (draws, any)."""
        centred = targets - targets.mean(axis=0)
        covariances = self.draws.T @ centred / len(centred)
        explained = np.sum(covariances**2 / (self.variances + noise_variance)[:, None], axis=0)
        return np.asarray(np.maximum(centred.var(axis=0) - explained, 1e-14 * centred.var(axis=0)))

    def unexplained_variances(self, targets: Array) -> Array:
        """Return the variance that a polynomial in the signal itself leaves of each column of `targets`."""
        standardised = self.draws / np.sqrt(self.variances)
        leading = standardised[:, :_CURVED_DIRECTIONS]
        ranks = 2 * stats.rankdata(leading, axis=0) / len(leading) - 1
        powers = np.polynomial.legendre.legvander(ranks, _DEGREE).reshape(len(ranks), -1)
        products = (leading[:, :, None] * leading[:, None]).reshape(len(ranks), -1)
        terms = np.column_stack([standardised, powers, products])
        centred = targets - targets.mean(axis=0)
        return np.asarray(np.var(centred - terms @ np.linalg.lstsq(terms, centred)[0], axis=0))


class Outcomes:
    """Made-up measurements of a signal, with the posterior that each gives."""

    def __init__(self, signal: Signal, parameter_count: int) -> None:
        """The signal is a function of so many parameters, so only that many directions go on teaching."""
        self._signal = signal
        self._leading = slice(parameter_count)
        self._blur = 1.0
        if signal.normal_gains().sum() > _MOST_SUMMED_GAIN:
            log_blur = optimize.brentq(lambda log: signal.normal_gains(np.exp(log)).sum() - _MOST_SUMMED_GAIN, 0, 700)
            self._blur = float(np.exp(log_blur))

        # All candidates get the same noise, so that chance hardly changes their order.
        draws = (signal.draws / np.sqrt(self._blur)).astype(np.float32)
        true = draws[even_indices(len(draws), _MADE_UP)]
        noise = np.random.default_rng(0).standard_normal((_MADE_UP, _MOST_DIRECTIONS), dtype=np.float32)
        self._measured = true + noise[: len(true), : draws.shape[1]]
        log_weights = self._measured @ draws.T - np.sum(draws**2, axis=1) / 2
        largest = log_weights.max(axis=1, keepdims=True)
        weights = np.exp(np.maximum(log_weights - largest, -40))
        self._log_evidence = largest[:, 0] + np.log(weights.mean(axis=1)) - np.sum(self._measured**2, axis=1) / 2
        self._weights = weights / weights.sum(axis=1, keepdims=True)
        self._effective = 1 / np.sum(self._weights**2, axis=1, dtype=float)

    def gain(self) -> float:
        """Return the gain of a normal signal, less how far from normal the measurements are (their negentropy)."""
        signal = self._signal
        blurred = signal.normal_gains(self._blur)
        log_normal = -np.sum(self._measured**2 / (1 + signal.variances / self._blur), axis=1) / 2 - blurred.sum()
        negentropy = max(float(np.mean(self._log_evidence - log_normal)), 0.0)
        sharpening = np.sum((signal.normal_gains() - blurred)[self._leading])
        return float(max(blurred.sum() - negentropy + sharpening, 0))

    def variances(self, targets: Array) -> Array:
        """Return the expected variance afterwards of each column of `targets` (draws, any)."""
        summed = self._spreads(targets).sum(axis=0) / np.sum(1 - 1 / self._effective) * self._sharpening(targets)
        return np.asarray(np.minimum(summed, self._signal.linear_variances(targets)))

    def gain_for(self, target: Array, lasting_variance: float) -> float:
        """Return the gain on one quantity, to which an independent part adds a `lasting_variance`.

        The gain is the same on any rising function of it, so it is taken on its normal scores. Nor does it change if
        tied values are put in an order by chance, of which nothing can be learnt.
        """
        if not target.var():
            return 0.0
        ordered = _normal_scores(target, "ordinal")
        ties = pd.Series(ordered / ordered.std()).groupby(target)
        spreads = self._spreads(ties.transform("mean").to_numpy()[:, None])[:, 0]
        # An outcome that rests on few draws borrows from the typical one.
        left = (self._effective * spreads + 2 * np.median(spreads)) / (self._effective + 1)
        left *= self._sharpening(target[:, None])
        left += self._weights @ ties.transform("var", ddof=0).to_numpy(np.float32)
        lasting = lasting_variance / target.var()
        return float(max(np.mean(np.log((1 + lasting) / (left + lasting + 1e-300))) / 2, 0))

    def _spreads(self, targets: Array) -> Array:
        """Return each outcome's weighted variances under the blur, too small by one of its effective draws."""
        sds = np.where(targets.std(axis=0) > 0, targets.std(axis=0), 1)
        standardised = ((targets - targets.mean(axis=0)) / sds).astype(np.float32)
        spreads = np.maximum(self._weights @ standardised**2 - (self._weights @ standardised) ** 2, 0)
        return np.asarray(spreads * sds**2)

    def _sharpening(self, targets: Array) -> Array:
        """Return the factor on each variance from taking the blur away.

        It is that of a linear estimate, less the part of its error that a curved one would not make. A quantity
        may be easier to estimate by its normal scores, as an exponential is.
        """
        signal = self._signal
        if self._blur == 1:
            return np.ones(targets.shape[1])
        both = np.hstack([targets, _normal_scores(targets, "average")])
        curved = signal.linear_variances(both, 0.0) - signal.unexplained_variances(both)
        sharp, blurred = (signal.linear_variances(both, noise) - curved for noise in (1.0, self._blur))
        factors = np.clip(sharp / np.maximum(blurred, 1e-300), 1 / self._blur, 1)
        return np.asarray(factors.reshape(2, -1).min(axis=0))


def _normal_scores(values: Array, ties: str) -> Array:
    return np.asarray(special.ndtri(stats.rankdata(values, ties, axis=0) / (len(values) + 1)))


def _spanned(measurements: Measurements) -> Measurements:
    """Return many measured values as fewer orthonormal sums of them, in which nearly all their variance lies."""
    simulated, real, _ = measurements
    if simulated.shape[1] <= 2 * _SPANNING_DRAWS:
        return measurements
    rows = even_indices(len(simulated), _SPANNING_DRAWS)
    basis = np.linalg.qr(np.vstack([simulated[rows], real[rows]]).T).Q
    return Measurements(*(array @ basis for array in measurements))


def _principal(centred: Array) -> tuple[Array, Array]:
    """Return rows of values along their principal directions, the largest first, and those directions as columns."""
    directions = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return centred @ directions, directions
