"""A chart is a grid of small panels under one caption."""

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibrant.arrays import Array, evenly

BLUE, PALE, ORANGE, RED, GREY, INK = "#1f6fb2", "#b9d5ec", "#d9820b", "#c22f2f", "#8b949e", "#1f2328"
MOST_PANELS = 24
_COLUMNS, _WIDTH, _HEIGHT, _LONGEST_LABEL = 3, 3.3, 2.35, 38
_STYLE = {
    "text.parse_math": False,  # Users' names stay text.
    "svg.fonttype": "none",
    "svg.hashsalt": "calibrant",
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "right",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
}


@dataclass(frozen=True)
class Panel:
    draw: Callable[[Axes], object]
    x: str
    y: str = ""
    title: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    panels: Sequence[Panel]

    def image(self, form: Literal["svg", "png"]) -> bytes:
        """Of its first `MOST_PANELS` panels."""
        buffer = io.BytesIO()
        # The user's own style may ask for LaTeX; and a browser finds the glyphs that matplotlib's font lacks.
        with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
            matplotlib.rcdefaults()
            matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
            self._figure().savefig(buffer, format=form, dpi=110, metadata={"Date": None})
        return buffer.getvalue()

    def _figure(self) -> Figure:
        panels = self.panels[:MOST_PANELS]
        columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
        rows, wider = -(-len(panels) // columns), 1.5 if columns < _COLUMNS else 1
        width, height = _WIDTH * wider * columns, _HEIGHT * rows
        figure = Figure(figsize=(width, height))
        for index, panel in enumerate(panels):
            # Margins in inches, since a layout engine takes longer than all the drawing.
            row, column = divmod(index, columns)
            left, bottom = column * _WIDTH * wider + 0.9, height - (row + 1) * _HEIGHT + 0.5
            axes = figure.add_axes(
                (left / width, bottom / height, (_WIDTH * wider - 1.05) / width, (_HEIGHT - 0.8) / height)
            )
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            panel.draw(axes)
            axes.set(xlabel=short(panel.x), ylabel=textwrap.fill(short(panel.y, 44), 26))
            axes.set_title(short(panel.title))
        return figure


def short(text: str, longest: int = _LONGEST_LABEL) -> str:
    """On one line, and without the characters that XML cannot hold."""
    text = "".join(one if one.isprintable() else " " for one in text)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def against(known: Array, mean: Array, low: Array, high: Array, axes: Axes) -> None:
    """Predictions with their intervals, over the values that they should be."""
    shown = evenly(len(known), 250)
    is_held = (low <= known) & (known <= high)
    for kept, colour in ((shown[is_held[shown]], BLUE), (shown[~is_held[shown]], RED)):
        axes.vlines(known[kept], low[kept], high[kept], color=colour, alpha=0.4, linewidth=0.8)
        axes.plot(known[kept], mean[kept], ".", color=colour, markersize=3)
    axes.axline((known.mean(), known.mean()), slope=1, color=GREY, linewidth=0.8)
