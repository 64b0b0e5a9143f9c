"""From the keys under [questions] to checked questions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.keys.questions import ConditionKeys
from calibrant.config.simulator.builder import Builder
from calibrant.errors import suggest
from calibrant.model.data.measurements import Control
from calibrant.model.expression import names_in, tree_of
from calibrant.model.priors.marginal import Marginal
from calibrant.model.question import Question, evaluate
from calibrant.simulators.outputs import RunFailure

LEAVES_A_CURVE = "this is a whole curve. Make it one number with max, min, mean, last or integral, like max(y)."


def read_question(campaign: Campaign, name: str, builder: Builder) -> Question:
    """Return one of a campaign's questions. Raises `InputError` if it does not suit the campaign."""
    keys = campaign._keys.questions[name]
    key = ["questions", name]
    if not name.strip() or name in campaign.prior.specimens.names:
        raise campaign.error(key, "this is empty, or already names a parameter. Rename it.")

    conditions = [*campaign.control_names, *campaign.frame.names]
    for given in keys.at:
        if given not in conditions:
            hint = suggest(given, conditions) or "Remove it."
            raise campaign.error([*key, "at", given], f"this is neither a control nor the coordinate. {hint}")

    function = None
    if ":" in keys.value:
        function = replace(builder.python_simulator([*key, "value"], keys.value, ()), timeout=None)
    elif not keys.at.keys() & campaign.frame.names:
        _check_expression(campaign, name, next(iter(campaign.data.grids.values())))

    named = names_in(_tree(campaign, name)) if function is None else set()
    needs_runs = function is not None or any(output.name in named for output in campaign.data.outputs)
    at = {}
    for control in campaign.data.controls:
        if needs_runs or control.name in named or control.name in keys.at:
            at[control.name] = _condition(campaign, name, control)

    coordinates = campaign.data.grid_at(at)
    if keys.at.keys() & campaign.frame.names:
        coordinates = _coordinates(campaign, name)
        if function is None:
            _check_expression(campaign, name, coordinates)
    return Question(name, keys.value, at, coordinates, keys.above, keys.below, keys.unit, function)


def _tree(campaign: Campaign, name: str) -> Any:
    try:
        return tree_of(campaign._keys.questions[name].value)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        message = 'this cannot be read. Write it like "max(y) - 2 * a", or as "FILE:FUNCTION".'
        raise campaign.error(["questions", name, "value"], message) from None


def _check_expression(campaign: Campaign, name: str, coordinates: Array | None) -> None:
    """Raise `InputError` unless a question's expression gives one number. A trial on any values shows that."""
    key = ["questions", name, "value"]
    _tree(campaign, name)
    curve = np.ones((1, 1 if coordinates is None else len(coordinates)))
    texts = [control.name for control in campaign.data.controls if control.is_text]
    values = {given: np.ones((1, 1)) for given in campaign.parameter_and_control_names if given not in texts}
    values |= dict.fromkeys(campaign.frame.names, curve)
    for output in campaign.data.outputs:
        values[output.name] = curve if output.shape == "curve" else np.ones((1, 1))

    along = curve[0] if len(campaign.frame.names) == 1 else None
    try:
        trial = evaluate(campaign._keys.questions[name].value, values, along)
    except (ValueError, TypeError, RecursionError, OverflowError) as error:
        raise campaign.error(key, f"{error}.".replace("?.", "?")) from None
    if trial.dtype == bool:
        raise campaign.error(key, "this is a comparison. Give its left side here, and the limit as `above` or `below`.")
    if trial.shape[1] > 1:
        raise campaign.error(key, LEAVES_A_CURVE)


def _condition(campaign: Campaign, name: str, control: Control) -> float | str | Marginal:
    """Return what a question gives a control. If all the experiments agree on it, it need give nothing."""
    key = ["questions", name, "at", control.name]
    given: ConditionKeys | None = campaign._keys.questions[name].at.get(control.name)
    if given is None:
        common = campaign.data.common_value(control.name)
        if common is None:
            raise campaign.error(key[:-1], f"the experiments differ in '{control.name}'. Give it a value or a prior.")
        return common

    if control.is_text:
        if type(given.value) not in (str, int):
            raise campaign.error(key, "this control is text. Give one of its values, in quotes.")
        return str(given.value)
    if given.value is None:
        return given.build()
    if not _is_number(given.value):
        raise campaign.error(key, f"must be a number or a prior, not {given.value!r}.")
    if control.name in campaign.simulator.integers and given.value % 1:
        raise campaign.error(key, "must be a whole number.")
    return float(given.value)


def _coordinates(campaign: Campaign, name: str) -> Array:
    """Return the values of the coordinate that a question gives, in their order along the curves."""
    frame = campaign.frame
    at = campaign._keys.questions[name].at
    key = ["questions", name, "at"]
    if frame.is_path:
        raise campaign.error(key, f"a path is taken whole, at its measured points. Remove '{frame.names[0]}'.")

    columns = []
    for coordinate in frame.names:
        given = at[coordinate].value if coordinate in at else None
        items = given if isinstance(given, list) else [given]
        if coordinate == frame.dated and given and not all(map(_is_number, items)):
            try:
                items = frame.in_days({coordinate: [str(item) for item in items]})[coordinate].tolist()
            except RunFailure as failure:
                raise campaign.error([*key, coordinate], str(failure)) from None
        if not items or not all(map(_is_number, items)):
            raise campaign.error([*key, coordinate], "give the coordinate a number, or a list of them.")
        columns.append(np.array(items, dtype=float))

    if frame.places is None:
        return np.unique(columns[0])
    if len({len(column) for column in columns} - {1}) <= 1:
        places = frame.index_of(np.column_stack(np.broadcast_arrays(*columns)))
        if not np.isnan(places).any():
            return np.unique(places)
    raise campaign.error(key, "a field is kept only at the points of the observations. Give some of those.")


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
