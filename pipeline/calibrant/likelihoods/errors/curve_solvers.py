"""The covariance Σ = K + N of one group of points, a discrepancy's plus the noise's, factorised by its structure.

K is w wᵀ ∘ C ∘ k: `weights` w, a correlation C between the sites that the points belong to, and a kernel k along the
coordinate. Long curves never form it. Points that were not measured have a precision of 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg, sparse

from calibrant.arrays import Array
from calibrant.emulators.curves import square_root
from calibrant.emulators.kernels import KERNELS

# Beyond so many lengths a kernel is below 1e-9.
_REACH = {"squared-exponential": 6.5, "matern52": 12.0, "exponential": 21.0}
_DENSE_POINTS = 100
_JITTER = 1e-9
# What a basis leaves out of the discrepancy has at most this share of the noise's variance.
_NEGLIGIBLE = 0.001
_BASES_KEPT, _MODES_STEP = 12, 16

# The Matérn 5/2 process and its first two derivatives, along distances in units of its length / √5.
_DRIFT = np.array([[1.0, 1, 0], [0, 1, 1], [-1, -3, -2]])
_STATIONARY = np.array([[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]])
# The powers of the quintics that have one of those three at one end of the unit interval.
_HERMITE = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


def correlation(kernel: str, distance: Array) -> Array:
    """At distances in lengths."""
    return np.exp(-np.abs(distance)) if kernel == "exponential" else KERNELS[kernel].value(distance**2)


class Hyper(NamedTuple):
    scale: float
    length: float
    between: Array
    """C"""
    level: float
    """The factor on the noise's sd."""


class Factor(Protocol):
    log_det: float
    """Of Σ, less that of the noise at a level of 1. Only meaningful if all points were measured."""

    def solve(self, columns: Array) -> Array:
        """Σ⁻¹ times columns (points, k)."""
        ...

    def gram(self, columns: Array) -> Array:
        return np.asarray(columns.T @ self.solve(columns))

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """The discrepancy at all the points, given each column of residuals."""
        ...


@dataclass
class Group:
    kernel: str
    along: Array
    """Ascending."""
    site: Array
    weights: Array
    precision: Array
    noise_correlation: Array | None = None
    _bases: dict[int, Any] = field(default_factory=dict)

    def factor(self, hyper: Hyper) -> Factor:
        """By the kernel's own structure, unless the band of Σ takes fewer operations."""
        size, sites = len(self.along), len(hyper.between)
        if size <= _DENSE_POINTS or self.noise_correlation is not None or not (span := self.along[-1] - self.along[0]):
            return _Banded(self, hyper, size - 1)
        reach = _REACH[self.kernel] * hyper.length
        banded = size * (width := min(reach / span, 1) * size) * (width + 300)
        # The discrepancy's variance over that of the mean of the measurements within one length.
        strength = max(hyper.scale**2 * hyper.length * self._information / span / hyper.level**2, 1e-3)
        if self.kernel == "exponential" and size * sites**3 * 4 < banded:
            return _Markov(self, hyper)
        if self.kernel == "matern52":
            longest = np.clip((_NEGLIGIBLE / 1.2e-4 / strength) ** (1 / 6), 0.03, 0.5) * hyper.length / np.sqrt(5)
            level = int(np.ceil(np.log2(span / longest)))
            if level < 20 and 2.0**level * 200 * sites**3 < max(banded, 1000 * size):
                return _Splines(self, hyper, self._basis(level, lambda: _Knots(self, span / 2.0**level)))
        if self.kernel == "squared-exponential":
            quarters = int(np.ceil(4 * np.log2(1 + reach / span)))
            quarters += -quarters % 4 * (quarters > 4)
            period, highest = span * 2 ** (quarters / 4), np.sqrt(2 * np.log(max(2.5 * strength / _NEGLIGIBLE, 1e4)))
            modes = _MODES_STEP * int(np.ceil(highest / hyper.length * period / np.pi / _MODES_STEP))
            if (sites * modes) ** 3 / 3 + 10 * size * modes < banded:
                if quarters in self._bases and len(self._bases[quarters].frequencies) < modes:
                    del self._bases[quarters]
                return _Fourier(
                    self, hyper, self._basis(quarters, lambda: _Basis(self, period, modes + 2 * _MODES_STEP)), modes
                )
        ends = np.searchsorted(self.along, self.along + reach, side="right")
        return _Banded(self, hyper, int((ends - np.arange(size)).max()) - 1)

    @cached_property
    def _information(self) -> float:
        return float(self.weights**2 @ self.precision)

    def _basis(self, key: int, make: Callable[[], Any]) -> Any:
        self._bases[key] = self._bases.pop(key, None) or make()
        if len(self._bases) > _BASES_KEPT:
            del self._bases[next(iter(self._bases))]
        return self._bases[key]


