"""A chart is a grid of small panels under one caption."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibrant.arrays import Array, even_indices

BLUE = "#1f6fb2"
PALE = "#b9d5ec"
ORANGE = "#d9820b"
RED = "#c22f2f"
GREY = "#8b949e"
INK = "#1f2328"
PALETTE = (BLUE, ORANGE, "#1a7f37", RED, "#7a4fb5", "#0f9aa8", "#8a5a2b", GREY)

NORMAL_95 = 1.96
"""The half-width of a normal distribution's 95% interval, in sds."""

MOST_PANELS = 24
"""A chart shows no more, which keeps the page small and quick to draw."""
_MOST_INTERVALS = 250
_COLUMNS = 3
_LONGEST_LABEL = 38

# A panel's size with its margins, and those margins, in inches. A layout engine would take longer than all the drawing.
_WIDTH = 3.3
_HEIGHT = 2.45
_LEFT_MARGIN = 0.9
_BOTTOM_MARGIN = 0.5
_HORIZONTAL_MARGINS = 1.05
_VERTICAL_MARGINS = 0.9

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
    "axes.formatter.limits": (-5, 6),
}


@contextmanager
def _own_style() -> Iterator[None]:
    """Draw in the report's style within the block. The user's own may ask for LaTeX."""
    # A browser finds the glyphs that matplotlib warns its font to lack.
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)  # type: ignore[arg-type]
        yield


@dataclass(frozen=True)
class Panel:
    """One small plot: a function that draws on its axes, and its labels."""

    draw: Callable[[Axes], object]
    x_label: str
    y_label: str = ""
    title: str = ""


@dataclass(frozen=True)
class Chart:
    """Panels under one title and caption. Nothing is drawn until its figure is asked for."""

    name: str
    """The word by which `Result.plot` knows it."""
    title: str
    caption: str
    panels: Sequence[Panel]

    @_own_style()
    def figure(self) -> "ChartFigure":
        """Return a figure of the first `MOST_PANELS` panels. Four make a square, and a short row has wider panels."""
        panels = self.panels[:MOST_PANELS]
        columns = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
        rows = math.ceil(len(panels) / columns)
        stretch = 1.5 if columns < _COLUMNS else 1
        width = _WIDTH * stretch * columns
        height = _HEIGHT * rows
        axes_width = _WIDTH * stretch - _HORIZONTAL_MARGINS
        axes_height = _HEIGHT - _VERTICAL_MARGINS

        figure = ChartFigure(figsize=(width, height))
        for index, panel in enumerate(panels):
            row, column = divmod(index, columns)
            left = column * _WIDTH * stretch + _LEFT_MARGIN
            bottom = height - (row + 1) * _HEIGHT + _BOTTOM_MARGIN
            axes = figure.add_axes((left / width, bottom / height, axes_width / width, axes_height / height))
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            panel.draw(axes)
            axes.set_xlabel(short(panel.x_label))
            axes.set_ylabel(textwrap.fill(short(panel.y_label, longest=44), width=26))
            axes.set_title(textwrap.fill(short(panel.title, longest=2 * _LONGEST_LABEL), _LONGEST_LABEL, max_lines=2))
        return figure


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    caption: str = ""


Part = Table | Chart


class ChartFigure(Figure):
    """A figure that pyplot does not hold, and that shows in a notebook by itself."""

    def image(self, form: Literal["svg", "png"]) -> bytes:
        """Return the bytes of its image file."""
        buffer = io.BytesIO()
        with _own_style():
            self.savefig(buffer, format=form, dpi=110, metadata={"Date": None})
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.image("png")


def short(text: str, longest: int = _LONGEST_LABEL) -> str:
    """Return a label for one line, with its middle cut out if it is too long, and blanks for what XML cannot hold."""
    text = "".join(character if character.isprintable() else " " for character in text)
    if len(text) <= longest:
        return text
    half = longest // 2
    return f"{text[:half]}…{text[-(half - 1) :]}"


def labelled(name: str, unit: str | None) -> str:
    """Return a name with its unit in brackets, if it has one."""
    return f"{name} ({unit})" if unit else name


def conditions(controls: Mapping[str, Any], units: Mapping[str, str]) -> str:
    """Return a setting of the controls, like "load = 2.5 kN, rig = A"."""
    spelt = {name: value if isinstance(value, str) else f"{value:.4g}" for name, value in controls.items()}
    return ", ".join(f"{name} = {value} {units.get(name, '')}".strip() for name, value in spelt.items())


def draw_against_known(known: Array, mean: Array, low: Array, high: Array, axes: Axes) -> None:
    """Draw predictions and their intervals over the values that they should be, in red where an interval misses."""
    shown = even_indices(len(known), _MOST_INTERVALS)
    is_held = (low[shown] <= known[shown]) & (known[shown] <= high[shown])
    for points, colour in ((shown[is_held], BLUE), (shown[~is_held], RED)):
        axes.vlines(known[points], low[points], high[points], color=colour, alpha=0.4, linewidth=0.8)
        axes.plot(known[points], mean[points], ".", color=colour, markersize=3)
    axes.axline((known.mean(), known.mean()), slope=1, color=GREY, linewidth=0.8)
