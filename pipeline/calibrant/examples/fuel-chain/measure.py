"""Write both campaigns' measurements: the two models' outputs at the true parameters below, with noise."""

from pathlib import Path

import numpy as np
import release
import thermal

CONDUCTIVITY = 3.0
GAP = 6.0
DIFFUSION = 2e-5
ACTIVATION = 30.0


def measure_temperatures(path, rng):
    """Write the temperatures of the pellet's centre and edge at five powers, with noise of sd 15 K and 25 K."""
    lines = ["power,centre,edge"]
    for power in (10, 15, 20, 25, 30):
        exact = thermal.simulate(power, CONDUCTIVITY, GAP)
        centre = exact["centre"] + rng.normal(0, 15)
        edge = exact["edge"] + rng.normal(0, 25)
        lines.append(f"{power},{centre:.1f},{edge:.1f}")
    path.write_text("\n".join(lines) + "\n")


def measure_release(path, rng):
    """Write the share of the gas that is released by five dates, at three powers, with a noise of 5%."""
    days = np.array([100.0, 200, 400, 700, 1000])
    lines = ["power,days,released"]
    for power in (27, 31, 35):
        exact = release.simulate(power, CONDUCTIVITY, GAP, DIFFUSION, ACTIVATION, days)
        noise_factors = np.exp(rng.normal(0, 0.05, len(days)))
        measured = exact["released"] * noise_factors
        for day, released in zip(days, measured, strict=True):
            lines.append(f"{power},{day:g},{released:.5f}")
    path.write_text("\n".join(lines) + "\n")


rng = np.random.default_rng(1)
measure_temperatures(Path(__file__).with_name("temperatures.csv"), rng)
measure_release(Path(__file__).with_name("released.csv"), rng)
