"""A signal's amplitude spectrum in dB on a band of frequencies (eq. 14 of Lebel et al.)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrant.arrays import Array

# A signal of n samples has only n / 2 frequencies above 0, so a shorter one has hardly a spectrum.
_FEWEST_SAMPLES = 8
# A band may end this share above the highest frequency that the sampling allows, which forgives rounded times.
_NYQUIST_SLACK = 1e-6
# A time or a frequency counts as lying on an even grid within this share of the grid's step, for the same reason.
_GRID_SLACK = 1e-3
# The Fourier matrix is built in parts of about this many complex numbers (32 MB), to bound the memory.
_MATRIX_NUMBERS = 2_000_000
# Added to the power, so that a silent signal has a finite logarithm.
_LEAST_POWER = 1e-300


@dataclass(frozen=True)
class Spectrum:
    """The map from a signal a(t) of the duration T to 10 log₁₀ |∫ a(t) exp(−2πift) dt / √T|, at some frequencies f.

    The integral is a sum over the samples that an experiment has. The square of its modulus is the *power*, which is
    averaged over each *bin* of neighbouring frequencies before the logarithm is taken.
    """

    frequencies: Array
    """Ascending, and the same for all experiments."""
    starts: Array
    """The index of each bin's first frequency."""
    times: tuple[Array, ...]
    """The ascending times of each experiment's samples; none where it lacks the signal."""
    _fft_indices_cache: dict[int, Array | None] = field(default_factory=dict, compare=False)

    @classmethod
    def create(cls, times: Sequence[Array], band: Sequence[float], bins: int | None) -> "Spectrum":
        """Return the spectrum at the multiples of 1 / T within a band, for the shortest of the signals' durations T.

        `times` holds each experiment's. Without `bins`, each frequency is a bin of its own. Raises ValueError, with a
        message for the user, if the signals cannot give such a spectrum.
        """
        sampled = [signal_times for signal_times in times if len(signal_times)]
        if min(map(len, sampled)) < _FEWEST_SAMPLES:
            raise ValueError(f"a signal has fewer than {_FEWEST_SAMPLES} samples, too few for a spectrum")

        lowest, highest = band
        nyquist = min(0.5 / np.median(np.diff(signal_times)) for signal_times in sampled)
        if highest > nyquist * (1 + _NYQUIST_SLACK):
            raise ValueError(f"the signals are sampled too coarsely for more than {nyquist:.6g}. Lower the band's end")

        duration = min(_sample_widths(signal_times).sum() for signal_times in sampled)
        first_multiple = np.ceil(lowest * duration - _GRID_SLACK)
        last_multiple = np.floor(highest * duration + _GRID_SLACK)
        frequencies = np.arange(first_multiple, last_multiple + 1) / duration
        if len(frequencies) < (bins or 1):
            raise ValueError(
                f"it holds {len(frequencies)} frequencies, {1 / duration:.4g} apart. Widen it, or use fewer bins"
            )

        bin_count = bins or len(frequencies)
        bin_edges = np.linspace(0, len(frequencies), bin_count + 1)
        starts = bin_edges[:-1].round().astype(int)
        return cls(frequencies, starts, tuple(times))

    @property
    def centres(self) -> Array:
        """The mean frequency of each bin."""
        return self._bin_means(self.frequencies)

    def __call__(self, signal: Array, experiment: int) -> Array:
        """Return the decibels in each bin, for a signal that is given at an experiment's `times`."""
        times = self.times[experiment]
        fft_indices = self._fft_indices(experiment)
        if fft_indices is not None:
            # With n samples a step apart, dt is the step and T is n steps. So the power is |FFT|² step / n.
            squares = np.abs(np.fft.rfft(signal)[fft_indices]) ** 2
            power = squares * (times[-1] - times[0]) / (len(times) - 1) / len(times)
        else:
            part_count = 1 + len(times) * len(self.frequencies) // _MATRIX_NUMBERS
            parts = np.array_split(self.frequencies, part_count)
            power = np.concatenate([np.abs(_fourier_matrix(times, part) @ signal) ** 2 for part in parts])

        # 10 log₁₀ of the amplitude is 5 log₁₀ of the power.
        return np.asarray(5 * np.log10(self._bin_means(power) + _LEAST_POWER))

    def shifted(self, signal: Array, experiment: int, decibels: Array) -> Array:
        """Return the signal nearest to this one whose spectrum is higher by `decibels`, which has one for each bin."""
        gains = np.repeat(10 ** (decibels / 10), self._bin_sizes)

        fft_indices = self._fft_indices(experiment)
        if fft_indices is not None:
            transform = np.fft.rfft(signal)
            transform[fft_indices] *= gains
            return np.fft.irfft(transform, len(signal))

        # Least squares gives the smallest real correction whose transform is the wanted change.
        matrix = _fourier_matrix(self.times[experiment], self.frequencies)
        change = (gains - 1) * (matrix @ signal)
        real_matrix = np.vstack([matrix.real, matrix.imag])
        real_change = np.append(change.real, change.imag)
        correction = np.linalg.lstsq(real_matrix, real_change)[0]
        return np.asarray(signal + correction)

    @property
    def _bin_sizes(self) -> Array:
        """The number of frequencies in each bin."""
        return np.diff(self.starts, append=len(self.frequencies))

    def _bin_means(self, values: Array) -> Array:
        """Average values, one for each frequency, over each bin."""
        return np.asarray(np.add.reduceat(values, self.starts) / self._bin_sizes)

    def _fft_indices(self, experiment: int) -> Array | None:
        """Return where the frequencies lie among those of the fast Fourier transform of an experiment's signal.

        It is None if that transform cannot serve: the samples are uneven, or a frequency falls between its own.
        """
        if experiment not in self._fft_indices_cache:
            times = self.times[experiment]
            even_times, step = np.linspace(times[0], times[-1], len(times), retstep=True)
            indices = self.frequencies * step * len(times)

            is_even = np.abs(times - even_times).max() < _GRID_SLACK * step
            are_whole = np.abs(indices - indices.round()).max() < _GRID_SLACK
            self._fft_indices_cache[experiment] = indices.round().astype(int) if is_even and are_whole else None
        return self._fft_indices_cache[experiment]


def _sample_widths(times: Array) -> Array:
    """Return the span dt that each sample stands for: the mean distance to its neighbours. Their sum is T."""
    return np.asarray(np.gradient(times))


def _fourier_matrix(times: Array, frequencies: Array) -> Array:
    """Return the matrix (frequencies, times) that maps samples of a(t) to ∫ a(t) exp(−2πift) dt / √T."""
    widths = _sample_widths(times)
    weights = widths / np.sqrt(widths.sum())
    elapsed = times - times[0]
    return np.asarray(np.exp(-2j * np.pi * np.outer(frequencies, elapsed)) * weights)
