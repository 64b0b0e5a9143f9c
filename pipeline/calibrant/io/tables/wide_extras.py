"""Telling a wide table's experiments from its other columns: their errors, their statistics and further coordinates."""

import re
from itertools import pairwise

from calibrant.errors import InputError
from calibrant.io.tables.account import shortened_list
from calibrant.io.tables.cells import folded, is_missing, number_in, without_unit
from calibrant.io.tables.dates import is_date
from calibrant.io.tables.statistics import ALSO_LABELS, follows_from, is_statistic, statistics_in
from calibrant.io.tables.table import Table

# A label with one of these words, like "A_sd", is that of an error.
_ERROR_WORDS = {"err", "error", "sigma", "unc", "uncertainty", "sd", "std", "stdev", "stddev", "stderr", "sem"}
# A label that is one of these is that of something computed.
_COMPUTED_WORDS = {"fit", "model"}
# This many rows show whether a column is a statistic of the others, or a coordinate.
_ROWS_EXAMINED = 50


def experiments_among(table: Table, labels: dict[int, str], kept: list[int]) -> dict[int, str]:
    """Return those of an output's columns that are experiments, and give a notice of the others.

    `labels` holds what each column's heading says besides the output's name, by its index. `kept` are the indices of
    the columns that all experiments share. Raises `InputError` if some experiment has a coordinate of its own.
    """
    copies = _copies_of_coordinates(table, labels, kept)
    labels = {index: label for index, label in labels.items() if index not in copies}
    all_labels = set(map(folded, labels.values()))
    candidates = {index: label for index, label in labels.items() if not _is_named_as_extra(label, all_labels)}

    plain = [index for index, label in candidates.items() if not is_statistic(label)]
    experiments = {}
    for index, label in candidates.items():
        if index in plain or not _is_statistic_of(table, index, label, plain):
            experiments[index] = label

    left_out = [f"'{table.header[index]}'" for index in labels if index not in experiments]
    if left_out and experiments:
        table.account.notify(
            f"{table.path}: left out {shortened_list(left_out)}, as errors or statistics of the other columns. "
            "Rename any that is an experiment."
        )
    return experiments


def _is_named_as_extra(label: str, all_labels: set[str]) -> bool:
    """Say whether a label is like "Mean" or "A_sd", or like "A max" where another is "A"."""
    words = re.findall(r"[^\W_]+", folded(label))
    statistics = statistics_in(label)
    if folded(label) in _COMPUTED_WORDS or (is_statistic(label) and not ALSO_LABELS.issuperset(statistics)):
        return True
    is_numbered = len(words) == 2 and words[1].isdigit()  # "Std 1" is a standard, unless there is a column "1".
    if not _ERROR_WORDS.isdisjoint(words) and not is_numbered:
        return True

    qualifiers = {*statistics, *_ERROR_WORDS, *_COMPUTED_WORDS, "raw"}
    first, _, after_first = folded(label).partition(" ")
    before_last, _, last = folded(label).rpartition(" ")
    return (first in qualifiers and after_first in all_labels) or (last in qualifiers and before_last in all_labels)


def _is_statistic_of(table: Table, index: int, label: str, others: list[int]) -> bool:
    """Say whether a column's values are, row by row, the statistic of the `others` that its label names."""
    answers = []
    for cells in table.rows[:_ROWS_EXAMINED]:
        values = [cells[other] for other in others if not is_missing(cells[other])]
        if len(values) > 1 and not is_missing(cells[index]):
            answers.append(follows_from(cells[index], statistics_in(label), values))
    return bool(answers) and all(answers)


def _copies_of_coordinates(table: Table, labels: dict[int, str], kept: list[int]) -> set[int]:
    """Return the columns like "t2" or "t_B" that repeat a shared one. Raise `InputError` if one has other values."""
    copies = set()
    for shared in kept:
        name = re.escape(without_unit(table.header[shared]))
        endings = "|".join([r"\d+", *map(re.escape, labels.values())])
        pattern = re.compile(rf"{name}[ _.-]?(?:{endings})")
        alike = [
            index
            for index, heading in enumerate(table.header)
            if index not in kept and pattern.fullmatch(without_unit(heading))
        ]
        if set(labels) <= set(alike):  # That is how the experiments are named.
            continue
        for index in alike:
            if all(cells[index] == cells[shared] or is_missing(cells[index]) for cells in table.rows):
                copies.add(index)
            elif _rises(table, index):
                raise InputError(
                    f"{table.path}: '{table.header[index]}' seems to be a second '{table.header[shared]}', with other "
                    "values, but a wide table has one for all. Rename it if it is not; or give each experiment an "
                    f"[[experiments]] entry, with keys like columns = {{ {without_unit(table.header[shared])} = "
                    f'"{table.header[index]}" }} for its own columns.'
                )
    return copies


def _rises(table: Table, index: int) -> bool:
    """Say whether a column holds dates, or numbers that rise from row to row."""
    cells = [row[index] for row in table.rows[:_ROWS_EXAMINED] if not is_missing(row[index])]
    numbers = [number for number in map(number_in, cells) if number is not None]
    if not numbers:
        return any(map(is_date, cells))
    return all(earlier < later for earlier, later in pairwise(numbers))