class _Banded(Factor):
    """Σ itself, as far from the diagonal as the kernel reaches."""

    def __init__(self, group: Group, hyper: Hyper, width: int) -> None:
        size = len(group.along)
        later = np.minimum(np.arange(size) + np.arange(width + 1)[:, None], size - 1)
        sd = hyper.scale * group.weights
        self._own = correlation(group.kernel, (group.along[later] - group.along) / hyper.length) * sd[later] * sd
        if len(hyper.between) > 1:
            self._own *= hyper.between[group.site[later], group.site]
        self._own[0] *= 1 + _JITTER
        precision = np.maximum(group.precision, 1e-12 / (np.max(sd**2) + 1e-200))
        self._noise, self._tied = hyper.level / np.sqrt(precision), group.noise_correlation
        whole = self._own.copy()
        if self._tied is None:
            whole[0] += self._noise**2
        else:
            whole += self._tied[later, np.arange(size)] * self._noise[later] * self._noise
        self._factor = linalg.cholesky_banded(whole, lower=True, overwrite_ab=True, check_finite=False)
        self.log_det = float(2 * np.log(self._factor[0]).sum() + np.log(precision).sum())

    def solve(self, columns: Array) -> Array:
        return np.asarray(linalg.lapack.dpbtrs(self._factor, columns, lower=True)[0])

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        """A draw from the prior, corrected by the kriging of its misfit."""
        width, own = len(self._own) - 1, self._own.copy()
        own[0] += 1e-7 * own[0] + 1e-300
        root = linalg.cholesky_banded(own, lower=True, check_finite=False)
        prior = np.column_stack(
            [linalg.blas.dtbmv(width, root, one, lower=True) for one in rng.standard_normal(residuals.T.shape)]
        )
        noise = rng.standard_normal(residuals.shape)
        noise = self._noise[:, None] * (noise if self._tied is None else np.linalg.cholesky(self._tied) @ noise)
        weights = self.solve(residuals - prior - noise).T
        return np.asarray(
            prior + np.column_stack([linalg.blas.dsbmv(width, 1.0, self._own, one, lower=True) for one in weights])
        )


class _Latent(Factor):
    """K = Φ Q⁻¹ Φᵀ, so that only Q + ΦᵀN⁻¹Φ is factorised (Woodbury)."""

    _precision: Array

    def _into(self, weighted: Array) -> Array:
        """Φᵀ times columns."""
        raise NotImplementedError

    def _out(self, latent: Array) -> Array:
        raise NotImplementedError

    def _half(self, latent: Array, transposed: bool) -> Array:
        """The inverse of the Cholesky factor, or of its transpose, times columns."""
        raise NotImplementedError

    def solve(self, columns: Array) -> Array:
        fitted = self._out(self._half(self._half(self._into(self._precision * columns), False), True))
        return np.asarray(self._precision * (columns - fitted))

    def gram(self, columns: Array) -> Array:
        explained = self._half(self._into(weighted := self._precision * columns), False)
        return np.asarray(columns.T @ weighted - explained.T @ explained)

    def draw(self, residuals: Array, rng: np.random.Generator) -> Array:
        explained = self._half(self._into(self._precision * residuals), False)
        return np.asarray(self._out(self._half(explained + rng.standard_normal(explained.shape), True)))


