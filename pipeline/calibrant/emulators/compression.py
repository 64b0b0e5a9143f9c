"""The scale on which an output is emulated, which need not be the scale of its noise.

A Gaussian process has one variance everywhere. Where runs differ by decades, the largest set that variance, and their
errors swamp the others. Compressing the values first, as a logarithm does, lets every run count alike.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array

# Expanded values stop growing at e to this power, so that their squares and sums stay finite.
_LARGEST_EXPONENT = 150.0


@dataclass(frozen=True)
class Compression:
    """The map y → asinh(y / knee), which is linear well below the knee and logarithmic well above it.

    It takes values of any sign. A knee of 0 stands for the logarithm itself, and an infinite one for no compression.
    """

    knee: float = np.inf

    @property
    def is_active(self) -> bool:
        """Whether it changes the values at all."""
        return self.knee != np.inf

    def compress(self, values: Array) -> Array:
        """Return values on the emulator's scale."""
        if not self.is_active:
            return values
        if self.knee == 0:
            return np.asarray(np.log(np.maximum(values, np.finfo(float).tiny)))
        return np.asarray(np.arcsinh(values / self.knee))

    def expand(self, compressed: Array) -> Array:
        """Return values of the emulator's scale on their own again."""
        if not self.is_active:
            return compressed
        limited = np.clip(compressed, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.asarray(np.exp(limited) if self.knee == 0 else self.knee * np.sinh(limited))

    def slope(self, compressed: Array) -> Array:
        """Return the derivative of `expand`: the factor by which it magnifies a small error of the emulator."""
        if not self.is_active:
            return np.ones_like(compressed)
        limited = np.clip(compressed, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.asarray(np.exp(limited) if self.knee == 0 else self.knee * np.cosh(limited))
