"""The vertical dynamics of a rail car on two bogies, running over a measured stretch of track.

The body and each bogie bounce and pitch, which makes six motions. They are always in this order: the body's bounce and
pitch, the front bogie's, and the rear bogie's. A primary suspension joins each of the four axles to its bogie, and a
secondary one joins each bogie to the body. The model is linear, so it is solved one frequency at a time.

Each parameter is a multiple of its nominal value: `k_` of a stiffness, and `c_` of a damping.
"""

from functools import lru_cache

import numpy as np

BODY_MASS = 32e3  # kg
BODY_PITCH_INERTIA = 1.9e6  # kg m²
BOGIE_MASS = 2.6e3  # kg
BOGIE_PITCH_INERTIA = 1.5e3  # kg m²
HALF_BASE = 9.0  # m, from the body's centre to a bogie's
HALF_WHEELBASE = 1.25  # m, from a bogie's centre to its axles

# The nominal values.
K_PRIMARY = 2.4e6  # N/m
C_PRIMARY = 2.0e4  # N s/m
K_SECONDARY = 9.0e5  # N/m
C_SECONDARY = 6.0e4  # N s/m
K_BUSH = 1.2e8  # N/m

SAMPLES = 256
DURATION = 8.0  # s
TIME = np.arange(SAMPLES) * DURATION / SAMPLES
OMEGA = 2 * np.pi * np.fft.rfftfreq(SAMPLES, DURATION / SAMPLES)  # rad/s

MASS_MATRIX = np.diag([BODY_MASS, BODY_PITCH_INERTIA, BOGIE_MASS, BOGIE_PITCH_INERTIA, BOGIE_MASS, BOGIE_PITCH_INERTIA])
# How far each axle is ahead of the body's centre, in m.
AXLES = HALF_BASE * np.array([1, 1, -1, -1]) + HALF_WHEELBASE * np.array([1, -1, 1, -1])

# How far each suspension's two ends move apart with each of the six motions: (suspensions, motions).
PRIMARY = np.array(
    [
        [0, 0, 1, HALF_WHEELBASE, 0, 0],
        [0, 0, 1, -HALF_WHEELBASE, 0, 0],
        [0, 0, 0, 0, 1, HALF_WHEELBASE],
        [0, 0, 0, 0, 1, -HALF_WHEELBASE],
    ]
)
SECONDARY = np.array([[1, HALF_BASE, -1, 0, 0, 0], [1, -HALF_BASE, 0, 0, -1, 0]])

# How far each sensor rises with each of the six motions.
SENSORS = {
    "bogie": [0, 0, 1, HALF_WHEELBASE, 0, 0],
    "body_front": [1, HALF_BASE, 0, 0, 0, 0],
    "body_rear": [1, -HALF_BASE, 0, 0, 0, 0],
}
SENSOR_MATRIX = np.array(list(SENSORS.values()))


def secondary_stiffness(s, k, c, k_bush):
    """Return a secondary suspension's force for a unit stretch, at s = i omega.

    It is a spring beside a damper. The damper is mounted on a stiff rubber bush, so those two act in series.
    """
    damper = s * c * C_SECONDARY
    bush = k_bush * K_BUSH
    return k * K_SECONDARY + damper * bush / (damper + bush)


@lru_cache(maxsize=4)
def transfer(k_primary, c_primary, k_front, c_front, k_rear, c_rear, k_bush):
    """Return each sensor's acceleration for a unit displacement of each axle: (frequencies, sensors, axles).

    With s = i omega, the motions q solve (s² M + K(s)) q = f. M is the mass matrix, K(s) holds the suspensions'
    springs and dampers, and f is the force that an axle passes on through its primary suspension.
    """
    s = 1j * OMEGA[:, None, None]
    primary = k_primary * K_PRIMARY + s * c_primary * C_PRIMARY
    front = secondary_stiffness(s, k_front, c_front, k_bush)
    rear = secondary_stiffness(s, k_rear, c_rear, k_bush)

    dynamic_stiffness = s**2 * MASS_MATRIX
    dynamic_stiffness += primary * (PRIMARY.T @ PRIMARY)
    dynamic_stiffness += front * np.outer(SECONDARY[0], SECONDARY[0])
    dynamic_stiffness += rear * np.outer(SECONDARY[1], SECONDARY[1])

    forces = primary * PRIMARY.T
    motions = np.linalg.solve(dynamic_stiffness, forces)
    return s**2 * (SENSOR_MATRIX @ motions)


@lru_cache(maxsize=512)
def excitation(track, speed):
    """Return the spectrum of each axle's displacement on the stretch in the file `track`: (frequencies, axles, 1).

    Each axle meets what the leading one met, a little later. The stretch is taken to repeat.
    """
    distance, height_in_mm = np.loadtxt(track, delimiter=",", skiprows=1).T
    leading_displacement = np.interp(speed * TIME, distance, height_in_mm / 1000)
    leading_spectrum = np.fft.rfft(leading_displacement)

    offsets = AXLES - AXLES[0]
    phase_shifts = np.exp(1j * OMEGA[:, None] * offsets / speed)
    spectra = leading_spectrum[:, None] * phase_shifts
    return spectra[:, :, None]


def simulate(track, speed, **parameters):
    """Return the times, and each sensor's acceleration in m/s², on the stretch in the file `track` at `speed` m/s."""
    spectra = transfer(**parameters) @ excitation(track, speed)
    signals = np.fft.irfft(spectra[:, :, 0], axis=0)  # (times, sensors)

    outputs = {"time": TIME}
    for sensor, signal in zip(SENSORS, signals.T, strict=True):
        outputs[sensor] = signal
    return outputs
