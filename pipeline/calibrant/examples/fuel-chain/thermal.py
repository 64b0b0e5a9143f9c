"""Steady conduction from a fuel pellet's centre, across the gap, into the cladding."""

import numpy as np

CLADDING = 620.0  # K
RADIUS = 0.0041  # m


def simulate(power, conductivity, gap):
    """In kW/m, W/m/K and kW/m²/K."""
    edge = CLADDING + power / (2 * np.pi * RADIUS * gap)
    return {"centre": edge + 1000 * power / (4 * np.pi * conductivity), "edge": edge}
