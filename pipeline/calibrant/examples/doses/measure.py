"""Write observations.csv: twelve subjects from lognormal populations, measured with errors of 0.3 mg/L."""

from pathlib import Path

import numpy as np

from model import simulate

rng = np.random.default_rng(1)
times = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
lines = ["subject,time,level"]
for subject in "ABCDEFGHIJKL":
    parameters = rng.lognormal(np.log([1.5, 0.1, 10]), [0.3, 0.2, 0.15])
    levels = rng.normal(simulate(*parameters, times)["level"], 0.3)
    lines += [f"{subject},{time:g},{level:.2f}" for time, level in zip(times, levels, strict=True)]
Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
