"""Where the runs went and failed, and how well an emulator predicts those that it has not seen."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from calibrant.arrays import Array, even_indices
from calibrant.report.charts.chart import BLUE, NORMAL_95, ORANGE, RED, Chart, Panel, draw_against_known, labelled
from calibrant.store.ledger import AIMED_PURPOSES, BATCH, PURPOSE, STATUS, Ledger, is_counted

_MOST_RUNS_SHOWN = 400
_CROWDED_LOW = 0.15
"""Where half of the values lie below this share of the largest, a logarithmic axis shows them better."""


def rounds(ledger: Ledger, parameters: Mapping[str, Mapping[str, Any]], units: Mapping[str, str]) -> Iterator[Chart]:
    """Yield a chart of each input's values round by round, unless no input has varied.

    It shows the estimated `parameters`. Where runs have failed, or there is no posterior yet, it shows every numeric
    input.
    """
    rows = np.flatnonzero(is_counted(ledger) & np.isin(ledger[STATUS], ["done", "failed"]))
    has_failed = ledger[STATUS][rows] == "failed"
    round_numbers = _round_numbers(ledger, rows)
    shows_all_inputs = has_failed.any() or not parameters

    columns = {column.name: column for column in ledger.columns.with_role("input") if column.kind == "number"}
    names = [name for name in parameters if name in columns]
    if shows_all_inputs:
        names += [name for name in columns if name not in parameters]

    panels = []
    for name in names:
        values = ledger[columns[name]][rows]
        if len(np.unique(values[np.isfinite(values)])) > 1:
            estimate = parameters.get(name, {})
            draw = partial(_draw_by_round, round_numbers, values, has_failed, estimate)
            panels.append(Panel(draw, "round", labelled(name, estimate.get("unit", units.get(name)))))
    if panels:
        caption = (
            "Round 0 is the first design. Failed runs are red crosses, and the posterior's 95% interval is orange."
        )
        yield Chart("runs", "Where the runs went", caption, panels)


def leave_one_out(group: xr.Dataset, units: Mapping[str, str]) -> Chart:
    """Return a chart of each output's simulated values against the emulator's predictions from the other runs."""
    panels = []
    for name, table in group.to_dataframe().groupby("output", sort=False):
        simulated = table["simulated"].to_numpy()
        predicted = table["predicted"].to_numpy()
        half_width = NORMAL_95 * table["sd"].to_numpy()
        rounding = 1e-9 * np.abs(simulated).max()  # An exact emulator's intervals have no width.
        share_held = np.mean(np.abs(simulated - predicted) <= half_width + rounding)
        draw = partial(draw_against_known, simulated, predicted, predicted - half_width, predicted + half_width)
        unit = units.get(str(name))
        panels.append(
            Panel(
                draw,
                labelled(f"{name}, simulated", unit),
                labelled("predicted", unit),
                f"95% intervals hold {share_held:.0%}",
            )
        )
    caption = (
        "Each run's values predicted from the other runs, red where the 95% interval misses. Errors far from the "
        "posterior do no harm; the verdict judges those near it."
    )
    return Chart("emulator", "The emulator, leaving one run out", caption, panels)


def _round_numbers(ledger: Ledger, rows: Array) -> Array:
    """Return the rows' rounds: from 1 up for the batches that were aimed at the posterior, and 0 for all others."""
    is_aimed = np.isin(ledger[PURPOSE][rows], list(AIMED_PURPOSES))
    batches = ledger[BATCH][rows]
    aimed_batches = np.unique(batches[is_aimed])
    return np.where(is_aimed, 1 + np.searchsorted(aimed_batches, batches), 0)


def _draw_by_round(
    round_numbers: Array, values: Array, has_failed: Array, estimate: Mapping[str, Any], axes: Axes
) -> None:
    """Draw one input's value in each run over that run's round, with the posterior's interval if it has one."""
    if estimate:
        axes.axhspan(estimate["q2.5"], estimate["q97.5"], color=ORANGE, alpha=0.35, linewidth=1)
    if np.nanmin(values) > 0 and np.nanmedian(values) < _CROWDED_LOW * np.nanmax(values):
        axes.set_yscale("log")
        axes.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())

    for chosen, marker, colour, edge_width in ((~has_failed, ".", BLUE, 0.0), (has_failed, "x", RED, 1.0)):
        points = np.unique(np.column_stack([round_numbers[chosen], values[chosen]]), axis=0)
        x, y = points[even_indices(len(points), _MOST_RUNS_SHOWN)].T
        jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(x))
        axes.plot(x + jitter, y, marker, color=colour, markersize=4, markeredgewidth=edge_width)
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
