"""Write observations.csv: three simulated experiments at M = 2 and k = 1.2, with noise of sd 0.1."""

from pathlib import Path

import numpy as np

from model import simulate

rng = np.random.default_rng(1)
time = 10 * np.arange(101) / 101
lines = ["x,time,displacement"]
for x in (-12.0, 6.0, 15.0):
    exact = simulate(x, M=2.0, k=1.2, m=0.5, time=time)
    measured = exact["displacement"] + rng.normal(0, 0.1, len(time))
    for instant, displacement in zip(time, measured, strict=True):
        lines.append(f"{x},{instant:.6f},{displacement:.4f}")

Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
