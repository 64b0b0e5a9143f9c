"""Reading the observations' files into controls, experiments and outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.keys.measurements import ExperimentKeys, NoiseKeys, OutputKeys
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.measurements.noise import noise_from_covariance, noise_from_sd
from calibrant.campaign.measurements.observations import Control, Experiment, Measured, Noise, Output, describe
from calibrant.campaign.measurements.spectrum import Spectrum
from calibrant.errors import InputError, suggest
from calibrant.tables.reading import read_table
from calibrant.tables.table import Table


@dataclass(frozen=True)
class _Rows:
    """The rows of all the observations' files, as one long table."""

    tables: list[Table]
    entries: list[ExperimentKeys]

    def place(self, row: int) -> str:
        for table in self.tables[:-1]:
            if row < len(table.rows):
                return table.place(row)
            row -= len(table.rows)
        return self.tables[-1].place(row)

    def numbers(self, column: str) -> Array:
        """One experiment's file may lack a column that another's has."""
        anywhere = any(table.has(column) for table in self.tables)
        return np.concatenate(
            [
                np.full(len(table.rows), np.nan) if anywhere and not table.has(column) else table.numbers(column)
                for table in self.tables
            ]
        )


def read_observations(
    keys: CampaignKeys, source: Source, like: Mapping[str, Spectrum | None] | None = None
) -> tuple[tuple[Control, ...], tuple[Experiment, ...], tuple[Output, ...], frozenset[str]]:
    """Last come the names of all the tables' columns. Spectra get the frequencies of those that they are `like`."""
    rows = _read_rows(keys, source)
    controls, columns = [], {}
    for name in keys.controls:
        control, columns[name] = _read_control(name, keys, rows, source)
        controls.append(control)
    name_of_coordinate = keys.observations.coordinate
    coordinate = None
    if name_of_coordinate is not None:
        coordinate = rows.numbers(name_of_coordinate)
    index, experiments = _group(keys, rows, columns, coordinate)
    outputs = [_read_output(name, keys, rows, index, coordinate, source) for name in keys.outputs]
    outputs = [
        _as_spectrum(one, keys, len(experiments), source, (like or {}).get(one.name))
        if keys.outputs[one.name].band
        else one
        for one in outputs
    ]
    return (
        tuple(controls),
        tuple(experiments),
        tuple(outputs),
        frozenset(name for table in rows.tables for name in table.header),
    )


def _read_rows(keys: CampaignKeys, source: Source) -> _Rows:
    if (keys.observations.file is None) == (not keys.experiments):
        raise source.error(["observations"], "give either `file` here, or a list of [[experiments]].")
    entries = keys.experiments or [ExperimentKeys(file=keys.observations.file or "")]
    wanted = [output.column or name for name, output in keys.outputs.items() if output.noise]
    wanted += [name for name in (keys.observations.coordinate, keys.observations.experiment) if name]
    tables = []
    for number, entry in enumerate(entries):
        for name in entry.controls.keys() - keys.controls.keys():
            raise source.error(
                ["experiments", number, "controls", name],
                f"this is not listed under [controls]. {suggest(name, keys.controls) or 'Add it there.'}",
            )
        columns = wanted + [name for name in keys.controls if name not in entry.controls]
        tables.append(read_table(source.path.parent / entry.file, columns))
    return _Rows(tables, entries)


def _read_control(name: str, keys: CampaignKeys, rows: _Rows, source: Source) -> tuple[Control, list[Any]]:
    spec = keys.controls[name]
    pairs = list(zip(rows.entries, rows.tables, strict=True))
    for number, (entry, table) in enumerate(pairs):
        if keys.experiments and name not in entry.controls and not table.has(name):
            mend = f"Add `controls = {{ {name} = ... }}` here, or a column to {entry.file}."
            raise source.error(["experiments", number], f"it gives no value for '{name}'. {mend}")
    is_text = spec.text
    if is_text is None:
        is_text = (spec.lower, spec.upper) == (None, None) and any(
            isinstance(entry.controls[name], str) if name in entry.controls else table.is_text(name)
            for entry, table in pairs
        )
    column: list[Any] = []
    for number, (entry, table) in enumerate(pairs):
        if name not in entry.controls:
            column += table.text(name) if is_text else table.numbers(name).tolist()
        elif type(value := entry.controls[name]) in ((str, int) if is_text else (int, float)):
            column += [str(value) if is_text else float(value)] * len(table.rows)
        else:
            kind = "text" if is_text else "a number"
            raise source.error(["experiments", number, "controls", name], f"must be {kind}, not {value!r}.")
    lower = -np.inf if spec.lower is None else spec.lower
    upper = np.inf if spec.upper is None else spec.upper
    for row, value in enumerate(column):
        if not value if is_text else not np.isfinite(value):
            raise InputError(f"{rows.place(row)}: the control '{name}' has no value. Give it on every row.")
        if not is_text and not lower <= value <= upper:
            raise source.error(
                ["controls", name], f"{rows.place(row)} has {name} = {value:g}, outside this range. Widen it."
            )
    return Control(name, is_text, spec.lower, spec.upper, spec.unit), column


