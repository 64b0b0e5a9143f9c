"""The scale on which an output is emulated, which need not be the scale of its noise.

A Gaussian process has one variance everywhere. Where runs differ by decades, the largest set that variance, and their
errors swamp the others. Compressing the values first, as a logarithm does, lets every run count alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array

# Expanded values stop growing at e to this power, so that their squares and sums stay finite.
_LARGEST_EXPONENT = 150.0
# Emulators come within about a tenth on a compressed scale, which near 0 is this share of the linear width.
_RESOLUTION_PER_LINEAR_WIDTH = 0.1


@dataclass(frozen=True)
class OutputTransform:
    """The map y → asinh(y / w), which is linear well below the linear width w and logarithmic well above it.

    It takes values of any sign. A width of 0 stands for the logarithm itself, and an infinite one for no compression.
    """

    linear_width: float = np.inf
    is_of_shares: bool = False
    """Whether it is log((y + w) / (1 − y + w)) instead, which resolves values from 0 to 1 near both ends."""

    @property
    def is_active(self) -> bool:
        """Whether it changes the values at all."""
        return self.linear_width != np.inf

    @property
    def resolution(self) -> float:
        """About the smallest value that an emulator on this scale tells from 0. Without compression it is infinite."""
        return _RESOLUTION_PER_LINEAR_WIDTH * self.linear_width

    def compress(self, values: Array) -> Array:
        """Return values on the emulator's scale."""
        if not self.is_active:
            return values
        if self.is_of_shares:
            shares = np.clip(values, 0, 1)
            return np.asarray(np.log(shares + self.linear_width) - np.log(1 - shares + self.linear_width))
        if self.linear_width == 0:
            return np.asarray(np.log(np.maximum(values, np.finfo(float).tiny)))
        return np.asarray(np.arcsinh(values / self.linear_width))

    def expand(self, compressed: Array) -> Array:
        """Return values of the emulator's scale on their own again."""
        if not self.is_active:
            return compressed
        if self.is_of_shares:
            return np.asarray((1 + 2 * self.linear_width) * special.expit(compressed) - self.linear_width)
        limited = np.clip(compressed, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.asarray(np.exp(limited) if self.linear_width == 0 else self.linear_width * np.sinh(limited))

    def slope(self, compressed: Array) -> Array:
        """Return the derivative of `expand`: the factor by which it magnifies a small error of the emulator."""
        if not self.is_active:
            return np.ones_like(compressed)
        if self.is_of_shares:
            return np.asarray((1 + 2 * self.linear_width) * special.expit(compressed) * special.expit(-compressed))
        limited = np.clip(compressed, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.asarray(np.exp(limited) if self.linear_width == 0 else self.linear_width * np.cosh(limited))
