"""Building a simulator from an FMU, after holding the campaign's names, kinds and units against its description."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.config.simulator.context import Context
from calibrant.errors import InputError, suggest
from calibrant.io.tables.units import converted, disagree
from calibrant.model.data.measurements import Output, cases_of
from calibrant.simulators.external.program import case_name
from calibrant.simulators.fmu import Fmu, variables_of
from calibrant.simulators.simulator import file_digests

_REAL_TYPES = ("Real", "Float32", "Float64")


def build_fmu(context: Context, file: str, outputs: Sequence[Output]) -> Fmu:
    """Return the simulator for `fmu` under [simulator], or raise `InputError`."""
    description = _description(context, file)
    variables = variables_of(description)
    frame = context.observations.frame
    if frame.places is not None:
        raise context.error("fmu", "its curves run along time alone. Give that as the only `coordinate`.")

    fmu_inputs = [name for name, variable in variables.items() if variable.causality == "input"]
    free_inputs = [name for name in fmu_inputs if name not in context.input_names]
    labels = [control.name for control in context.observations.controls if control.is_text and free_inputs]
    for name in context.input_names:
        if name in variables or name not in labels:
            _require_settable(context, name, variables)
    for output in outputs:
        _variable(context, ["outputs", output.name], variables)

    experiment = description.defaultExperiment
    start, stop, step = (getattr(experiment, key, None) for key in ("startTime", "stopTime", "stepSize"))
    if stop is None and (not frame.names or any(output.shape == "scalar" for output in outputs)):
        raise context.error(
            "fmu", "it has no stop time at which to take a scalar. Measure along a `coordinate` of time."
        )
    step = description.coSimulation and (description.coSimulation.fixedInternalStepSize or step)
    time_scale = _time_scale(context, variables)
    return Fmu(
        file=file,
        function="fmu",
        code=file_digests(context.folder, [context.folder / name for name in (file, *context.keys.simulator.files)]),
        series=_series(context, [variables[name] for name in free_inputs], time_scale),
        start=float(start or 0),
        stop=None if stop is None else float(stop),
        step=float(step) if step else None,
        time_scale=time_scale,
        **context.common_fields(outputs),
    )


def _description(context: Context, file: str) -> Any:
    try:
        import fmpy
    except ImportError:
        raise context.error("fmu", "this needs the extra `fmu`. Install it with `pip install fmpy`.") from None

    path = context.folder / file
    try:
        description = fmpy.read_model_description(str(path), validate=False)
        platforms = fmpy.supported_platforms(str(path))
    except Exception as error:  # A missing file, a broken archive and wrong XML each have their own.
        raise context.error(
            "fmu", f"{path} cannot be read as an FMU ({error}). Check its name, or export it again."
        ) from None
    if fmpy.platform not in platforms:
        mend = f"Run `fmpy compile {file}`." if "c-code" in platforms else "Export it for Linux."
        raise context.error(
            "fmu", f"it has no binary for {fmpy.platform}, only {', '.join(platforms) or 'none'}. {mend}"
        )
    if not description.coSimulation and not description.modelExchange:
        raise context.error("fmu", "it serves neither co-simulation nor model exchange. Export it for one of those.")
    return description


def _variable(context: Context, key: list[str], variables: Mapping[str, Any]) -> Any:
    """Return the variable that an entry of the campaign names. Raises `InputError` if none does, or in another unit."""
    name = key[-1]
    if name not in variables:
        raise context.source.error(key, f"the FMU has no such scalar variable. {suggest(name, variables)}")
    _require_same_unit(context, key, variables[name])
    return variables[name]


def _unit_of(variable: Any) -> str:
    """Return its unit, in which Modelica writes a product with a point, as in "N.m"."""
    unit: str = variable.unit or getattr(variable.declaredType, "unit", None) or ""
    return unit.replace(".", "*")


def _require_same_unit(context: Context, key: list[str], variable: Any) -> None:
    stated = context.observations.units.get(key[-1])
    if stated and disagree(stated.unit, _unit_of(variable)):
        raise context.source.error(
            key,
            f"'{variable.name}' is in '{_unit_of(variable)}' in the FMU, but in '{stated.unit}' in {stated.source}. "
            "Give it the FMU's `unit`, and numbers in that. `convert = true` beside a file converts its measurements.",
        )


def _require_settable(context: Context, name: str, variables: Mapping[str, Any]) -> None:
    """Raise `InputError` unless the FMU takes a parameter or a control as the campaign would give it."""
    key = context.key_of_input(name)
    variable = _variable(context, key, variables)
    if variable.start is None or variable.variability == "constant" or variable.initial == "approx":
        raise context.source.error(key, "the FMU computes this, or holds it constant. Export it as a parameter.")

    is_text = any(control.name == name and control.is_text for control in context.observations.controls)
    if context.fidelity and name == context.fidelity.name:
        is_text = bool(context.level_texts())
    if is_text != (variable.type == "String") and not (is_text and variable.type == "Boolean"):
        mend = "Give it numbers." if is_text else "Make it a control with `text = true`."
        raise context.source.error(key, f"this is of the type {variable.type} in the FMU. {mend}")
    if not is_text and variable.type not in _REAL_TYPES and name not in context.keys.integers:
        raise context.source.error(key, f"this is of the type {variable.type} in the FMU. Give it `integer = true`.")


def _time_scale(context: Context, variables: Mapping[str, Any]) -> float:
    """Return one unit of the coordinate in the FMU's time, which is in seconds unless it says otherwise."""
    stated = context.observations.units.get(context.keys.observations.curve_coordinate or "")
    own = "s"
    for variable in variables.values():
        if variable.causality == "independent" and _unit_of(variable):
            own = _unit_of(variable)
    if stated is None or not disagree(stated.unit, own):
        return 1.0
    scale = converted(np.ones(1), stated.unit, own)
    if scale is None:
        raise context.error(
            "fmu", f"its time is in '{own}', and the coordinate in '{stated.unit}'. Measure along time."
        )
    return float(scale[0])


