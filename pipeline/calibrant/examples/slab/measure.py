"""Write observations.csv: the shares of ten million particles, measured with errors of 0.005."""

from pathlib import Path

import numpy as np

from model import simulate

rng = np.random.default_rng(1)
lines = ["thickness,transmitted,reflected"]
for thickness in (0.5, 1.0, 2.0):
    shares = simulate(absorption=0.3, scattering=0.9, thickness=thickness, particles=10_000_000, seed=rng)
    transmitted, reflected = rng.normal(list(shares.values()), 0.005)
    lines.append(f"{thickness},{transmitted:.4f},{reflected:.4f}")
Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
