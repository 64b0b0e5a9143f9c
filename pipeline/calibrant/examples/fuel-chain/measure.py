"""Writes both campaigns' measurements, at conductivity 3, gap 6, diffusion 2e-5 and activation 30."""

from pathlib import Path

import numpy as np
import release
import thermal

rng, here = np.random.default_rng(1), Path(__file__).parent
lines = ["power,centre,edge"]
for power in (10, 15, 20, 25, 30):
    found = thermal.simulate(power, 3.0, 6.0)
    lines.append(f"{power},{found['centre'] + rng.normal(0, 15):.1f},{found['edge'] + rng.normal(0, 25):.1f}")
(here / "temperatures.csv").write_text("\n".join(lines) + "\n")

lines, days = ["power,days,released"], np.array([100.0, 200, 400, 700, 1000])
for power in (27, 31, 35):
    found = release.simulate(power, 3.0, 6.0, 2e-5, 30.0, days)["released"] * np.exp(rng.normal(0, 0.05, len(days)))
    lines += [f"{power},{day:g},{value:.5f}" for day, value in zip(days, found, strict=True)]
(here / "released.csv").write_text("\n".join(lines) + "\n")
