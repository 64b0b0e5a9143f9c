"""Grouping the rows of the observations into experiments.

An experiment is the measurements made at one value of every control, so that one run of the simulator serves them all.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.config.keys.measurements import ExperimentKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.controls import plain_spelling
from calibrant.config.measurements.rows import Rows
from calibrant.errors import InputError
from calibrant.model.data.measurements import Experiment, describe_inputs
from calibrant.simulators.simulator import Inputs
from calibrant.store.layout import INPUTS_SUFFIX


def group_into_experiments(
    keys: CampaignKeys, rows: Rows, control_columns: Mapping[str, list[Any]]
) -> tuple[list[Experiment], Array]:
    """Return the experiments in the order of their first rows, and the index of each row's experiment.

    Rows of one file are one experiment if they have the same label; or, where no column holds labels, the same
    controls and specimens. `control_columns` holds the controls' values on each row. They have no coordinates yet.
    """
    label_column = keys.observations.experiment
    if label_column is None and keys.observations.wide not in keys.controls:
        label_column = keys.observations.wide
    is_per_experiment = any(parameter.per == "experiment" for parameter in keys.parameters.values())
    if label_column is None and is_per_experiment and all(table.has("experiment") for table in rows.tables):
        label_column = "experiment"
    specimen_columns = {column: _specimen_labels(rows, column, control_columns) for column in keys.per_columns}

    experiments: list[Experiment] = []
    index_by_identity: dict[tuple[Any, ...], int] = {}

    # Most rows are of the same kind as an earlier one, and only the first of each kind is looked at.
    columns = [*control_columns.values(), *specimen_columns.values()]
    kinds = zip(_files_and_labels(rows, label_column), *columns, strict=True)
    first_rows: dict[tuple[Any, ...], int] = {}
    first_of_row = np.array([first_rows.setdefault(kind, row) for row, kind in enumerate(kinds)])
    indices = np.zeros(len(first_of_row), dtype=int)

    for ((entry_index, label), *_), row in first_rows.items():
        if label == "":
            raise InputError(f"{rows.place(row)}: '{label_column}' is empty. Fill it in on every row.")
        controls = {name: column[row] for name, column in control_columns.items()}
        specimens = {name: column[row] for name, column in specimen_columns.items()}

        identity = (entry_index, label) if label else (entry_index, *controls.values(), *specimens.values())
        if identity not in index_by_identity:
            index_by_identity[identity] = len(experiments)
            name = label or _name_without_label(keys, rows.entries[entry_index], specimens | controls)
            experiments.append(Experiment(name, controls, coordinates=None, labels=specimens))

        index = index_by_identity[identity]
        if controls != experiments[index].controls:
            raise InputError(
                f"{rows.place(row)}: experiment '{label}' has {describe_inputs(controls)} here, but "
                f"{describe_inputs(experiments[index].controls)} above. "
                "Give each setting of the controls its own label."
            )
        if specimens != experiments[index].labels:
            raise InputError(
                f"{rows.place(row)}: experiment '{label}' has {describe_inputs(specimens)} here, but "
                f"{describe_inputs(experiments[index].labels)} above. One run serves an experiment, so split it."
            )
        indices[row] = index

    return experiments, indices[first_of_row]


def with_coordinates(experiments: list[Experiment], experiment_of_row: Array, coordinate: Array) -> list[Experiment]:
    """Return the experiments with their `coordinates`, from the coordinate's value or NaN on each row."""
    placed = []
    for index, experiment in enumerate(experiments):
        values = coordinate[experiment_of_row == index]
        distinct = np.unique(values[~np.isnan(values)])
        placed.append(replace(experiment, coordinates=distinct if distinct.size else None))
    return placed


def _specimen_labels(rows: Rows, column: str, control_columns: Mapping[str, list[Any]]) -> list[str]:
    """Return each row's label in a column that a parameter names as `per`, which may be a control."""
    if column in control_columns:
        return [label_of_control(value) for value in control_columns[column]]
    labels = [label for table in rows.tables for label in table.labels(column)]
    rows.refuse(np.array(labels) == "", f"'{column}' is empty. Fill it in on every row.")
    _question_spellings(rows, column, labels, rows.place)
    return labels


def _question_spellings(rows: Rows, column: str, labels: list[str], place: Callable[[int], str]) -> None:
    """Give a notice of the first label that differs from another only in its spelling.

    It is not refused, since some labels do differ so, like the genotypes "AaBb" and "AABB".
    """
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        earlier = spellings.setdefault(plain_spelling(label), label)
        if earlier != label:
            rows.notify(
                f"{place(labels.index(label))}: '{label}' in column '{column}' differs from '{earlier}' only in its "
                "spelling, but counts as another. If they are the same, spell them alike."
            )
            return


def label_of_control(value: float | str) -> str:
    """Return a control's value as the label of a specimen."""
    return value if isinstance(value, str) else f"{value:.12g}"


def _files_and_labels(rows: Rows, label_column: str | None) -> Iterator[tuple[int, str | None]]:
    """Yield, for each row, the index of its file and its label. Without a `label_column`, the label is None."""
    for entry_index, table in enumerate(rows.tables):
        if not label_column:
            yield from [(entry_index, None)] * len(table.rows)
            continue
        labels = table.labels(label_column)
        _question_spellings(rows, label_column, labels, table.place)
        for label in labels:
            yield entry_index, label


def _name_without_label(keys: CampaignKeys, entry: ExperimentKeys, controls: Inputs) -> str:
    """Return an experiment's name: its entry's, or its file's. In the one table of all, its controls name it."""
    if keys.experiments:
        return entry.name or entry.file
    is_argument = Path(entry.file).parent.suffix == INPUTS_SUFFIX  # Such a file's name is a hash.
    return describe_inputs(controls) or ("observations" if is_argument else entry.file)
