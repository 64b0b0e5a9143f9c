"""Reading a control's value on each row of the observations.

A file gives a control in a column, or its entry in [[experiments]] gives one value for all its rows.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from calibrant import spelling
from calibrant.config.keys.measurements import ControlKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.measurements.rows import Rows
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.io.tables.cells import folded, is_number
from calibrant.io.tables.units import is_unit
from calibrant.model.data.measurements import Control

_LOOKALIKES = str.maketrans("OoIl", "0011")


def read_control(name: str, keys: CampaignKeys, rows: Rows, source: Source) -> tuple[Control, list[Any]]:
    """Return a control, and its value on each row: all text, or all numbers within its range."""
    if keys.experiments:
        _require_given_for_each_file(name, rows, source)

    control_keys = keys.controls[name]
    is_text = _is_text(name, control_keys, rows)
    control = Control(name, is_text, control_keys.lower, control_keys.upper, control_keys.unit)

    values = _values(control, rows, source)
    if is_text and control_keys.text is None:
        _require_meant_as_text(control, values, rows)
    _require_valid_values(control, values, rows, source)
    if control_keys.integer:
        rows.refuse(np.rint(values) != values, f"'{name}' is no whole number. Correct it, or remove its `integer`.")
    return control, values


def _require_given_for_each_file(name: str, rows: Rows, source: Source) -> None:
    """Raise `InputError` if an entry of [[experiments]] has the control neither among its keys nor in its file."""
    for entry_index, (entry, table) in enumerate(rows.files):
        if name not in entry.controls and not table.has(name):
            setting = spelling.entry("controls", {name: ...})
            mend = f"Add `{setting}` here, or a column to {spelling.file(Path(entry.file))}."
            raise source.error(["experiments", entry_index], f"it gives no value for '{name}'. {mend}")


def _is_text(name: str, control_keys: ControlKeys, rows: Rows) -> bool:
    """Return whether a control is text. Unless its keys decide that, it is if any file gives it as text."""
    if control_keys.text is not None:
        return control_keys.text
    if control_keys.lower is not None or control_keys.upper is not None or control_keys.integer:
        return False

    for entry, table in rows.files:
        is_text_here = isinstance(entry.controls[name], str) if name in entry.controls else table.is_text(name)
        if is_text_here:
            return True
    return False


def _require_meant_as_text(control: Control, labels: list[str], rows: Rows) -> None:
    """Raise `InputError` if a control seems text only through a slip, or has one label in two spellings."""
    distinct = list(dict.fromkeys(labels))
    has_numbers = any(map(is_number, distinct))
    spellings: dict[str, str] = {}
    for label in distinct:
        is_slip = has_numbers and not is_number(label) and (bool(control.unit) or _is_mistyped_number(label))
        earlier = spellings.setdefault(plain_spelling(label), label)
        if is_slip:
            problem = "is not a number, as the other values are"
        elif earlier != label and len(label) > 2:
            problem = f"differs from '{earlier}' only in its spelling"
        else:
            continue
        raise InputError(
            f"{rows.place(labels.index(label))}: '{label}' in column '{control.name}' {problem}. Correct it; or if "
            f"these are labels, give the control `{spelling.entry('text', True)}`."
        )


def plain_spelling(label: str) -> str:
    """Return a label without what differs between its spellings: letter case, stray spaces, and periods after words."""
    return folded(re.sub(r"\.(?!\d)", " ", label))


def _is_mistyped_number(label: str) -> bool:
    """Say whether a label is a number but for a letter that looks like a digit, a stray sign, or a unit after it."""
    mended = re.sub(r"[\s.,;:'`~?*<>]", "", label.translate(_LOOKALIKES))
    if is_number(mended) and any(character.isdigit() for character in label):
        return True
    with_unit = re.fullmatch(r"[+-]?[\d.,]+( [^\d\s]\S*|[^\d\s]{2,})", label)
    return with_unit is not None and is_unit(with_unit[1].strip())


def _values(control: Control, rows: Rows, source: Source) -> list[Any]:
    """Return a control's value on each row. An entry's value goes before a column of the same name in its file."""
    values: list[Any] = []
    for entry_index, (entry, table) in enumerate(rows.files):
        if control.name in entry.controls:
            value = _converted(entry.controls[control.name], control, entry_index, source)
            values += [value] * len(table.rows)
        elif control.is_text:
            values += table.labels(control.name)
        else:
            values += rows.numbers_in(table, control.name).tolist()
    return values


def _converted(written: Any, control: Control, entry_index: int, source: Source) -> str | float:
    """Return the value that an entry of [[experiments]] gives a control, as text or a float to suit the control."""
    # A whole number may be a label too. Types are compared exactly, because `isinstance` takes a bool for an int.
    if control.is_text and type(written) in (str, int):
        return str(written)
    if not control.is_text and type(written) in (int, float):
        return float(written)

    kind = "text" if control.is_text else "a number"
    raise source.error(["experiments", entry_index, "controls", control.name], f"must be {kind}, not {written!r}.")


def _require_valid_values(control: Control, values: list[Any], rows: Rows, source: Source) -> None:
    """Raise `InputError` for the first row on which a control is missing, or lies outside its range."""
    lower = -np.inf if control.lower is None else control.lower
    upper = np.inf if control.upper is None else control.upper

    for row, value in enumerate(values):
        is_missing = value == "" if control.is_text else not np.isfinite(value)
        if is_missing:
            raise InputError(f"{rows.place(row)}: the control '{control.name}' has no value. Give it on every row.")
        if not control.is_text and not lower <= value <= upper:
            message = f"{rows.place(row)} has {control.name} = {value:g}, outside this range. Widen it."
            raise source.error(["controls", control.name], message)
