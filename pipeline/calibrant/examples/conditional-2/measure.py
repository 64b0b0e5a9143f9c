"""Writes observations.csv: fifty measurements, each with an sd of 6%."""

from pathlib import Path

import numpy as np


def measure(path, rng):
    x = rng.uniform(-4, 4, 50)
    z = 2 * x**2 + 2 * x + 5
    np.savetxt(path, np.column_stack([x, rng.normal(z, 0.06 * z), 0.06 * z]), "%.4f", ",", header="x,z,sd", comments="")


if __name__ == "__main__":
    measure(Path(__file__).with_name("observations.csv"), np.random.default_rng(1))
