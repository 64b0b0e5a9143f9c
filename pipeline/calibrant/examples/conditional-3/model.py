"""Its shape in x depends on lam, which no theta can make up for."""

import numpy as np


def simulate(lam, theta, x):
    return {"z": (3 * x**2 + 2 * lam**2 * x + 1 + lam) * theta / (1 + lam * np.sin(10 * lam))}
