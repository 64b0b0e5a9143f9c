"""Finding the rows in which a spreadsheet sums up the measurements above them, and which are no measurements."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import InputError
from calibrant.tables.account import Account, describe_lines
from calibrant.tables.cells import Row, folded, is_missing, parse_number
from calibrant.tables.form import BESIDE_FILE, Form

_Statistic = Callable[[Array], list[float]]
"""Returns each value that a word may stand for, given the numbers that it sums up."""


def _spreads(values: Array) -> list[float]:
    sd = values.std(ddof=1)
    relative = sd / (values.mean() or 1)
    return [sd, values.std(), sd**2, values.var(), sd / np.sqrt(len(values)), relative, 100 * relative]


_WORDS: dict[str, _Statistic] = {
    "mean, average, avg, mean value, overall, mittelwert, mittel, durchschnitt, moyenne, media, promedio": (
        lambda values: [values.mean()]
    ),
    "total, totals, sum, subtotal, grand total, summe, gesamt, somme, suma, totale": lambda values: [values.sum()],
    "median": lambda values: [float(np.median(values))],
    "min, minimum": lambda values: [values.min()],
    "max, maximum": lambda values: [values.max()],
    "range": lambda values: [np.ptp(values)],
    "count": lambda values: [len(values)],
    "sd, std, stdev, std dev, stddev, st dev, standard deviation, standardabweichung, variance, var, standard error, "
    "sem, cv, rsd, coefficient of variation": _spreads,
}
_STATISTICS = {word: statistic for words, statistic in _WORDS.items() for word in words.split(", ")}
# These may well name a case, so they are a summary only if their values bear that out.
_ALSO_LABELS = {"min", "minimum", "max", "maximum", "range", "media", "sd", "std", "cv", "var", "sem", "mittel"}
_DIGITS = frozenset("0123456789")


def is_statistic(label: str) -> bool:
    """Say whether a label is a word like "Mean" or "Std. dev."."""
    return _word_in(label) in _STATISTICS


def without_summaries(path: Path, rows: list[Row], form: Form, account: Account) -> list[Row]:
    """Return the rows without those that sum up the ones above. Raise `InputError` for one that only seems to."""
    labels = {_label_of(cells) for _, cells in rows if cells[0][:1] not in _DIGITS}
    statistics = {label for label in labels if is_statistic(label)}
    if not statistics:
        return rows

    kept: list[Row] = []
    group_start = 0  # Where, among the kept rows, those since the last summary begin.
    summary_lines: list[int] = []
    follows_summary = False
    for index, (line, cells) in enumerate(rows):
        label = _label_of(cells)
        if label in statistics and not form.insists_on(line):
            groups = [kept[group_start:], kept]
            is_summary = any(_sums_up(cells, _STATISTICS[_word_in(label)], group) for group in groups)
            if is_summary:
                summary_lines.append(line)
                follows_summary = True
                continue
            if follows_summary or _is_suspect(label, index, rows, labels):
                raise InputError(
                    f"{path}, line {line}: '{label}' looks like a summary row, but its values do not follow from the "
                    f"rows above. Give skip_lines = [{line}] {BESIDE_FILE}, or data_lines = [{line}] if it is measured."
                )

        if follows_summary:
            group_start = len(kept)
        follows_summary = False
        kept.append((line, cells))

    for line in summary_lines:
        account.leave_out(line, "a summary of the rows above")
    if summary_lines:
        account.notices.append(f"{path}: left out {describe_lines(summary_lines)}, summing up the rows above.")
    return kept


def _label_of(cells: list[str]) -> str:
    return cells[0] or next((cell for cell in cells if cell), "")


def _word_in(label: str) -> str:
    """Return a label as `_STATISTICS` would spell it: without punctuation, or a qualifier like that of "Mean (A)"."""
    if len(label) > 40:
        return ""
    return folded(label.partition("(")[0].replace(".", " ").replace(":", " "))


def _is_suspect(label: str, index: int, rows: list[Row], labels: set[str]) -> bool:
    """Say whether a row with the name of a statistic should be taken for one, though its values do not show it."""
    neighbours = [_label_of(cells) for _, cells in rows[max(index - 1, 0) : index + 2]]
    names_a_curve = neighbours.count(label) > 1
    are_labels_all_such = all(map(is_statistic, labels)) and is_statistic(_label_of(rows[0][1]))
    return index > 1 and not names_a_curve and not are_labels_all_such and _word_in(label) not in _ALSO_LABELS


def _sums_up(cells: list[str], statistic: _Statistic, rows: list[Row]) -> bool:
    """Say whether each number in a row is that statistic of its column in some rows, to the digits that it has."""
    has_number = False
    for column, cell in enumerate(cells):
        value = _number(cell)
        if value is None:
            continue
        above = [row[column] for _, row in rows if column < len(row) and not is_missing(row[column])]
        numbers = np.array([_number(earlier) for earlier in above], dtype=float)
        if len(numbers) < 2:
            return False

        mantissa = cell.lower().replace(",", ".").partition("e")[0]
        scale = abs(value / (_number(mantissa) or 1)) or 1
        last_digit = scale * 10.0 ** -len(mantissa.partition(".")[2])
        with np.errstate(all="ignore"):
            errors = np.abs(np.array(statistic(numbers)) - value)
        if not (errors <= 0.51 * last_digit + 1e-12 * abs(value)).any():
            return False
        has_number = True
    return has_number


def _number(cell: str) -> float | None:
    return parse_number(cell.replace(",", ".").removesuffix("%").strip())
