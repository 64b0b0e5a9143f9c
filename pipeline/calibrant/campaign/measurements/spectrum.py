"""A signal's amplitude spectrum in dB on a band (eq. 14 of Lebel et al.)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array

_MATRIX_NUMBERS = 2_000_000


@dataclass(frozen=True)
class Spectrum:
    """10 log₁₀ |∫ a(t) exp(−2πift) dt / √T|, from the samples that each experiment has."""

    frequencies: Array
    starts: Array
    """Of the runs of frequencies whose power is averaged into one value."""
    times: tuple[Array, ...]
    _lines: dict[int, Array | None] = field(default_factory=dict, compare=False)

    @classmethod
    def create(cls, times: Sequence[Array], band: Sequence[float], bins: int | None) -> "Spectrum":
        """On the multiples of 1 / T, for the shortest duration T. Raises ValueError, with the mend."""
        signals = [own for own in times if len(own)]
        if min(map(len, signals)) < 8:
            raise ValueError("a signal has fewer than 8 samples, too few for a spectrum")
        duration = min(_widths(own).sum() for own in signals)
        highest = min(0.5 / np.median(np.diff(own)) for own in signals)
        if band[1] > highest * (1 + 1e-6):
            raise ValueError(f"the signals are sampled too coarsely for more than {highest:.6g}. Lower the band's end")
        lines = np.arange(np.ceil(band[0] * duration - 1e-3), np.floor(band[1] * duration + 1e-3) + 1)
        if len(lines) < (bins or 1):
            raise ValueError(
                f"it holds {len(lines)} frequencies, {1 / duration:.4g} apart. Widen it, or use fewer bins"
            )
        starts = np.linspace(0, len(lines), (bins or len(lines)) + 1)[:-1].round().astype(int)
        return cls(lines / duration, starts, tuple(times))

    @property
    def centres(self) -> Array:
        return self._averaged(self.frequencies)

    def __call__(self, signal: Array, experiment: int) -> Array:
        times = self.times[experiment]
        if (lines := self._fourier_lines(experiment)) is not None:
            power = np.abs(np.fft.rfft(signal)[lines]) ** 2 * (times[-1] - times[0]) / (len(times) - 1) / len(times)
        else:
            parts = np.array_split(self.frequencies, 1 + len(times) * len(self.frequencies) // _MATRIX_NUMBERS)
            power = np.concatenate([np.abs(_matrix(times, part) @ signal) ** 2 for part in parts])
        return np.asarray(5 * np.log10(self._averaged(power) + 1e-300))

    def shifted(self, signal: Array, experiment: int, decibels: Array) -> Array:
        """The nearest signal whose spectrum is so much higher."""
        gains = np.repeat(10 ** (decibels / 10), np.diff([*self.starts, len(self.frequencies)]))
        if (lines := self._fourier_lines(experiment)) is not None:
            transformed = np.fft.rfft(signal)
            transformed[lines] *= gains
            return np.fft.irfft(transformed, len(signal))
        matrix = _matrix(self.times[experiment], self.frequencies)
        change = (gains - 1) * (matrix @ signal)
        return np.asarray(
            signal + np.linalg.lstsq(np.vstack([matrix.real, matrix.imag]), np.append(change.real, change.imag))[0]
        )

    def _averaged(self, values: Array) -> Array:
        return np.asarray(np.add.reduceat(values, self.starts) / np.diff(self.starts, append=len(values)))

    def _fourier_lines(self, experiment: int) -> Array | None:
        """Where the frequencies lie among the fast transform's, if the samples are even and they all do."""
        if experiment not in self._lines:
            times = self.times[experiment]
            even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
            lines = self.frequencies * step * len(times)
            is_exact = np.abs(times - even).max() < 1e-3 * step and np.abs(lines - lines.round()).max() < 1e-3
            self._lines[experiment] = lines.round().astype(int) if is_exact else None
        return self._lines[experiment]


def _widths(times: Array) -> Array:
    return np.asarray(np.gradient(times))


def _matrix(times: Array, frequencies: Array) -> Array:
    widths = _widths(times)
    return np.asarray(np.exp(-2j * np.pi * np.outer(frequencies, times - times[0])) * (widths / np.sqrt(widths.sum())))
