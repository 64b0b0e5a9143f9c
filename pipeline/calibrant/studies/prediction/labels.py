"""Which specimens the rows of a table of points ask about. An empty cell, or no such column, asks for a new one."""

import logging
import re
from collections.abc import Collection, Mapping

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.measurements.experiments import label_of_control
from calibrant.errors import InputError, suggest
from calibrant.io.tables.cells import matching_columns
from calibrant.io.tables.table import Table

log = logging.getLogger(__name__)

_NEW = ("", "new")
_ZERO_DECIMALS = re.compile(r"(?<=\d)\.0+$")


def label_columns(campaign: Campaign) -> list[str]:
    """Return the columns that may name specimens. Those that name a whole experiment come first."""
    if not campaign.prior.populations:
        return []
    names = ["experiment", campaign.experiment_column, *campaign.specimen_columns]
    return [name for name in dict.fromkeys(names) if name]


def read_labels(
    campaign: Campaign, table: Table, controls: Mapping[str, Array]
) -> tuple[list[dict[str, str]], dict[str, Array]]:
    """Return each row's labels by `per`, and the table's columns of them as the answer repeats them.

    `controls` holds the columns that were read already. A value of a control that no specimen has asks for a new one.
    """
    labels: list[dict[str, str]] = [{} for _ in table.rows]
    shown = {}
    for column in label_columns(campaign):
        meanings = _meanings(campaign, column)
        if column in controls:
            cells = [label_of_control(value) for value in controls[column].tolist()]
        elif table.has(column):
            cells = _as_labelled(table.labels(column), meanings)
            shown[column] = np.array(cells)
        else:
            continue

        for row, cell in enumerate(cells):
            if cell in meanings:
                labels[row] |= meanings[cell]
            elif cell not in _NEW and column not in controls:
                mend = f"{suggest(cell, meanings)} For a new one, leave the cell empty."
                raise InputError(f"{table.place(row)}: no {column} is called '{cell}'. {mend}")

    used = {index for name in controls for index in matching_columns(name, table.header)}
    unused = [heading for index, heading in enumerate(table.header) if heading and index not in used]
    if label_columns(campaign) and unused and not shown and not any(labels):
        message = "%s: '%s' is not used, so this predicts a new specimen. To name one, call the column '%s'."
        log.warning(message, table.path, unused[0], label_columns(campaign)[-1])
    return labels, shown


def _as_labelled(cells: list[str], known: Collection[str]) -> list[str]:
    """Return the cells, with whole numbers spelt as they are among the `known` labels.

    One empty cell makes pandas turn 1 into 1.0, in a frame and in a file that it writes.
    """
    by_short_form = {_ZERO_DECIMALS.sub("", label): label for label in known}
    return [cell if cell in known else by_short_form.get(_ZERO_DECIMALS.sub("", cell), cell) for cell in cells]


def _meanings(campaign: Campaign, column: str) -> dict[str, dict[str, str]]:
    """Return the labels by `per` that each cell of a column stands for."""
    if column in ("experiment", campaign.experiment_column):
        return {
            entry.name: campaign.prior.specimens.labels_of(index)
            for index, entry in enumerate(campaign.data.experiments)
        }
    return {entry.labels[column]: {column: entry.labels[column]} for entry in campaign.data.experiments}
