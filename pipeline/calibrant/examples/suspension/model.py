"""The vertical dynamics of a rail car on two bogies, running over a measured stretch of track.

The body and each bogie bounce and pitch. Each parameter is a multiple of its nominal value.
"""

from functools import lru_cache

import numpy as np

BODY, BODY_PITCH, BOGIE, BOGIE_PITCH = 32e3, 1.9e6, 2.6e3, 1.5e3  # kg, and kg m²
HALF_BASE, HALF_WHEELBASE = 9.0, 1.25  # m
K_PRIMARY, C_PRIMARY, K_SECONDARY, C_SECONDARY, K_BUSH = 2.4e6, 2.0e4, 9.0e5, 6.0e4, 1.2e8  # N/m, and N s/m
SAMPLES, DURATION = 256, 8.0

TIME = np.arange(SAMPLES) * DURATION / SAMPLES
OMEGA = 2 * np.pi * np.fft.rfftfreq(SAMPLES, DURATION / SAMPLES)
AXLES = HALF_BASE * np.array([1, 1, -1, -1]) + HALF_WHEELBASE * np.array([1, -1, 1, -1])

# How each suspension's two ends move apart with: body bounce and pitch, then each bogie's bounce and pitch.
PRIMARY = np.array([[0, 0, 1, 1, 0, 0], [0, 0, 1, -1, 0, 0], [0, 0, 0, 0, 1, 1], [0, 0, 0, 0, 1, -1]])
PRIMARY = PRIMARY * [1, 1, 1, HALF_WHEELBASE, 1, HALF_WHEELBASE]
SECONDARY = np.array([[1, HALF_BASE, -1, 0, 0, 0], [1, -HALF_BASE, 0, 0, -1, 0]])
SENSORS = {
    "bogie": [0, 0, 1, HALF_WHEELBASE, 0, 0],
    "body_front": [1, HALF_BASE, 0, 0, 0, 0],
    "body_rear": [1, -HALF_BASE, 0, 0, 0, 0],
}


@lru_cache(maxsize=4)
def transfer(k_primary, c_primary, k_front, c_front, k_rear, c_rear, k_bush):
    """Each sensor's acceleration for a unit displacement of each axle: (frequencies, sensors, axles)."""
    s = 1j * OMEGA[:, None, None]
    primary = k_primary * K_PRIMARY + s * c_primary * C_PRIMARY
    stiffness = s**2 * np.diag([BODY, BODY_PITCH, BOGIE, BOGIE_PITCH, BOGIE, BOGIE_PITCH])
    stiffness += primary * (PRIMARY.T @ PRIMARY)
    for ends, k, c in zip(SECONDARY, (k_front, k_rear), (c_front, c_rear), strict=True):
        damper, bush = s * c * C_SECONDARY, k_bush * K_BUSH  # The damper is mounted on a stiff rubber bush.
        stiffness += (k * K_SECONDARY + damper * bush / (damper + bush)) * np.outer(ends, ends)
    return s**2 * (np.array(list(SENSORS.values())) @ np.linalg.solve(stiffness, primary * PRIMARY.T))


@lru_cache(maxsize=512)
def excitation(track, speed):
    """The spectrum of each axle's displacement. The stretch is taken to repeat."""
    distance, height = np.loadtxt(track, delimiter=",", skiprows=1).T
    leading = np.fft.rfft(np.interp(speed * TIME, distance, height / 1000))
    return (leading[:, None] * np.exp(1j * OMEGA[:, None] * (AXLES - AXLES[0]) / speed))[:, :, None]


def simulate(track, speed, **parameters):
    signals = np.fft.irfft((transfer(**parameters) @ excitation(track, speed))[:, :, 0], axis=0)
    return {"time": TIME, **dict(zip(SENSORS, signals.T, strict=True))}
