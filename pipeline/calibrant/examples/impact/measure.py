"""Write observations.csv, with the measured shortening of eight cylinders, and truth.csv, with all their outputs.

The real cylinders flew 15 m/s faster than their gauge said.
"""

from pathlib import Path

import numpy as np
from scipy.stats import qmc

from model import simulate

# The ranges of the shots' length (mm), radius (mm) and velocity (m/s).
LOWER = [20, 3, 150]
UPPER = [35, 4, 300]
NOISE_SD = 0.1  # mm

rng = np.random.default_rng(1)
unit_design = qmc.LatinHypercube(3, rng=rng).random(8)
shots = qmc.scale(unit_design, LOWER, UPPER).round(1)

observation_lines = ["length,radius,velocity,shortening"]
truth_lines = ["length,radius,velocity,shortening,final_radius,strain"]
for length, radius, velocity in shots:
    outputs = simulate(length, radius, velocity, strength=250, hardening=300, offset=15)
    controls = f"{length},{radius},{velocity}"

    measured_shortening = outputs["shortening"] + rng.normal(0, NOISE_SD)
    observation_lines.append(f"{controls},{measured_shortening:.2f}")

    true_outputs = ",".join(f"{value:.5f}" for value in outputs.values())
    truth_lines.append(f"{controls},{true_outputs}")

Path(__file__).with_name("observations.csv").write_text("\n".join(observation_lines) + "\n")
Path(__file__).with_name("truth.csv").write_text("\n".join(truth_lines) + "\n")
