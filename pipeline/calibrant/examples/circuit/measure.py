"""Writes observations.csv from the circuit's exact solution at L = 22 mH, C = 2.2 uF and R_coil = 14 ohm."""

from pathlib import Path

import numpy as np
from scipy import signal

L, C, R_COIL, LEAK, VOLTS = 22e-3, 2.2e-6, 14.0, 1e3, 5.0

rng = np.random.default_rng(1)
time = np.linspace(0, 4e-3, 51)
lines = ["resistor,time,voltage"]
for resistor in (33.0, 100.0):
    R = resistor + R_COIL
    exact = signal.step(([VOLTS], [L * C, R * C + L / LEAK, 1 + R / LEAK]), T=time)[1]
    lines += [f"{resistor},{t:.5f},{v:.3f}" for t, v in zip(time, exact + rng.normal(0, 0.05, len(time)), strict=True)]
Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
