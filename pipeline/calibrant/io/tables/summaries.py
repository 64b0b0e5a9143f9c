"""Finding the rows in which a spreadsheet sums up its measurements, and which are no measurements.

A summary has a *label* that names a statistic, like "Mean" or "Batch A Total", to the left of values that bear it out.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path

from calibrant.errors import InputError
from calibrant.io.tables.account import Account, describe_lines
from calibrant.io.tables.cells import Row, is_missing, number_in
from calibrant.io.tables.form import BESIDE_FILE, Form
from calibrant.io.tables.statistics import (
    ALL_WORDS,
    ALSO_LABELS,
    SHORT_WORDS,
    follows_from,
    is_statistic,
    labels_with_statistics,
    statistics_in,
)


def without_summaries(path: Path, rows: list[Row], form: Form, account: Account) -> list[Row]:
    """Return the rows without those that sum up others. Raise `InputError` for one that only seems to."""
    texts = {cell for _, cells in rows for cell in cells if cell >= "A"}  # Numbers sort before all letters.
    labels = labels_with_statistics(texts)
    if not labels:
        return rows

    finder = _SummaryFinder(path, rows, labels, form, account)
    summary_lines = finder.among_rows()
    summary_lines |= finder.at_the_end(summary_lines)
    top_lines = finder.at_the_top(summary_lines)
    for side, lines in (("above", sorted(summary_lines)), ("below", sorted(top_lines))):
        if lines:
            account.left_out.setdefault(f"a summary of the rows {side}", []).extend(lines)
            account.notify(f"{path}: left out {describe_lines(lines)}, summing up the rows {side}.")
    return [row for row in rows if row[0] not in summary_lines and row[0] not in top_lines]


class _SummaryFinder:
    """Finds the numbers of the lines that are summaries, in each place where they may stand."""

    def __init__(self, path: Path, rows: list[Row], labels: set[str], form: Form, account: Account) -> None:
        """`labels` are the cells that hold a word for a statistic."""
        self._path = path
        self._rows = rows
        self._labels = labels
        self._form = form
        self._account = account
        self._is_of_statistics: dict[int, bool] = {}

    def among_rows(self) -> set[int]:
        """Return the labelled lines that sum up all the rows above them, or those since the last summary."""
        summary_lines: set[int] = set()
        kept: list[Row] = []
        group_start = 0  # Where, among the kept rows, those since the last summary begin.
        words_of_data: set[str] = set()  # Once a word has labelled a measurement, it is one of the table's categories.
        follows_summary = False
        for index, row in enumerate(self._rows):
            line, cells = row
            label = self._label_of(row)
            words = statistics_in(label) if label else []
            goes_on_with_curve = bool(words and kept) and label in kept[-1][1] and not follows_summary
            if words and not goes_on_with_curve and self._may_be_summary(label, cells, words_of_data, follows_summary):
                is_plain = _is_plain(label, cells)
                groups = [kept[group_start:], kept]
                if any(_sums_up(cells, words, group, must_vary=not is_plain) for group in groups):
                    summary_lines.add(line)
                    follows_summary = True
                    continue
                self._report_if_suspect(index, label, follows_summary)
                words_of_data.update(words)

            if follows_summary:
                group_start = len(kept)
            follows_summary = False
            kept.append(row)
        return summary_lines

    def at_the_end(self, summary_lines: set[int]) -> set[int]:
        """Return the lines below the last summary that go on with it under other words, like "s" or "Spread".

        Raise `InputError` for such a line whose values follow from no known statistic, like a quantile.
        """
        if not summary_lines:
            return set()
        last_line = max(summary_lines)
        measured = [row for row in self._rows if row[0] < last_line and row[0] not in summary_lines]
        last_summary = next(row for row in self._rows if row[0] == last_line)
        column = last_summary[1].index(self._label_of(last_summary))
        label_counts = Counter(cells[column] for _, cells in self._rows if column < len(cells))

        further_lines = set()
        for line, cells in self._rows:
            if line <= last_line or self._form.is_data_line(line):
                continue
            label = cells[column] if column < len(cells) else ""
            has_values = any(number_in(cell) is not None for cell in cells[column + 1 :])
            if not has_values or label_counts[label] > 1 or not _is_wordy(label):
                break
            if not _sums_up(cells, ALL_WORDS, measured, must_vary=True):
                raise InputError(self._complaint(line, f"'{label}' stands below a summary row"))
            further_lines.add(line)
        return further_lines

    def at_the_top(self, summary_lines: set[int]) -> set[int]:
        """Return the labelled lines with which the table begins, if they all sum up the rest."""
        top = list(takewhile(self._label_of, self._rows))
        rest = [row for row in self._rows[len(top) :] if row[0] not in summary_lines]
        words = [statistics_in(self._label_of(row)) for row in top]
        has_clear_word = any(not ALSO_LABELS.issuperset(own_words) for own_words in words)
        is_middle_of_three = len(top) + len(rest) <= 3  # As with cases called "average", "low" and "high".
        if not has_clear_word or is_middle_of_three:
            return set()
        if all(_sums_up(row[1], own_words, rest, must_vary=True) for row, own_words in zip(top, words, strict=True)):
            return {line for line, _ in top}
        return set()

    def _label_of(self, row: Row) -> str:
        """Return a row's first cell that names a statistic, unless the row is declared to be data; or else ""."""
        line, cells = row
        if self._labels.isdisjoint(cells) or self._form.is_data_line(line):
            return ""
        column = next(column for column, cell in enumerate(cells) if cell in self._labels)
        is_remark = any(cells[:column]) and all(number_in(cell) is None for cell in cells[column:])
        return "" if is_remark else cells[column]

    def _may_be_summary(self, label: str, cells: list[str], words_of_data: set[str], follows_summary: bool) -> bool:
        """Say whether a label is clear enough for its row to be left out, should the values bear it out."""
        if self._holds_only_statistics(cells.index(label)):
            return False
        words = set(statistics_in(label))
        if _is_plain(label, cells) and not words <= ALSO_LABELS:
            return True
        if words <= words_of_data:
            return False
        doubtful_words = SHORT_WORDS if is_statistic(label) else ALSO_LABELS
        return follows_summary or not words <= doubtful_words

    def _holds_only_statistics(self, column: int) -> bool:
        """Say whether every row has such a label in a column, so that those name the cases that were measured."""
        if column not in self._is_of_statistics:
            cells = (cells[column] if column < len(cells) else "" for _, cells in self._rows)
            self._is_of_statistics[column] = all(map(is_statistic, cells))
        return self._is_of_statistics[column]

    def _report_if_suspect(self, index: int, label: str, follows_summary: bool) -> None:
        """Refuse a row that should be taken for a summary though its values do not show it, or give a notice of it."""
        line, cells = self._rows[index]
        if not is_statistic(label):
            return
        complaint = self._complaint(line, f"'{label}' looks like a summary row")
        if follows_summary:
            raise InputError(complaint)

        neighbours = self._rows[max(index - 1, 0) : index + 2]
        names_a_curve = sum(label in other for _, other in neighbours) > 1
        if index <= 1 or names_a_curve or ALSO_LABELS.issuperset(statistics_in(label)):
            return
        if _is_plain(label, cells):
            raise InputError(complaint)
        self._account.notify(f"{complaint} It is taken as measured.")

    def _complaint(self, line: int, appearance: str) -> str:
        return (
            f"{self._path}, line {line}: {appearance}, but its values do not follow from the rows above. "
            f"Give skip_lines = [{line}] {BESIDE_FILE}, or data_lines = [{line}] if it is measured."
        )


def _is_plain(label: str, cells: list[str]) -> bool:
    """Say whether a label is nothing but a statistic's name, and begins its row."""
    return is_statistic(label) and not any(cells[: cells.index(label)])


def _is_wordy(label: str) -> bool:
    """Say whether a label is like "ESS" or "2.5%", and not numbered like a specimen."""
    return label.endswith("%") or (bool(label) and not any(map(str.isdigit, label)))


def _sums_up(cells: list[str], words: Sequence[str], rows: list[Row], must_vary: bool) -> bool:
    """Say whether each number in a row is such a statistic of its column in some rows, or repeats their one setting.

    With `must_vary`, a column whose cells are all the same is no evidence.
    """
    has_evidence = False
    for column, cell in enumerate(cells):
        if number_in(cell) is None:
            continue
        others = [row[column] for _, row in rows if column < len(row) and not is_missing(row[column])]
        is_setting = set(others) == {cell}
        if follows_from(cell, words, others):
            has_evidence = has_evidence or not (must_vary and is_setting)
        elif not is_setting:
            return False
    return has_evidence