def _group(
    keys: CampaignKeys, rows: _Rows, columns: dict[str, list[Any]], coordinate: Array | None
) -> tuple[Array, list[Experiment]]:
    """Each row's experiment, and the experiments in the order of their first rows."""
    labelled_by = keys.observations.experiment
    first_rows: dict[tuple[Any, ...], int] = {}
    found: list[tuple[str, dict[str, Any]]] = []
    index: list[int] = []
    for number, (entry, table) in enumerate(zip(rows.entries, rows.tables, strict=True)):
        for label in table.text(labelled_by) if labelled_by else [None] * len(table.rows):
            row = len(index)
            controls = {name: column[row] for name, column in columns.items()}
            if label == "":
                raise InputError(f"{rows.place(row)}: '{labelled_by}' is empty. Fill it in on every row.")
            key = (number, label) if label else (number, *controls.values())
            if key not in first_rows:
                first_rows[key] = len(found)
                own = entry.name or (entry.file if keys.experiments else describe(controls))
                found.append((label or own or entry.file, controls))
            if controls != (earlier := found[first_rows[key]][1]):
                raise InputError(
                    f"{rows.place(row)}: experiment '{label}' has {describe(controls)} here, but "
                    f"{describe(earlier)} above. Give each setting of the controls its own label."
                )
            index.append(first_rows[key])
    experiment = np.array(index)

    def coordinates(number: int) -> Array | None:
        if coordinate is None:
            return None
        own = np.unique(coordinate[(experiment == number) & ~np.isnan(coordinate)])
        return own if own.size else None

    return experiment, [Experiment(name, controls, coordinates(i)) for i, (name, controls) in enumerate(found)]


def _read_output(
    name: str, keys: CampaignKeys, rows: _Rows, experiment: Array, coordinate: Array | None, source: Source
) -> Output:
    spec = keys.outputs[name]
    if coordinate is None and spec.scalar is False:
        raise source.error(["outputs", name, "scalar"], "a curve needs `coordinate` under [observations].")
    if spec.noise is None:
        shape = _shape(spec, coordinate is None, sparse=True)
        return Output(name, shape, "log" if spec.transform == "log" else None, None, spec.unit)
    column = spec.column or name
    values = rows.numbers(column)
    present = ~np.isnan(values)
    if not present.any():
        raise source.error(["outputs", name], f"column '{column}' is empty. Remove `noise` to only predict it.")
    is_scalar = coordinate is None or bool(np.isnan(coordinate[present]).all())
    if coordinate is not None and not is_scalar and _is_filled_down(values, experiment, coordinate):
        others = (rows.numbers(one.column or key) for key, one in keys.outputs.items() if one.noise and key != name)
        is_scalar = any(not _is_filled_down(other, experiment, coordinate) for other in others)
    shape = _shape(spec, is_scalar, sparse=np.bincount(experiment[present]).max() == 1)
    if coordinate is not None and shape == "scalar":
        present = _without_repeats(values, experiment, coordinate)
    elif coordinate is not None and (loose := np.flatnonzero(present & np.isnan(coordinate))).size:
        raise InputError(
            f"{rows.place(int(loose[0]))}: '{column}' has a value but '{keys.observations.coordinate}' has "
            "none. Fill it in, or delete the row."
        )
    if spec.transform == "log" and (bad := np.flatnonzero(present & (values <= 0))).size:
        raise InputError(
            f"{rows.place(int(bad[0]))}: '{column}' is {values[bad[0]]:g}, which has no logarithm. "
            'Leave the cell empty, or remove transform = "log".'
        )
    measured = Measured(
        experiment[present],
        None if coordinate is None or shape == "scalar" else coordinate[present],
        np.log(values[present]) if spec.transform == "log" else values[present],
        _read_noise(name, spec, spec.noise, rows, experiment, values, present, source),
    )
    return Output(name, shape, "log" if spec.transform == "log" else None, measured, spec.unit)


