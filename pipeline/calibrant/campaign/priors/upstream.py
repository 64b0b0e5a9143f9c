"""Draws of upstream parameters, from a table or from another campaign's posterior."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.priors.prior import Prior
from calibrant.errors import InputError, suggest
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.store.zarr_io import open_group, read
from calibrant.tables.reading import read_table

FEWEST = 50


@dataclass(frozen=True)
class Samples:
    """Of the parameters that share one source, and so keep its correlations."""

    draws: Mapping[str, Array]
    warnings: tuple[str, ...]
    """The codes that the campaign they come from has warned of."""
    store: Path | None = field(default=None, compare=False)

    def stand_in(self, name: str) -> Prior:
        """For where a prior's range is needed."""
        return Prior.create("uniform", lower=float(self.draws[name].min()), upper=float(self.draws[name].max()))


def read_samples(keys: CampaignKeys, source: Source) -> tuple[Samples, ...]:
    by_path: dict[Path, dict[str, str]] = {}
    for name, spec in keys.parameters.items():
        if spec.samples:
            path = source.path.parent / spec.samples
            path = Layout.of(path).root if path.is_dir() or path.suffix in (".toml", ".zarr") else path
            by_path.setdefault(path.resolve(), {})[name] = spec.column or name
    found = []
    for path, columns in by_path.items():
        try:
            found.append(_from_store(path, columns) if path.suffix == ".zarr" else _from_table(path, columns))
            for name, draws in found[-1].draws.items():
                if len(np.unique(draws)) < FEWEST:
                    raise InputError(
                        f"{path}: '{columns[name]}' has under {FEWEST} distinct draws. Give more, or a prior."
                    )
        except InputError as error:
            raise source.error(["parameters", next(iter(columns)), "samples"], str(error)) from None
    return tuple(found)


def _from_table(path: Path, columns: Mapping[str, str]) -> Samples:
    table = read_table(path, list(columns.values()))
    draws = {name: table.numbers(column) for name, column in columns.items()}
    for name, own in draws.items():
        for row in np.flatnonzero(np.isnan(own))[:1]:
            raise InputError(f"{table.place(int(row))}: '{columns[name]}' has no value. Give it on every row.")
    return Samples(draws, ())


def _from_store(path: Path, columns: Mapping[str, str]) -> Samples:
    if not Layout(path).exists or (result := Store(Layout(path)).attributes.get("result")) is None:
        raise InputError(f"{path} has no posterior yet. First: calibrant run {path.with_suffix('.toml')}")
    for column in (one for one in columns.values() if one not in result["parameters"]):
        raise InputError(
            f"{path} has not estimated '{column}'. {suggest(column, result['parameters'])} Name it as `column`."
        )
    arrays = {array.attrs.get("name"): array for _, array in open_group(path / "posterior", writable=False).arrays()}
    draws = {name: read(arrays[column], slice(None)).ravel() for name, column in columns.items()}
    return Samples(draws, tuple(one["code"] for one in result["warnings"]), path)
