"""A campaign for y = a x + b t, whose posterior is normal."""

import numpy as np

from helpers import write_csv

T = np.linspace(0, 2, 5)
NOISE = 0.3

CAMPAIGN = """
seed = 2
misfit = "ignore"
[simulator]
python = "model.py:simulate"
[parameters]
a = { prior = "normal", mu = 0, sigma = 1 }
b = { prior = "normal", mu = 0, sigma = 1 }
[controls]
x = { unit = "kN" }
[observations]
file = "observations.csv"
coordinate = "t"
[outputs]
y = { noise = 0.3, unit = "mm" }
total = {}
[method]
name = "emulator"
initial = 16
budget = 16
[sampler]
ess = 3000
"""

MODEL = """
def simulate(a, b, x, t):
    assert x < 50 or a < 0.5, "buckled"
    return {"y": a * x + b * t, "total": a + b}
"""


def lines(folder, more=""):
    """Write it, and return the posterior's mean and covariance."""
    x, t = np.repeat([1.0, 2.0], len(T)), np.tile(T, 2)
    y = 0.5 * x - 0.4 * t + np.random.default_rng(3).normal(0, NOISE, len(t))
    write_csv(folder / "observations.csv", x=x, t=t, y=y)
    (folder / "model.py").write_text(MODEL)
    (folder / "campaign.toml").write_text(CAMPAIGN + more)
    slopes = np.column_stack([x, t]) / NOISE
    covariance = np.linalg.inv(np.eye(2) + slopes.T @ slopes)
    return covariance @ slopes.T @ y / NOISE, covariance
