"""Make up the measurements: two tests at low power in observations.csv, and one at 60 W in later.csv."""

import numpy as np
import pandas as pd

from model import simulate

TRUTH = {"capacity": 30, "conductance": 0.25, "emissivity": 0.6}
TIMES = np.arange(60, 601, 60)

rng = np.random.default_rng(1)
for file, powers in (("observations.csv", (5, 10)), ("later.csv", (60,))):
    tables = []
    for power in powers:
        exact = simulate(**TRUTH, power=power, ambient=20, time=TIMES)["temperature"]
        measured = np.round(exact + rng.normal(0, 0.5, len(TIMES)), 2)
        tables.append(pd.DataFrame({"power": power, "ambient": 20, "time": TIMES, "temperature": measured}))
    pd.concat(tables).to_csv(file, index=False)
