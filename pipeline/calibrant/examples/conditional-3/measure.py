"""Write observations.csv: fifty measurements made at lam = 0.5, each with a variance of 0.06 times its square."""

from pathlib import Path

import numpy as np


def measure(path, rng):
    """Write one random set of measurements to `path`."""
    x = rng.uniform(-2, 2, size=50)
    true_z = 3 * x**2 + 0.5 * x + 1.5
    sd = np.sqrt(0.06) * true_z
    measured_z = rng.normal(true_z, sd)

    rows = np.column_stack([x, measured_z, sd])
    np.savetxt(path, rows, fmt="%.4f", delimiter=",", header="x,z,sd", comments="")


if __name__ == "__main__":
    measure(Path(__file__).with_name("observations.csv"), np.random.default_rng(1))
