"""Writes observations.csv: fifty measurements made at lam = 0.5, each with a variance of 0.06 times its square."""

from pathlib import Path

import numpy as np


def measure(path, rng):
    x = rng.uniform(-2, 2, 50)
    z = 3 * x**2 + 0.5 * x + 1.5
    sd = np.sqrt(0.06) * z
    np.savetxt(path, np.column_stack([x, rng.normal(z, sd), sd]), "%.4f", ",", header="x,z,sd", comments="")


if __name__ == "__main__":
    measure(Path(__file__).with_name("observations.csv"), np.random.default_rng(1))
