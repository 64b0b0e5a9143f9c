"""Writes observations.csv: fifty measurements of 5, with a noise variance of 2."""

from pathlib import Path

import numpy as np


def measure(path, rng):
    np.savetxt(path, rng.normal(5, np.sqrt(2), 50), "%.4f", header="z", comments="")


if __name__ == "__main__":
    measure(Path(__file__).with_name("observations.csv"), np.random.default_rng(1))
