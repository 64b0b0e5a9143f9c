"""The sum of two curves in x, each multiplied by a parameter and divided by a wavy function of lam.

The measurements are of the plain sum. So at any lam, each parameter's true value is the function that divides it.
"""

import numpy as np


def restoring(lam):
    """Return the true theta1 and theta2 at `lam`: the values that restore the plain sum of the curves."""
    true_theta1 = lam * np.sin(10 * lam) + 1
    true_theta2 = np.sin(2 * np.pi * lam / 10) + 0.2 * np.sin(20 * np.pi * lam / 2.5) + 1.75
    return true_theta1, true_theta2


def simulate(lam, theta1, theta2, x):
    """Return z at each of the points `x`."""
    true_theta1, true_theta2 = restoring(lam)
    first_curve = (x**2 + x + 1) * theta1 / true_theta1
    second_curve = (x**2 + x + 4) * theta2 / true_theta2
    return {"z": first_curve + second_curve}