class _Markov(_Latent):
    """The exponential kernel's inverse is tridiagonal. The sites mix independent processes of that kernel."""

    def __init__(self, group: Group, hyper: Hyper) -> None:
        sites, along = len(hyper.between), group.along
        is_new = np.diff(along, prepend=-np.inf) > 1e-10 * hyper.length
        self._starts, self._knot = np.flatnonzero(is_new), np.cumsum(is_new) - 1
        self._loads = (
            hyper.scale * group.weights[:, None] * (square_root(hyper.between)[group.site] if sites > 1 else 1)
        )
        self._precision = (group.precision / hyper.level**2)[:, None]
        steps = np.diff(along[self._starts]) / hyper.length
        memory, fresh = np.exp(-steps), -np.expm1(-2 * steps)
        band = np.zeros((sites + 1, len(self._starts), sites))
        for lag in range(sites):
            products = self._precision * self._loads[:, lag:] * self._loads[:, : sites - lag]
            band[lag, :, : sites - lag] = np.add.reduceat(products, self._starts)
        band[0] += (np.append(1, 1 / fresh) + np.append(memory**2 / fresh, 0))[:, None]
        band[sites, :-1] = (-memory / fresh)[:, None]
        self._factor = linalg.cholesky_banded(band.reshape(sites + 1, -1), lower=True, check_finite=False)
        self.log_det = float(
            2 * np.log(self._factor[0]).sum() + sites * np.log(fresh).sum() + 2 * len(along) * np.log(hyper.level)
        )

    def _into(self, weighted: Array) -> Array:
        return np.asarray(
            np.add.reduceat(self._loads[:, :, None] * weighted[:, None], self._starts).reshape(-1, weighted.shape[1])
        )

    def _out(self, latent: Array) -> Array:
        return np.asarray(
            np.einsum("ps,psk->pk", self._loads, latent.reshape(len(self._starts), -1, latent.shape[1])[self._knot])
        )

    def _half(self, latent: Array, transposed: bool) -> Array:
        return np.asarray(linalg.lapack.dtbtrs(self._factor, latent, uplo="L", trans="T" if transposed else "N")[0])


class _Knots:
    """Evenly spaced, each with a value and two derivatives; a point is the quintic between its two."""

    def __init__(self, group: Group, step: float) -> None:
        position = (group.along - group.along[0]) / step
        self.step, self.intervals = step, max(1, int(np.ceil(position[-1] - 1e-9)))
        interval, sites = np.minimum(position.astype(int), self.intervals - 1), group.site.max() + 1
        shapes = (position - interval)[:, None] ** np.arange(6) @ _HERMITE.T * group.weights[:, None]
        columns = (3 * interval[:, None] + np.arange(6)) * sites + group.site[:, None]
        shape = len(position), 3 * (self.intervals + 1) * sites
        self.matrix = sparse.csr_array((shapes.ravel(), columns.ravel(), 6 * np.arange(len(position) + 1)), shape)
        self.transposed = self.matrix.T.tocsr()
        self.products = np.zeros((sites, self.intervals, 6, 6))
        np.add.at(
            self.products, (group.site, interval), group.precision[:, None, None] * shapes[:, :, None] * shapes[:, None]
        )


class _Splines(_Markov):
    """The Matérn 5/2 process is Markov in its value and two derivatives, so their precision at the knots is banded."""

    def __init__(self, group: Group, hyper: Hyper, knots: _Knots) -> None:
        sites, step = len(hyper.between), knots.step * np.sqrt(5) / hyper.length
        self._knots, self._mix = knots, hyper.scale * (square_root(hyper.between) if sites > 1 else np.ones((1, 1)))
        self._precision = (group.precision / hyper.level**2)[:, None]
        units, drift = step ** np.arange(3), step * _DRIFT
        move = np.exp(-step) * (np.eye(3) + drift + drift @ drift / 2) * units[:, None] / units
        first = _STATIONARY * np.outer(units, units)
        fresh, change = first - move @ first @ move.T, np.hstack([-move, np.eye(3)])
        mixing = self._mix[:, :, None] * self._mix[:, None] / hyper.level**2
        blocks = np.tensordot(knots.products, mixing, (0, 0))
        blocks += (change.T @ np.linalg.solve(fresh, change))[:, :, None, None] * np.eye(sites)
        blocks[0, :3, :3] += np.linalg.inv(first)[:, :, None, None] * np.eye(sites)
        half = 3 * sites
        blocks = np.pad(
            blocks.transpose(0, 1, 3, 2, 4).reshape(-1, 2 * half, 2 * half), ((0, 0), (0, 2 * half), (0, 0))
        )
        columns = np.arange(2 * half)
        diagonals = blocks[:, columns[:, None] + columns, columns].transpose(1, 0, 2)
        band = np.zeros((2 * half, knots.intervals + 1, half))
        band[:, :-1] = diagonals[:, :, :half]
        band[:, 1:] += diagonals[:, :, half:]
        self._factor = linalg.cholesky_banded(band.reshape(2 * half, -1), lower=True, check_finite=False)
        prior = np.linalg.slogdet(first)[1] + knots.intervals * np.linalg.slogdet(fresh)[1]
        self.log_det = float(
            2 * np.log(self._factor[0]).sum() + sites * prior + 2 * len(group.along) * np.log(hyper.level)
        )

    def _into(self, weighted: Array) -> Array:
        by_site = (self._knots.transposed @ weighted).reshape(-1, len(self._mix), weighted.shape[1])
        return np.asarray(np.einsum("sl,nsk->nlk", self._mix, by_site).reshape(-1, weighted.shape[1]))

    def _out(self, latent: Array) -> Array:
        by_site = np.einsum("sl,nlk->nsk", self._mix, latent.reshape(-1, len(self._mix), latent.shape[1]))
        return np.asarray(self._knots.matrix @ by_site.reshape(-1, latent.shape[1]))


