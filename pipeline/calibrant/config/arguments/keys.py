"""Sorting keyword arguments into the sections of a campaign file, with values that TOML can hold."""

import math
import os
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from calibrant.config.arguments.distributions import is_distribution, prior_keys
from calibrant.config.arguments.inputs import InputFolder
from calibrant.config.arguments.source import argument_error, argument_name
from calibrant.config.keys.measurements import ObservationKeys
from calibrant.config.keys.method import MethodKeys, SamplerKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.keys.simulator import SimulatorKeys
from calibrant.config.source import with_plain_spaces
from calibrant.errors import InputError, suggest
from calibrant.io.tables.frames import as_frame

KeyPath = tuple[str | int, ...]
"""The keys that lead to a value, like ("parameters", "k", "lower")."""

_SECTION_OF_KEYWORD = dict.fromkeys(SimulatorKeys.model_fields, "simulator")
_SECTION_OF_KEYWORD |= dict.fromkeys(ObservationKeys.model_fields, "observations")
_TOP_LEVEL_KEYWORDS = CampaignKeys.model_fields.keys() - {"extends", "folder"}
_OPEN_BOUNDS = {"lower": -math.inf, "upper": math.inf}


def campaign_content(
    simulate: Any, version: str | None, arguments: Mapping[str, Any], inputs: InputFolder
) -> dict[str, Any]:
    """Return the keys of the campaign that some arguments describe. Tables and callables are written to `inputs`."""
    content = _in_sections(arguments)
    simulator = content.setdefault("simulator", {})
    if callable(simulate):
        try:
            simulator["python"] = inputs.add_callable(simulate, "simulate", version)
        except InputError as error:
            raise InputError(f"simulate: {error}") from None
    elif version is not None:
        raise InputError("version: this stands for a callable, and `simulate` is none. Remove it.")
    elif isinstance(simulate, str) and ":" in simulate:
        simulator["python"] = simulate
    elif simulate is not None or not simulator:
        raise InputError(f"simulate: give the function itself, without calling it, and not {simulate!r:.60}.")
    converted: dict[str, Any] = _Converter(inputs, list(content.get("controls", ()))).plain(content, ())
    return converted


