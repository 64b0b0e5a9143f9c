"""The words by which spreadsheets name a statistic, and whether some numbers bear such a word out."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from calibrant.arrays import Array
from calibrant.io.tables.cells import folded, number_in, without_unit

_Statistic = Callable[[Array], list[float]]
"""Returns each value that a word may stand for, given the numbers that it sums up."""


def _spreads(values: Array) -> list[float]:
    sd = values.std(ddof=1)
    relative = sd / (values.mean() or 1)
    return [sd, values.std(), sd**2, values.var(), sd / np.sqrt(len(values)), relative, 100 * relative]


_WORDS: dict[str, _Statistic] = {
    "mean, average, avg, mean value, overall, x\u0304, mittelwert, mittel, durchschnitt, moyenne, media, promedio": (
        lambda values: [values.mean()]
    ),
    "total, totals, sum, subtotal, grand total, summe, gesamt, somme, suma, totale": lambda values: [values.sum()],
    "median": lambda values: [float(np.median(values))],
    "min, minimum": lambda values: [values.min()],
    "max, maximum": lambda values: [values.max()],
    "range": lambda values: [np.ptp(values)],
    "count, n": lambda values: [len(values)],
    "sd, std, stdev, std dev, stddev, st dev, standard deviation, std deviation, standardabweichung, écart type, "
    "variance, var, standard error, std error, std err, stderr, se, sem, cv, cov, rsd, coefficient of variation": (
        _spreads
    ),
}
_STATISTICS = {word: statistic for words, statistic in _WORDS.items() for word in words.split(", ")}
_ANY_WORD = re.compile(rf"(?<![^\W\d])(?:{'|'.join(sorted(_STATISTICS, key=len, reverse=True))})(?![^\W\d])")
_PUNCTUATION = str.maketrans(".:-", "   ")
_DIGITS_AND_PUNCTUATION = str.maketrans(dict.fromkeys("0123456789.:-_", " "))
_FIRST_WORDS = {word.split()[0] for word in _STATISTICS}
# A longer text is a remark, and no label.
_LONGEST_LABEL = 40

ALL_WORDS = tuple(_STATISTICS)
SHORT_WORDS = {"n", "se", "cov"}
"""These are so often something else that they mean a statistic only beside another."""
_SHORT_SPREADS = {"sd", "std", "cv", "var", "sem"}
ALSO_LABELS = SHORT_WORDS | _SHORT_SPREADS | {"min", "minimum", "max", "maximum", "range", "media", "mittel"}
"""These may well name a case, so they mean a statistic only if their values bear that out."""


def is_statistic(label: str) -> bool:
    """Say whether a label is nothing but a word like "Mean" or "Std. dev.", with any qualifier in brackets."""
    return len(label) <= _LONGEST_LABEL and folded(without_unit(label).translate(_PUNCTUATION)) in _STATISTICS


def statistics_in(label: str) -> list[str]:
    """Return the words for statistics that a label holds: "total" for "Batch A Total"."""
    if len(label) > _LONGEST_LABEL:
        return []
    words = label.translate(_PUNCTUATION).replace("_", " ").casefold().split()
    return _ANY_WORD.findall(" ".join(words))


def labels_with_statistics(labels: set[str]) -> set[str]:
    """Return the labels that hold a word for a statistic. It is quick where there are many and none does."""
    all_text = " ".join(labels).translate(_DIGITS_AND_PUNCTUATION)
    distinct_words = set(all_text.casefold().split())
    if not any(_ANY_WORD.search(word) or word in _FIRST_WORDS for word in distinct_words):
        return set()
    return {label for label in labels if statistics_in(label)}


def follows_from(cell: str, words: Iterable[str], cells: list[str]) -> bool:
    """Say whether a cell's number is one of these statistics of some other cells, to the digits that it has."""
    value = number_in(cell)
    numbers = np.array([number_in(other) for other in cells], dtype=float)
    if value is None or len(numbers) < 2:
        return False

    mantissa = cell.lower().replace(",", ".").partition("e")[0]
    scale = abs(value / (number_in(mantissa) or 1)) or 1
    last_digit = scale * 10.0 ** -len(mantissa.partition(".")[2])
    with np.errstate(all="ignore"):
        candidates = [result for statistic in {_STATISTICS[word] for word in words} for result in statistic(numbers)]
        errors = np.abs(np.array(candidates) - value)
    return bool((errors <= 0.51 * last_digit + 1e-12 * abs(value)).any())
