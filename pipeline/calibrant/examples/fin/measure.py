"""Write observations.csv: the fine mesh's temperatures at ten places, measured with errors of 0.1 °C."""

from pathlib import Path

import numpy as np

from model import simulate

run = simulate(film=25, contact=9000, cells=200)
places = np.arange(5, 100, 10) / 1000
measured = np.random.default_rng(1).normal(np.interp(places, run["x"], run["temperature"]), 0.1)
lines = ["x,temperature", *(f"{place:g},{value:.2f}" for place, value in zip(places, measured, strict=True))]
Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