def _series(context: Context, inputs: Sequence[Any], time_scale: float) -> dict[str, dict[str, tuple[float, ...]]]:
    """Return each case's series of the FMU's `inputs`, from the observations' columns of those names."""
    if not inputs:
        return {}
    rows, experiment_of_row, coordinate = context.observations.by_row
    columns = {}
    for variable in inputs:
        if coordinate is None or not any(table.has(variable.name) for table in rows.tables):
            raise context.error(
                "fmu",
                f"its input '{variable.name}' gets no value. Give the observations a column of that name along time, "
                "or list it among the `controls` or the `parameters`.",
            )
        for table in rows.tables:
            if table.has(variable.name) and disagree(table.unit(variable.name), _unit_of(variable)):
                raise InputError(
                    f"{table.path}: '{variable.name}' is in '{table.unit(variable.name)}' here, but in "
                    f"'{_unit_of(variable)}' in the FMU. Convert the column."
                )
        columns[variable.name] = rows.numbers(variable.name)

    assert coordinate is not None
    series = {}
    for case, experiments in cases_of(context.experiments).items():
        is_of_case = np.isin(experiment_of_row, experiments)
        unordered = np.flatnonzero(is_of_case & ~np.isnan(coordinate))
        order = np.argsort(coordinate[unordered], kind="stable")
        own = unordered[order]
        for name, column in columns.items():
            _require_one_series(context, name, own, column[own])

        of_first = own[experiment_of_row[own] == experiments[0]]
        times = coordinate[of_first]
        by_name = {"time": time_scale * times}
        for name, column in columns.items():
            by_name[name] = _filled(times, column[of_first])

        changes = np.diff(list(by_name.values())).any(axis=0)
        is_distinct = np.append(True, changes)
        series[case_name(dict(case))] = {name: tuple(one[is_distinct].tolist()) for name, one in by_name.items()}
    return series


def _filled(times: Array, values: Array) -> Array:
    """Return the values with straight lines across their gaps."""
    is_given = ~np.isnan(values)
    return np.where(is_given, values, np.interp(times, times[is_given], values[is_given]))


def _require_one_series(context: Context, name: str, own: Array, values: Array) -> None:
    """Raise `InputError` unless the experiments on a case's `own` rows, in the order of time, had the same input."""
    rows, experiment_of_row, coordinate = context.observations.by_row
    assert coordinate is not None
    first = None
    for experiment in np.unique(experiment_of_row[own]):
        is_own = experiment_of_row[own] == experiment
        if np.isnan(values[is_own][-1]):
            raise InputError(f"{rows.place(own[is_own][-1])}: the input '{name}' has no value at the end. Give it one.")
        times = coordinate[own][is_own]
        first = first or (times, _filled(times, values[is_own]))
        if not np.array_equal(first, (times, _filled(times, values[is_own]))):
            raise InputError(
                f"{rows.place(own[is_own][0])}: this experiment has another series of '{name}' than an earlier one. "
                "Tell them apart by a control with `text = true`, such as the test's name."
            )
