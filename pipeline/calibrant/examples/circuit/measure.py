"""Write observations.csv from the circuit's exact solution at L = 22 mH, C = 2.2 uF and R_coil = 14 ohm, with noise."""

from pathlib import Path

import numpy as np
from scipy import signal

L = 22e-3  # H
C = 2.2e-6  # F
R_COIL = 14.0  # ohm
R_LEAK = 1e3  # ohm, across the capacitor
SUPPLY = 5.0  # V
NOISE_SD = 0.05  # V


def capacitor_voltage(resistor, time):
    """Return the capacitor's voltage at each time, in s, after the supply is switched on through `resistor`.

    With R the whole resistance in series, that is the step response of the transfer function
    SUPPLY / (L C s² + (R C + L / R_LEAK) s + 1 + R / R_LEAK).
    """
    R = resistor + R_COIL
    numerator = [SUPPLY]
    denominator = [L * C, R * C + L / R_LEAK, 1 + R / R_LEAK]
    _, voltage = signal.step((numerator, denominator), T=time)
    return voltage


rng = np.random.default_rng(1)
time = np.linspace(0, 4e-3, 51)
lines = ["resistor,time,voltage"]
for resistor in (33.0, 100.0):
    measured = capacitor_voltage(resistor, time) + rng.normal(0, NOISE_SD, len(time))
    for instant, voltage in zip(time, measured, strict=True):
        lines.append(f"{resistor},{instant:.5f},{voltage:.3f}")

Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
