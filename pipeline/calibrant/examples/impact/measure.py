"""Writes observations.csv and truth.csv. The real cylinders flew 15 m/s faster than their gauge said."""

from pathlib import Path

import numpy as np
from model import simulate
from scipy.stats import qmc

rng = np.random.default_rng(1)
shots = qmc.scale(qmc.LatinHypercube(3, rng=rng).random(8), [20, 3, 150], [35, 4, 300]).round(1)
measured, true = ["length,radius,velocity,shortening"], ["length,radius,velocity,shortening,final_radius,strain"]
for length, radius, velocity in shots:
    outputs = simulate(length, radius, velocity, strength=250, hardening=300, offset=15)
    measured.append(f"{length},{radius},{velocity},{outputs['shortening'] + rng.normal(0, 0.1):.2f}")
    true.append(f"{length},{radius},{velocity}," + ",".join(f"{value:.5f}" for value in outputs.values()))
Path(__file__).with_name("observations.csv").write_text("\n".join(measured) + "\n")
Path(__file__).with_name("truth.csv").write_text("\n".join(true) + "\n")
