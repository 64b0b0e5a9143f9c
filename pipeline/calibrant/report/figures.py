"""Figures of a campaign's results."""

import io

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

_COLOUR = "#1f6fb2"
_MOST_PAIRED = 5


def posterior_figure(posterior: xr.Dataset) -> Figure:
    """Each parameter's histogram and, where there are few, each pair's draws."""
    draws = {_label(str(name), array): array.to_numpy().ravel() for name, array in posterior.data_vars.items()}
    count = len(draws)
    columns = count if count <= _MOST_PAIRED else 4
    rows = count if count <= _MOST_PAIRED else -(-count // columns)
    figure = Figure(figsize=(max(2.3 * columns, 4), max(2.0 * rows, 3)), layout="constrained")
    for index, (label, values) in enumerate(draws.items()):
        own = figure.add_subplot(rows, columns, index * (columns + 1) + 1 if count <= _MOST_PAIRED else index + 1)
        own.hist(values, bins=40, color=_COLOUR, histtype="stepfilled")
        own.set_xlabel(label, parse_math=False)
        own.set_yticks([])
        for column, (other, across) in enumerate(list(draws.items())[:index] if count <= _MOST_PAIRED else []):
            pair = figure.add_subplot(rows, columns, index * columns + column + 1)
            some = np.linspace(0, len(values) - 1, min(len(values), 1500)).astype(int)
            pair.plot(across[some], values[some], ".", color=_COLOUR, markersize=2, alpha=0.4)
            pair.set_xlabel(other, parse_math=False)
            pair.set_ylabel(label, parse_math=False)
    for axes in figure.axes:
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _label(name: str, array: xr.DataArray) -> str:
    return f"{name} ({array.attrs['unit']})" if array.attrs.get("unit") else name
