"""A copper cylinder that strikes a rigid wall: Taylor's rigid-plastic balance, with a flow stress that hardens."""

import numpy as np

DENSITY = 8930.0  # kg/m³


def simulate(length, radius, velocity, strength, hardening, offset):
    """In mm, m/s and MPa. `offset` is no property of copper, but a knob that makes up for what is wrong."""
    strain = 0.5
    for _ in range(30):
        stress = (strength + hardening * np.sqrt(strain)) * 1e6
        energy = DENSITY * (velocity + offset) ** 2 / (2 * stress)
        strain = np.log1p(energy + np.sqrt(energy**2 + 2 * energy))
    shortening = length * (1 - np.exp(-energy))
    return {"shortening": shortening, "final_radius": radius * np.exp(strain / 2), "strain": strain}
