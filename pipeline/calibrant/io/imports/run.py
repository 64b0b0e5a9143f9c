"""A run that was made elsewhere, and what the readers of all formats share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError, suggest
from calibrant.io.tables.table import Table
from calibrant.model.data.measurements import Output
from calibrant.simulators.outputs import RunFailure, on_one_coordinate, require_no_code

Inputs = dict[str, float | str]


class RawOutput(NamedTuple):
    """One output of one run, as a file gives it."""

    coordinates: Array | None
    """Ascending for a curve, and None for a scalar."""
    values: Array
    """With NaN for those that are missing. A scalar may be repeated."""


@dataclass(frozen=True)
class Run:
    """A run that was made elsewhere: its inputs, and either its outputs or the reason why it failed."""

    inputs: Inputs
    """Its parameters and controls."""
    values: Mapping[str, Array] = field(default_factory=dict)
    """Its outputs by name, with the coordinate of its curves among them."""
    reason: str = ""
    """Empty unless it failed. The first line says why, and a second may say where the run stands in its file."""
    checksum: int | None = None
    """The checksum of its values, where that is known without reading them."""

    @classmethod
    def of(cls, campaign: Campaign, inputs: Inputs, outputs: Mapping[str, RawOutput], place: str) -> "Run":
        """Return the run with these inputs and outputs, its curves brought onto one coordinate.

        A run that lacks an output, or has a hole in a curve, has failed. `place` says where it stands in its file.
        """
        try:
            parts = [_cleaned(name, raw, str(campaign.data.coordinate), place) for name, raw in outputs.items()]
            for name, part in zip(outputs, parts, strict=True):
                require_no_code(part[name], name, campaign.table.form.missing if campaign.table else None)
            return cls(inputs, on_one_coordinate(parts, outputs, campaign.data.coordinate))
        except RunFailure as failure:
            return cls(inputs, reason=f"{failure}\n{place}")

    @classmethod
    def of_points(
        cls,
        campaign: Campaign,
        inputs: Inputs,
        coordinates: Mapping[str, Array],
        outputs: Mapping[str, Array],
        place: str,
    ) -> "Run":
        """Return the run whose outputs are given point by point. A field or a path is read at the measured places.

        A scalar has one value, is repeated, or stands where the coordinates are NaN.
        """
        points = np.column_stack(list(coordinates.values()) or [np.array([np.nan])])
        placed = np.flatnonzero(~np.isnan(points).any(axis=1))
        if campaign.frame.places is None:
            placed = placed[np.argsort(points[placed, 0], kind="stable")]

        shapes = {output.name: output.shape for output in campaign.data.outputs}
        raw_outputs = {}
        for name, values in outputs.items():
            is_curve = shapes[name] != "scalar" and len(values) == len(points) and np.isfinite(values[placed]).any()
            raw_outputs[name] = RawOutput(points[placed, 0], values[placed]) if is_curve else RawOutput(None, values)
        if campaign.frame.places is None or not coordinates:
            return cls.of(campaign, inputs, raw_outputs, place)

        wanted = campaign.data.grids.get(campaign.case_of_run({**constant_inputs(campaign), **inputs}))
        returned = {name: values[placed] for name, values in coordinates.items()}
        try:
            for name, raw in raw_outputs.items():
                returned |= _cleaned(name, raw, "", place) if raw.coordinates is None else {name: raw.values}
            curves = campaign.frame.at_places(returned, shapes, wanted, was_given=False)
        except RunFailure as failure:
            return cls(inputs, reason=f"{failure}\n{place}")
        return cls(inputs, {name: values for name, values in curves.items() if name not in coordinates})


def _cleaned(name: str, raw: RawOutput, coordinate: str, place: str) -> dict[str, Array]:
    """Return an output as a simulator would: a number under its name, or a curve with its `coordinate`.

    A curve that is padded with NaN at its ends is merely shorter. Raises `RunFailure` for a hole, or for no value.
    """
    present = np.flatnonzero(np.isfinite(raw.values))
    if not present.size:
        raise RunFailure(f"it has no value of '{name}'")

    if raw.coordinates is None:
        if np.ptp(raw.values[present]) > 0:
            raise InputError(f"{place}: '{name}' has several values in one run, but is measured as a scalar.")
        return {name: np.array(raw.values[present[0]])}

    start = present[0]
    stop = present[-1] + 1
    if len(present) < stop - start:
        raise RunFailure(f"its curve of '{name}' has a hole")
    return {name: raw.values[start:stop], coordinate: raw.coordinates[start:stop]}


def inputs_in_file(
    campaign: Campaign, file_has: Callable[[str], bool], error_for_missing: Callable[[str], Exception]
) -> dict[str, bool]:
    """Return the simulator's inputs that a file of runs has, each with whether it is text.

    The file may lack those that `constant_inputs` gives. For any other, `error_for_missing` is raised.
    """
    is_text = dict.fromkeys(campaign.parameter_units, False)
    is_text |= {control.name: control.is_text for control in campaign.data.controls}
    is_text |= {name: isinstance(value, str) for name, value in campaign.level.inputs.items()}

    constant = constant_inputs(campaign)
    for name in is_text:
        if not file_has(name) and name not in constant:
            assume = spelling.keyword("assume", {name: ...})
            raise InputError(f"{error_for_missing(name)} If all its runs had one value, give the table `{assume}`.")
    return {name: is_text[name] for name in is_text if file_has(name)}


def require_origin(campaign: Campaign, path: Path) -> None:
    """Raise `InputError` if a file's plain days might count from any date, since no simulator was given them."""
    frame = campaign.frame
    if frame.has_default_origin and not campaign.simulator.exists:
        raise InputError(
            f"{path}: it gives '{frame.dated}' as plain numbers, but the measurements have dates. Say which date its 0 "
            f"is, like {spelling.keyword('origin', frame.origin)} {spelling.under('observations')}."
        )


def constant_inputs(campaign: Campaign) -> Inputs:
    """Return the values for inputs that a table lacks: those assumed, or else the one that the whole campaign has."""
    constant: Inputs = dict(campaign.prior.fixed)
    for control in campaign.data.controls:
        values = {experiment.controls[control.name] for experiment in campaign.data.experiments}
        if len(values) == 1:
            constant[control.name] = values.pop()
    return constant | dict(campaign.table.assumed if campaign.table else {})


def names_in_file(campaign: Campaign, output: Output) -> list[str]:
    """Return what an output may be called in a file of runs: by its own name, or else as in the observations."""
    column = campaign.output_columns[output.name]
    if column != output.name:
        return [output.name, column]
    return [output.name]


def output_columns(campaign: Campaign) -> list[str]:
    """Return all that the outputs may be called in a file of runs."""
    return [name for output in campaign.data.outputs for name in names_in_file(campaign, output)]


def column_of(campaign: Campaign, table: Table, output: Output) -> str:
    """Return the first of an output's names that the table has; or its own name, for an error to mention."""
    return next(filter(table.has, names_in_file(campaign, output)), output.name)


def missing_variable(path: Path, name: str, known: list[str]) -> InputError:
    """Return the error for a NetCDF file or a store that lacks `name`, and has the `known` names."""
    return InputError(f"{path}: it has no '{name}'. {suggest(name, known)}".strip())
