"""The sum of two curves, each scaled so that one function of lam restores it."""

import numpy as np


def restoring(lam):
    return lam * np.sin(10 * lam) + 1, np.sin(2 * np.pi * lam / 10) + 0.2 * np.sin(20 * np.pi * lam / 2.5) + 1.75


def simulate(lam, theta1, theta2, x):
    first, second = restoring(lam)
    return {"z": (x**2 + x + 1) * theta1 / first + (x**2 + x + 4) * theta2 / second}
