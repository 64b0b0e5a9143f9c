"""A beam of mass M on a spring of stiffness k, set moving by a pendulum that hangs from it.

The system of section 4.1 of Perrin, "Adaptive calibration of a computer code with time-series output".
"""

from math import asin, cos, sin

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import odeint

GRAVITY = 9.81
LENGTH = 2.0

Curve = NDArray[np.float64]


def simulate(x: float, M: float, k: float, m: float, time: Curve) -> dict[str, Curve]:
    """The beam's displacement, after the pendulum of mass m is let go with x = g ℓ sin(angle)."""

    def rates(state: Curve, _: float) -> list[float]:
        position, angle, speed, spin = state.tolist()
        s = sin(angle)
        c = cos(angle)
        acceleration = (m * s * (LENGTH * spin**2 + GRAVITY * c) - k * position) / (M + m * s**2)
        return [speed, spin, acceleration, -(acceleration * c + GRAVITY * s) / LENGTH]

    at_rest = [0.0, asin(max(-1.0, min(1.0, x / (GRAVITY * LENGTH)))), 0.0, 0.0]
    states = odeint(rates, at_rest, np.append(0.0, time), rtol=1e-8, atol=1e-10)
    return {"displacement": states[1:, 0]}
