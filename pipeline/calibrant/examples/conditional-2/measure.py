"""Write observations.csv: fifty measurements of z = 2 x² + 2 x + 5, each with an sd of 6%."""

from pathlib import Path

import numpy as np


def measure(path, rng):
    """Write one random set of measurements to `path`."""
    x = rng.uniform(-4, 4, size=50)
    true_z = 2 * x**2 + 2 * x + 5
    sd = 0.06 * true_z
    measured_z = rng.normal(true_z, sd)

    rows = np.column_stack([x, measured_z, sd])
    np.savetxt(path, rows, fmt="%.4f", delimiter=",", header="x,z,sd", comments="")


if __name__ == "__main__":
    measure(Path(__file__).with_name("observations.csv"), np.random.default_rng(1))
