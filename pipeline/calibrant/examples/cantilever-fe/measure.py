"""Writes observations.csv from beam theory at E = 70 GPa and k = 60 N/mm."""

from pathlib import Path

import numpy as np

LENGTH, BENDING, PROP = 400.0, 70e3 * 20 * 10**3 / 12, 60.0


def compliance(near, far):
    """The deflection at one of two places for a unit load at the other."""
    return near**2 * (3 * far - near) / (6 * BENDING)


rng = np.random.default_rng(1)
half = LENGTH / 2
lines = ["load,middle,tip"]
for load in (10.0, 20.0, 30.0, 40.0):
    middle = load * compliance(half, LENGTH) / (1 + PROP * compliance(half, half))
    tip = load * compliance(LENGTH, LENGTH) - PROP * middle * compliance(half, LENGTH)
    lines.append(f"{load},{middle + rng.normal(0, 0.02):.3f},{tip + rng.normal(0, 0.05):.3f}")
Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
