"""Write observations.csv: negative binomial counts with a dispersion of 0.1, of which those below 3 are withheld."""

from pathlib import Path

import numpy as np

from model import simulate

rng = np.random.default_rng(1)
days = np.arange(3, 91, 3)
means = simulate(reproduction=2.2, reported_share=0.2, infectious_days=5.0, day=days)["cases"]
counts = rng.poisson(rng.gamma(10, means / 10))

lines = ["day,cases"]
for day, count in zip(days, counts, strict=True):
    lines.append(f"{day},{count if count >= 3 else '<3'}")
Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
