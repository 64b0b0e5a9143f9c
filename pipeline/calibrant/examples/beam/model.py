"""A cantilever with a load at its tip, in N and mm. It takes the support to be rigid, and the real one is not."""

LENGTH = 10_000.0
LOAD = 5_000.0
INERTIA = 6.66e9


def simulate(E, x):
    return {"deflection": -LOAD * x**2 * (3 * LENGTH - x) / (6 * 1000 * E * INERTIA)}