class _Basis:
    """Cosines and sines of one period at each site's points, and their weighted products. Lower modes come first."""

    def __init__(self, group: Group, period: float, modes: int) -> None:
        order = np.arange(1, modes + 1)
        self.period, self.frequencies = period, 2 * np.pi / period * (order // 2)
        self.rows = [np.flatnonzero(group.site == site) for site in range(group.site.max() + 1)]
        phase = np.where((order % 2 == 1) & (order > 1), np.pi / 2, 0)[:, None]
        angles = [np.outer(self.frequencies, group.along[rows] - group.along[0]) - phase for rows in self.rows]
        self.waves = [np.cos(own) * group.weights[rows] for own, rows in zip(angles, self.rows, strict=True)]
        # A block at a time, so that a product's rounding does not depend on how many modes happen to be held.
        self.products = np.empty((len(self.rows), modes, modes))
        for products, waves, rows in zip(self.products, self.waves, self.rows, strict=True):
            for stop in range(_MODES_STEP, modes + 1, _MODES_STEP):
                block = slice(stop - _MODES_STEP, stop)
                products[block, :stop] = (waves[block] * group.precision[rows]) @ waves[:stop].T
                products[: block.start, block] = products[block, : block.start].T


class _Fourier(_Latent):
    """Over a period that exceeds the curve by the kernel's reach, the squared exponential is a short Fourier series."""

    def __init__(self, group: Group, hyper: Hyper, basis: _Basis, modes: int) -> None:
        frequencies, sites = basis.frequencies[:modes], len(hyper.between)
        power = np.sqrt(2 * np.pi) * np.exp(-0.5 * (frequencies * hyper.length) ** 2) * hyper.length / basis.period
        self._sd = hyper.scale * np.sqrt(power * np.where(frequencies > 0, 2, 1))
        self._basis, self._mix = basis, square_root(hyper.between) if sites > 1 else np.ones((1, 1))
        self._precision = (group.precision / hyper.level**2)[:, None]
        products = basis.products[:, :modes, :modes] * np.outer(self._sd / hyper.level, self._sd / hyper.level)
        if sites > 1:
            mixed = np.tensordot(self._mix[:, :, None] * self._mix[:, None, :], products, (0, 0))
            products = mixed.transpose(0, 2, 1, 3)
        matrix = products.reshape(sites * modes, -1)
        matrix.flat[:: len(matrix) + 1] += 1 + 1e-14 * matrix.diagonal()
        self._factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.log_det = float(2 * np.log(self._factor.diagonal()).sum() + 2 * len(group.along) * np.log(hyper.level))

    def _into(self, weighted: Array) -> Array:
        pairs = zip(self._basis.waves, self._basis.rows, strict=True)
        by_site = np.array([waves[: len(self._sd)] @ weighted[rows] for waves, rows in pairs]) * self._sd[:, None]
        return np.asarray(self._mix.T @ by_site.reshape(len(by_site), -1)).reshape(-1, weighted.shape[1])

    def _out(self, latent: Array) -> Array:
        by_site = (self._mix @ latent.reshape(len(self._mix), -1)).reshape(len(self._mix), len(self._sd), -1)
        result = np.empty((len(self._precision), latent.shape[1]))
        for waves, rows, own in zip(self._basis.waves, self._basis.rows, by_site, strict=True):
            result[rows] = waves[: len(self._sd)].T @ (own * self._sd[:, None])
        return result

    def _half(self, latent: Array, transposed: bool) -> Array:
        return np.asarray(linalg.lapack.dtrtrs(self._factor, latent, lower=True, trans=transposed)[0])
