"""Numbers that stand for no value, like −9999 from a logger or −1e30 from a solver."""

import numpy as np

from calibrant.arrays import Array

# Beside those that are all nines, or nines but for the first digit.
_OTHER_CODES = (999.25, 888, 8888, 32767, 32768, 65535, 2147483647, 2147483648)
_NINES = [first * 10**count + 10**count - 1 for count in range(2, 10) for first in range(10) if first or count == 2]
_WITH_DECIMALS = [(10**count - 1) / 10**decimals for count in range(3, 11) for decimals in range(1, count)]
_CODES = np.array(
    [*_OTHER_CODES, *_WITH_DECIMALS, *(code for code in _NINES if code == 99 or code >= 999)], dtype=float
)
# From this size on, a power of ten is a code; and so are an instrument's overload and the largest floats.
_HUGE = 1e20
_HUGE_CODES = (9.9e37, 9.91e37, 9.96921e36, 3.402823e38, 1.797693e308)
# A code stands out if it is so many times as large as any other value: a small one, and a huge one.
_STANDS_OUT = 3
_HUGE_STANDS_OUT = 1e6
# Without other values, a huge one is a code from this size on.
_HUGE_ALONE = 1e30


def looks_like_code(values: Array, is_of_run: bool = False) -> Array:
    """Return a mask of the values that are usual codes, and absurd beside the others.

    A simulator may count its way to 999, so of a run's small codes only those from −999 down are taken for such.
    """
    sizes = np.abs(values)
    is_small_code = np.isin(sizes, _CODES) & (values <= -999 if is_of_run else True)
    is_huge_code = np.zeros(values.shape, dtype=bool)
    is_huge = sizes >= _HUGE
    if is_huge.any():
        logarithms = np.log10(sizes[is_huge])[:, None]
        nearest_codes = np.column_stack([np.rint(logarithms), np.tile(np.log10(_HUGE_CODES), (len(logarithms), 1))])
        is_huge_code[is_huge] = (np.abs(logarithms - nearest_codes) < 1e-6).any(axis=1)

    others = values[~is_small_code & ~is_huge_code & ~np.isnan(values)]
    if not others.size:
        return np.asarray((is_small_code & (values <= -999)) | (is_huge_code & (sizes >= _HUGE_ALONE / 2)))
    largest = np.abs(others).max()
    is_only_negative = (values < 0) & (others.min() >= 0)
    small_stands_out = is_only_negative | (sizes / _STANDS_OUT > largest)
    huge_stands_out = is_only_negative | (sizes / _HUGE_STANDS_OUT > largest)
    return np.asarray((is_small_code & small_stands_out) | (is_huge_code & huge_stands_out))
