"""Reading a campaign's store, finished or not."""

import os
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibrant.errors import DamagedError, InputError
from calibrant.report.status import progress
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.store.zarr_io import quiet_zarr, safe_name

if TYPE_CHECKING:
    import xarray as xr


class Result:
    """A view of a store. It holds nothing itself, so each call sees the store as it then is."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def __repr__(self) -> str:
        return f"<calibrant.Result {self.path}: {self.status}>"

    @property
    def path(self) -> Path:
        """The store's folder."""
        return self._layout.root

    @property
    def status(self) -> str:
        """As `calibrant status` gives it: "complete", "running", "interrupted", "failed" and so on."""
        return str(progress(self._layout)["status"])

    def summary(self) -> dict[str, Any]:
        """What `calibrant summary --json` prints."""
        state = progress(self._layout)
        attributes = Store(self._layout).attributes
        result = deepcopy(attributes.get("result", {"parameters": {}, "warnings": []}))
        made_for = result.pop("digest", None)
        summary: dict[str, Any] = {
            key: state[key] for key in ("status", "method", "runs", "imported") if key in state
        } | result
        if made_for is not None and made_for != _current_digest(self._layout, attributes.get("digest")):
            summary["outdated"] = True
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

    def to_datatree(self) -> "xr.DataTree":
        """The whole store in memory, under ArviZ's group names."""
        import xarray as xr

        attributes = dict(Store(self._layout).attributes)
        names = [p.parent.name for p in self.path.glob("*/zarr.json")] if "result" in attributes else []
        groups = {name: self.group(name) for name in sorted(names) if name != "runs"}
        groups = {name: with_safe_names(data) for name, data in {"runs": self.runs, **groups}.items()}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})

    def group(self, name: str) -> "xr.Dataset":
        """One of the store's groups of results."""
        import xarray as xr

        try:
            with quiet_zarr():
                data = xr.open_dataset(self.path / name, engine="zarr", consolidated=False).load()
            for key in data.variables:
                if not any((self.path / name / str(key)).glob("c.*")):
                    raise ValueError(f"the chunk of '{key}' is missing")
        except (ValueError, RuntimeError, FileNotFoundError) as error:
            raise DamagedError(
                f"{self.path / name} is damaged ({str(error).split('.')[0]}). `calibrant resume` writes it again."
            ) from None
        given = {key: array.attrs.pop("name", key) for key, array in data.data_vars.items()}
        order = list(Store(self._layout).attributes["result"]["parameters"]) if name == "posterior" else None
        data = data.rename({key: new for key, new in given.items() if key != new})
        return data[order] if order and set(order) == set(data.data_vars) else data


def open(path: str | os.PathLike[str]) -> Result:
    """Read a campaign's store, given the store, the campaign file or its folder. Runs none of the user's code."""
    layout = Layout.of(path)
    Store(layout)
    return Result(layout)


def with_safe_names(data: "xr.Dataset") -> "xr.Dataset":
    """Neither a tree nor NetCDF can hold a name with a slash."""
    return data.rename({name: safe_name(str(name)) for name in data.data_vars if safe_name(str(name)) != name})


def _current_digest(layout: Layout, last_run: str | None) -> str | None:
    """Of the campaign file as it now is; or, where the store has travelled alone, as it was last run."""
    from calibrant.loading import load

    try:
        return load(layout.root).digest
    except InputError:
        return last_run
