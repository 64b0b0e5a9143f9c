"""A drug passes from the gut into the blood, and is cleared from there, each in proportion to its amount."""

import numpy as np
from scipy import special

DOSE = 100  # mg


def simulate(absorption, elimination, volume, time):
    """Return its level in the blood, in mg/L, at each time in hours after the dose."""
    absorbed = absorption * time * special.exprel((elimination - absorption) * time)
    return {"level": DOSE / volume * absorbed * np.exp(-elimination * time)}
