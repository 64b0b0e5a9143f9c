"""Draw the plots of the benchmarks' page from that page's own tables.

python docs/make_figures.py
"""

import re
from pathlib import Path

from matplotlib.figure import Figure

from calibrant.report.charts.chart import BLUE, GREY, ORANGE

PAGE = Path(__file__).with_name("benchmarks.md")
FIGURES = PAGE.parent / "figures"


def table(first_heading):
    """Return the header and the rows of the table that begins with this heading."""
    (text,) = re.findall(rf"^\| {re.escape(first_heading)} \|.*?\|\n\n", PAGE.read_text(), re.DOTALL | re.MULTILINE)
    header, _, *rows = ([cell.strip(" *") for cell in line.strip("|").split("|")] for line in text.strip().split("\n"))
    return header, rows


def last_number(cell):
    return float(re.findall(r"\d[\d.]*", cell.replace(",", ""))[-1])


def peers():
    figure = Figure(figsize=(9, 1.9), layout="constrained")
    titles = {
        "Ten problems": "Runs for ten problems (fewer is better)",
        "Kriging 500 runs of 7 inputs": "Seconds to fit 500 runs (fewer is better)",
        "Sampling the pendulum through 120 runs": "Draws a second (more is better)",
    }
    for axes, (heading, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        _, rows = table(heading)
        names = [row[0] for row in rows]
        colours = [BLUE if name == "Calibrant" else GREY for name in names]
        bars = axes.barh(names, [last_number(row[1]) for row in rows], color=colours)
        axes.bar_label(bars, [row[1] for row in rows], padding=3)
        axes.set_title(title, fontsize=9)
        axes.invert_yaxis()
        axes.margins(x=0.35)
        axes.set_xticks([])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(FIGURES / "peers.png", dpi=100)


def fixed_designs():
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    header, rows = table("Noise")
    for axes, noise in zip(figure.subplots(1, 2, sharey=True), dict.fromkeys(row[0] for row in rows), strict=True):
        chosen = [row for row in rows if row[0] == noise]
        runs = [int(row[1]) for row in chosen]
        for column, colour in zip(range(2, 5), (BLUE, GREY, ORANGE), strict=True):
            widths = [last_number(row[column]) for row in chosen]
            axes.plot(runs, widths, "o-", color=colour, label=header[column])
        axes.set(yscale="log", ylim=(1, 80), xticks=runs, xlabel="runs", title=f"Noise {noise}")
        axes.set_yticks([1, 3, 10, 30], ["exact", "3", "10", "30"])
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("width over the exact one")
    figure.axes[0].legend(frameon=False)
    figure.savefig(FIGURES / "fixed-designs.png", dpi=100)


if __name__ == "__main__":
    peers()
    fixed_designs()