def _in_sections(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments as a campaign file nests them. Those of two sections may be given by themselves."""
    given = {keyword: value for keyword, value in arguments.items() if value is not None}
    content = {keyword: value for keyword, value in given.items() if keyword in _TOP_LEVEL_KEYWORDS}
    if isinstance(content.get("method"), str):
        content["method"] = {"name": content["method"]}
    elif isinstance(content.get("method"), Mapping):
        content["method"] = {"name": "emulator", **content["method"]}
    if "controls" in content and not isinstance(content["controls"], Mapping):
        names = content["controls"]
        if isinstance(names, set | frozenset):  # Its order would differ between two processes.
            names = sorted(names)
        elif not pd.api.types.is_list_like(names):
            names = [names]
        content["controls"] = {str(name): {} for name in names}
    if "observations" in content and not _is_section(content["observations"]):
        content["observations"] = {"file": content["observations"]}
    for section in ("simulator", "observations"):
        if not isinstance(content.setdefault(section, {}), Mapping):
            raise InputError(f"{section}: give a dict of keys. The function itself is the first argument.")
        content[section] = dict(content[section])

    for keyword in given.keys() - _TOP_LEVEL_KEYWORDS:
        if keyword not in _SECTION_OF_KEYWORD:
            raise _unknown_keyword(keyword)
        content[_SECTION_OF_KEYWORD[keyword]][keyword] = given[keyword]
    return content


def _is_section(observations: Any) -> bool:
    """Say whether the argument `observations` holds the keys of that section, and not the columns of a table."""
    if not isinstance(observations, Mapping) or not observations.keys() <= ObservationKeys.model_fields.keys():
        return False
    return "file" in observations or isinstance(observations.get("coordinate"), str)


def _unknown_keyword(keyword: str) -> InputError:
    for section, keys in (("method", MethodKeys), ("sampler", SamplerKeys)):
        if keyword in keys.model_fields:
            return InputError(f'{keyword}: this is a key of `{section}`. Write {section}={{"{keyword}": …}}.')
    flags = ["store", "version", "workers", "cluster", "tracking", "retry_failed", "keep_runs", "fresh", "quiet"]
    known = [*_TOP_LEVEL_KEYWORDS, *_SECTION_OF_KEYWORD, *flags]
    return InputError(f"{keyword}: there is no such argument. {suggest(keyword, sorted(known))}")


class _Converter:
    """Turns Python's values into TOML's. What only a file can hold goes into one, and its name takes its place."""

    def __init__(self, inputs: InputFolder, control_names: Sequence[str]) -> None:
        self._inputs = inputs
        self._control_names = control_names

    def plain(self, value: Any, path: KeyPath) -> Any:
        """Return the value at a path as TOML can hold it, or raise `InputError`."""
        if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
            value = value.item()
        if isinstance(value, str):
            return with_plain_spaces(value)
        if isinstance(value, int | float | date):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, timedelta):
            return value.total_seconds()
        if isinstance(value, np.datetime64):
            return str(value)
        if is_distribution(value):
            return self._prior(value, path)
        if _takes_a_table(path, value):
            return self._table(value, path)
        if path[-1:] == ("covariance",):
            return self._covariance(value, path)
        if callable(value) and (path == ("method", "mean") or path[::2] == ("questions", "value")):
            return self._inputs.add_callable(value, argument_name(path), version=None)
        if isinstance(value, Mapping):
            return self._mapping(value, path)
        if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series) and np.iterable(value):
            return [self.plain(item, (*path, index)) for index, item in enumerate(value)]
        raise argument_error(path, f"a {type(value).__name__} will not do here. Give a number, text, a list or a dict.")

    def _mapping(self, mapping: Mapping[Any, Any], path: KeyPath) -> dict[str, Any]:
        """Convert a dict. None is as good as no value, and a distribution under `prior` joins the keys beside it."""
        converted = {}
        for key, value in mapping.items():
            if not isinstance(key, str):
                raise argument_error(path, f"the name {key!r} is no text. Put it in quotes.")
            is_open_bound = isinstance(value, float) and value == _OPEN_BOUNDS.get(key)
            if value is None or is_open_bound:
                continue
            converted[with_plain_spaces(key)] = self.plain(value, (*path, key))

        is_keys_of_a_prior = is_distribution(mapping.get("prior")) and path != ("parameters",)
        if is_keys_of_a_prior:
            of_distribution = converted.pop("prior")
            for key in converted.keys() & of_distribution.keys():
                raise argument_error((*path, key), "the distribution sets this already. Remove one of the two.")
            converted |= of_distribution

        if isinstance(mapping.get("file"), pd.DataFrame):  # Nothing in it is a comment, a total or a row of units.
            converted = {"decimal": ".", "data_lines": f"2-{len(mapping['file']) + 1}", **converted}
            if isinstance(path[-1], int):  # An experiment is otherwise called after its file.
                converted.setdefault("name", f"experiment {path[-1]}")
        # TOML lists plain values before tables. Their order can count, and the file must give the same campaign.
        return dict(sorted(converted.items(), key=lambda item: isinstance(item[1], dict)))

    def _prior(self, distribution: Any, path: KeyPath) -> dict[str, Any]:
        try:
            return prior_keys(distribution)
        except ValueError as error:
            raise argument_error(path, f"{error}.") from None

    def _table(self, table: Any, path: KeyPath) -> str:
        """Write a table to a file. A parameter's draws may be a bare vector."""
        if path[-1] == "samples" and not isinstance(table, pd.DataFrame | Mapping):
            if not pd.api.types.is_list_like(table) or any(map(pd.api.types.is_list_like, table)):
                raise argument_error(path, "give a vector of draws, or a DataFrame with a column for each parameter.")
            table = {path[-2]: np.asarray(table)}
        frame = as_frame(table, argument_name(path))
        if frame.empty:
            raise argument_error(path, "the table is empty. Give it a row for each value.")
        for name, dtype in frame.dtypes.items():
            if name in self._control_names and pd.api.types.is_bool_dtype(dtype):
                message = f"the control '{name}' holds True and False. Give it words, like 'on' and 'off', or numbers."
                raise argument_error(path, message)
        stem = "samples" if path[-1] == "samples" else "runs" if path[0] == "simulator" else str(path[0])
        return self._inputs.add_table(frame, argument_name(path), stem)

    def _covariance(self, matrix: Any, path: KeyPath) -> str:
        try:
            array = np.asarray(matrix, dtype=float)
        except (TypeError, ValueError):
            raise argument_error(path, "give a square array of numbers, or the path of a file.") from None
        return self._inputs.add_array(array, argument_name(path), "covariance")


def _takes_a_table(path: KeyPath, value: Any) -> bool:
    """Say whether a value stands where a campaign file names a table."""
    if path[:2] == ("simulator", "table"):
        return isinstance(value, pd.DataFrame)
    is_file = path[-1:] == ("file",) and path[0] in ("observations", "experiments", "reference")
    return is_file or (len(path) == 3 and path[::2] == ("parameters", "samples"))
