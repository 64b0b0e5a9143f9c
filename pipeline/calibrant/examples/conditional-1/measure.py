"""Write observations.csv: fifty measurements of 5, with a noise variance of 2."""

from pathlib import Path

import numpy as np


def measure(path, rng):
    """Write one random set of measurements to `path`."""
    measured = rng.normal(5, np.sqrt(2), size=50)
    np.savetxt(path, measured, fmt="%.4f", header="z", comments="")


if __name__ == "__main__":
    measure(Path(__file__).with_name("observations.csv"), np.random.default_rng(1))
