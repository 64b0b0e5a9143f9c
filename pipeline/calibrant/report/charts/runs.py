"""Where the runs went and failed, and how well an emulator predicts those that it has not seen."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from calibrant.arrays import Array, evenly
from calibrant.report.charts.chart import BLUE, ORANGE, RED, Chart, Panel, against, labelled
from calibrant.store.ledger import AIMED, BATCH, PURPOSE, STATUS, Ledger, is_counted


def rounds(ledger: Ledger, parameters: Mapping[str, Mapping[str, Any]]) -> Iterator[Chart]:
    """Of the estimated parameters; before there is a posterior, of all inputs that vary."""
    rows = np.flatnonzero(is_counted(ledger) & np.isin(ledger[STATUS], ["done", "failed"]))
    failed, is_later = ledger[STATUS][rows] == "failed", np.isin(ledger[PURPOSE][rows], list(AIMED))
    batches = ledger[BATCH][rows]
    number = is_later * (1 + np.searchsorted(np.unique(batches[is_later]), batches))
    panels = []
    columns = {one.name: one for one in ledger.columns.having("input") if one.kind == "number"}
    for column in (columns[name] for name in dict.fromkeys([*parameters, *columns]) if name in columns):
        values, estimate = ledger[column][rows], parameters.get(column.name, {})
        if len(np.unique(values[np.isfinite(values)])) > 1 and (estimate or failed.any() or not parameters):
            draw = partial(_by_round, number, values, failed, estimate)
            panels.append(Panel(draw, "round", labelled(column.name, estimate.get("unit"))))
    if panels:
        caption = (
            "Round 0 is the first design. Failed runs are red crosses, and the posterior's 95% interval is orange."
        )
        yield Chart("Where the runs went", caption, panels)


def leave_one_out(check: xr.Dataset) -> Iterator[Chart]:
    panels = []
    for name, own in check.to_dataframe().groupby("output", sort=False):
        known, mean, sd = (own[key].to_numpy() for key in ("simulated", "predicted", "sd"))
        draw = partial(against, known, mean, mean - 1.96 * sd, mean + 1.96 * sd)
        held = np.mean(np.abs(known - mean) <= 1.96 * sd + 1e-9 * np.abs(known).max())
        panels.append(Panel(draw, f"{name}, simulated", "predicted", f"95% intervals hold {held:.0%}"))
    caption = (
        "Each run's values predicted from the other runs, red where the 95% interval misses. Errors far from the "
        "posterior do no harm; the verdict judges those near it."
    )
    yield Chart("The emulator, leaving one run out", caption, panels)


def _by_round(number: Array, values: Array, failed: Array, estimate: Mapping[str, Any], axes: Axes) -> None:
    if estimate:
        axes.axhspan(estimate["q2.5"], estimate["q97.5"], color=ORANGE, alpha=0.35, linewidth=1)
    if np.nanmin(values) > 0 and np.nanmedian(values) < 0.15 * np.nanmax(values):
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    for kept, marker, colour in ((~failed, ".", BLUE), (failed, "x", RED)):
        points = np.unique(np.column_stack([number[kept], values[kept]]), axis=0)
        x, y = points[evenly(len(points), 400)].T
        aside = np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
        axes.plot(x + aside, y, marker, color=colour, markersize=4, markeredgewidth=float(marker == "x"))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
