"""Reading a campaign's store, finished or not."""

import os
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibrant.errors import InputError, suggest
from calibrant.report.display import as_html, as_text
from calibrant.report.revisions import is_from_earlier_algorithm
from calibrant.report.status import progress
from calibrant.store.layout import Layout
from calibrant.store.metadata import RUNS, result_groups
from calibrant.store.store import Store
from calibrant.store.zarr_io import safe_name

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from calibrant.model.data.data import Data
    from calibrant.model.misfit.draws import MisfitDraws

_INTERNAL_KEYS = ("digest", "revision", "unusable_runs")
"""The entries of a stored result that the summary interprets, and does not repeat."""


class Result:
    """A view of a store. It holds nothing itself, so each call sees the store as it then is."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __repr__(self) -> str:
        return f"<calibrant.Result {self.path}: {self.status}>"

    def __str__(self) -> str:
        """The table of the parameters, and the warnings."""
        return as_text(self.summary())

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return as_html(self.summary())

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def path(self) -> Path:
        """The store's folder."""
        return self._layout.root

    @property
    def status(self) -> str:
        """As `calibrant status` gives it: "complete", "running", "interrupted", "failed" and so on."""
        return str(progress(self._layout)["status"])

    def summary(self) -> dict[str, Any]:
        """Return what `calibrant summary --json` prints."""
        state = progress(self._layout)
        store = Store(self._layout)
        result = deepcopy(store.attributes.get("result", {"parameters": {}, "warnings": []}))

        summary: dict[str, Any] = {key: state[key] for key in ("status", "method", "runs", "imported") if key in state}
        summary |= {key: value for key, value in result.items() if key not in _INTERNAL_KEYS}
        if "digest" not in result:
            return summary

        if _is_outdated(store):
            summary["outdated"] = True
        if is_from_earlier_algorithm(result):
            summary["earlier_algorithm"] = True
        return summary

    @property
    def posterior(self) -> "xr.Dataset":
        """A variable for each parameter, on `chain` and `draw`."""
        if "result" not in Store(self._layout).attributes:
            raise InputError(f"{self.path} has no posterior yet. Finish the campaign with `calibrant resume`.")
        return self.group("posterior")

    @property
    def runs(self) -> "xr.Dataset":
        """Each run's inputs, outputs, `status`, `duration` and `reason`, along `run`."""
        from calibrant.report.runs import runs_dataset

        return runs_dataset(Store(self._layout).ledger)

    @property
    def charts(self) -> list[str]:
        """The names of the charts in this campaign's report, which `plot` takes."""
        from calibrant.report.page import charts

        return list(charts(self._layout))

    def plot(self, name: str = "posterior") -> "Figure":
        """Return one of the report's charts as a matplotlib figure, such as "posterior", "fit" or "residuals".

        `charts` lists those that this campaign has.
        """
        from calibrant.report.page import charts

        available = charts(self._layout)
        if name == "posterior" and name not in available and "specimens" in available:
            name = "specimens"  # It has no other parameters.
        if name not in available:
            hint = suggest(name, available) or "It has none until it has run."
            raise InputError(f"name: this campaign has no chart '{name}'. {hint}")
        return available[name].figure()

    def to_datatree(self) -> "xr.DataTree":
        """Read the whole store into memory, under ArviZ's group names."""
        import xarray as xr

        from calibrant.report.tree import ResultTree

        attributes = dict(Store(self._layout).attributes)
        groups = {}
        if "result" in attributes:  # Until then, those groups may be half written.
            groups = {name: with_safe_names(self.group(name)) for name in result_groups(self._layout)}
        root = xr.Dataset(attrs=attributes)
        return ResultTree.from_dict({"/": root, RUNS: with_safe_names(self.runs), **groups})

    def group(self, name: str) -> "xr.Dataset":
        """Read one of the store's groups of results, with the user's own names for its variables."""
        from calibrant.store.groups import read_group

        data = read_group(self._layout, name)
        if name == "posterior":  # Zarr keeps no order, but the summary has the campaign's.
            order = list(Store(self._layout).attributes["result"]["parameters"])
            if order and set(order) == set(data.data_vars):
                return data[order]
        return data


def stored_misfit(layout: Layout, data: "Data") -> "MisfitDraws | None":
    """Return the draws of the allowance for misfit that a result has on these data, or None if it has none."""
    from calibrant.model.misfit.draws import MisfitDraws
    from calibrant.store.results import record_from

    if "misfit" not in result_groups(layout):
        return None
    stored = Result(layout).group("misfit")["allowance"]
    return MisfitDraws.from_record(data, record_from(stored.to_numpy(), stored.attrs["record"]))


def open(path: str | os.PathLike[str]) -> Result:
    """Read a campaign's store, given the store, the campaign file or its folder. Runs none of the user's code."""
    layout = Layout.of(path)
    Store(layout)  # Raises an error if there is no store, or none that this version can read.
    return Result(layout)


def with_safe_names(data: "xr.Dataset") -> "xr.Dataset":
    """Rename the variables whose names neither a tree nor NetCDF can hold, such as those with a slash."""
    safe_names = {name: safe_name(str(name)) for name in data.data_vars}
    return data.rename({name: safe for name, safe in safe_names.items() if safe != name})


def _is_outdated(store: Store) -> bool:
    """Return whether the campaign has been edited since the store's result was found."""
    from calibrant.config.loading import load
    from calibrant.report.migrated import has_current_result

    try:
        campaign = load(store.layout.root)
    except InputError:  # The store may have travelled alone. Then the campaign is taken to be as it last ran.
        return bool(store.attributes["result"]["digest"] != store.attributes.get("digest"))
    return not has_current_result(store, campaign)
