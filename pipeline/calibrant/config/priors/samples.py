"""Reading the draws that parameters have in place of a prior (`samples = ...`), from a table or another campaign.

For an *upstream* parameter, which belongs to an earlier model in a chain, the method `conditional` takes them as they
are. For any other, `joint/earlier.py` fits a density to them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.source import Source
from calibrant.errors import InputError, suggest
from calibrant.io.tables.form import taking_no_keys
from calibrant.io.tables.reading import read_table
from calibrant.model.priors.marginal import Marginal
from calibrant.store.layout import Layout
from calibrant.store.metadata import require_whole_results
from calibrant.store.store import Store
from calibrant.store.zarr_io import open_group, read_rows

# The draws stand for a whole distribution. A higher floor would describe it better, and refuse more small tables.
_FEWEST_DISTINCT_DRAWS = 50
# What importance samplers and nested samplers call the column of their draws' weights.
_WEIGHT_COLUMNS = ("weight", "weights", "log_weight", "log_weights", "logwt")


@dataclass(frozen=True)
class Samples:
    """The draws of the parameters that share one table or store. They are kept together for their correlations."""

    draws: Mapping[str, Array]
    """A vector for each parameter. The same position in all of them is one joint draw."""
    warnings: tuple[str, ...]
    """The codes of the warnings of the campaign that they come from."""
    store: Path | None = field(default=None, compare=False)
    """That campaign's store, or None for a table."""

    def stand_in(self, name: str) -> Marginal:
        """Return a uniform prior over the range of a parameter's draws, for code that needs a prior's range."""
        draws = self.draws[name]
        return Marginal.create("uniform", lower=float(draws.min()), upper=float(draws.max()))


def read_samples(keys: CampaignKeys, source: Source, role: str | None) -> tuple[Samples, ...]:
    """Read the draws of the parameters that have `samples` and this `role`: one `Samples` for each table or store."""
    all_samples = []
    for path, columns in _columns_by_path(keys, source.folder, role).items():
        try:
            samples = _from_store(path, columns) if path.suffix == ".zarr" else _from_table(path, columns)
            _require_enough_draws(samples, path, columns)
        except InputError as error:
            first_parameter = next(iter(columns))
            raise source.error(["parameters", first_parameter, "samples"], str(error)) from None
        all_samples.append(samples)
    return tuple(all_samples)


def samples_path(named: Path) -> Path:
    """Return the table that `samples` names, or the store of the campaign that it does."""
    names_a_campaign = named.is_dir() or named.suffix in (".toml", ".zarr")
    if names_a_campaign:
        return Layout.of(named).root.resolve()
    if not named.exists() and named.with_name(f"{named.name}.toml").exists():
        return samples_path(named.with_name(f"{named.name}.toml"))
    return named.resolve()


def _columns_by_path(keys: CampaignKeys, folder: Path, role: str | None) -> dict[Path, dict[str, str]]:
    """Return, for each table or store of draws, the parameters that it gives and what each is called there."""
    columns_by_path: dict[Path, dict[str, str]] = {}
    for name, parameter in keys.parameters.items():
        if parameter.samples and parameter.role == role:
            columns = columns_by_path.setdefault(samples_path(folder / parameter.samples), {})
            columns[name] = parameter.column or name
    return columns_by_path


def _from_table(path: Path, columns: Mapping[str, str]) -> Samples:
    """Read draws from a table with a row for each. `columns` maps parameters to their columns."""
    with taking_no_keys():
        table = read_table(path, list(columns.values()))
        draws = {name: table.numbers(column) for name, column in columns.items()}

    for heading in _WEIGHT_COLUMNS:
        is_unused = table.has(heading) and table.index(heading) not in map(table.index, columns.values())
        if is_unused and len(set(table.text(heading))) > 1:
            raise InputError(
                f"{table.path}: the column '{heading}' seems to weight the draws, but all count alike here. "
                "Resample them by "
                "their weights and remove it; or rename it, if it is a quantity like the others."
            )

    for name, values in draws.items():
        empty_rows = np.flatnonzero(np.isnan(values))
        if empty_rows.size:
            place = table.place(int(empty_rows[0]))
            raise InputError(f"{place}: '{columns[name]}' has no value. Give it on every row.")
    return Samples(draws, warnings=())


def _from_store(path: Path, columns: Mapping[str, str]) -> Samples:
    """Read another campaign's posterior, its chains end to end. `columns` maps parameters to their names there."""
    layout = Layout(path)
    result = Store(layout).attributes.get("result") if layout.exists else None
    if result is None:
        raise InputError(
            f"{path} has no posterior yet. First: calibrant run {spelling.in_shell(path.with_suffix('.toml'))}"
        )

    estimated = result["parameters"]
    for column in columns.values():
        if column not in estimated:
            raise InputError(f"{path} has not estimated '{column}'. {suggest(column, estimated)} Name it as `column`.")

    require_whole_results(layout, "posterior")
    posterior = open_group(path / "posterior", writable=False)
    arrays = {array.attrs.get("name"): array for _, array in posterior.arrays()}
    draws_of = {name: read_rows(arrays[name], slice(None)) for name in columns.values() if name in arrays}
    for name, population in result.get("specimens", {}).items():
        by_specimen = np.moveaxis(read_rows(arrays[name], slice(None)), -1, 0)
        draws_of |= {f"{name}[{label}]": own for label, own in zip(population["labels"], by_specimen, strict=True)}
    draws = {name: draws_of[column].ravel() for name, column in columns.items()}
    warnings = tuple(warning["code"] for warning in result["warnings"])
    return Samples(draws, warnings, path)


def _require_enough_draws(samples: Samples, path: Path, columns: Mapping[str, str]) -> None:
    """Raise `InputError` if a parameter has too few distinct draws to stand for its distribution."""
    for name, draws in samples.draws.items():
        if len(np.unique(draws)) < _FEWEST_DISTINCT_DRAWS:
            raise InputError(
                f"{spelling.file(path)}: '{columns[name]}' has under {_FEWEST_DISTINCT_DRAWS} distinct draws. "
                "Give more, or a prior."
            )