def _as_spectrum(output: Output, keys: CampaignKeys, count: int, source: Source, like: Spectrum | None) -> Output:
    spec, signals, place = keys.outputs[output.name], output.measured, ["outputs", output.name, "band"]
    if signals is None or signals.coordinate is None or not spec.band:
        raise source.error(place, "only a measured curve has a spectrum to compare. Remove `transform` and `band`.")
    rows = [np.flatnonzero(signals.experiment == index) for index in range(count)]
    rows = [own[np.argsort(signals.coordinate[own])] for own in rows]
    times = [signals.coordinate[own] for own in rows]
    try:
        if any((np.diff(own) == 0).any() for own in times):
            raise ValueError("a signal has two values at one time. Tell its repeats apart with `experiment`")
        spectrum = Spectrum.create(times, spec.band, spec.bins)
    except ValueError as error:
        raise source.error(place, f"{error}.") from None
    spectrum = Spectrum(like.frequencies, like.starts, spectrum.times) if like else spectrum
    present = [index for index, own in enumerate(rows) if len(own)]
    values = np.concatenate([spectrum(signals.values[rows[index]], index) for index in present])
    noise = Noise(np.full(len(values), signals.noise.sd[0]), estimated=signals.noise.estimated)
    measured = Measured(
        np.repeat(present, len(spectrum.starts)), np.tile(spectrum.centres, len(present)), values, noise
    )
    return replace(output, shape="curve", measured=measured, spectrum=spectrum)


def _shape(spec: OutputKeys, is_scalar: bool, sparse: bool) -> Literal["scalar", "curve", "either"]:
    if spec.scalar is not None:
        return "scalar" if spec.scalar else "curve"
    return "scalar" if is_scalar else "either" if sparse else "curve"


def _is_filled_down(values: Array, experiment: Array, coordinate: Array) -> bool:
    """One value all along each experiment's rows. Beside a real curve, that is how people write a scalar."""
    present = ~np.isnan(values) & ~np.isnan(coordinate)
    groups = [present & (experiment == index) for index in np.unique(experiment[present])]
    return all(np.ptp(values[rows]) == 0 and np.ptp(coordinate[rows]) > 0 for rows in groups)


def _without_repeats(values: Array, experiment: Array, coordinate: Array) -> Array:
    """The rows that hold a scalar's measurements: one filled down a curve's rows counts once."""
    present = ~np.isnan(values)
    beside = np.flatnonzero(present & ~np.isnan(coordinate))
    _, first = np.unique(np.column_stack([experiment[beside], values[beside]]), axis=0, return_index=True)
    present[np.delete(beside, first)] = False
    return np.asarray(present)


def _read_noise(
    name: str,
    spec: OutputKeys,
    noise: NoiseKeys,
    rows: _Rows,
    experiment: Array,
    values: Array,
    present: Array,
    source: Source,
) -> Noise:
    ones = np.ones(int(present.sum()))

    def place(position: int) -> str:
        return rows.place(int(np.flatnonzero(present)[position]))

    if noise.identified:  # Until the reference has been run.
        return Noise(ones)
    if noise.sd is not None:
        return Noise(noise.sd * ones)
    if noise.column is not None:
        complaint = f"'{noise.column}' must be above 0 wherever '{name}' is measured. Give its sd."
        return noise_from_sd(rows.numbers(noise.column)[present], place, complaint)
    if noise.relative is not None and spec.transform == "log":
        return Noise(noise.relative * ones)
    if noise.relative is not None:
        complaint = f"'{name}' is 0, so its relative noise is 0. Empty the cell, or use a column of sds."
        return noise_from_sd(noise.relative * np.abs(values[present]), place, complaint)
    if noise.covariance is not None:
        return noise_from_covariance(source.path.parent / noise.covariance, experiment, present)
    return Noise(ones, estimated=f"noise_{name}")
