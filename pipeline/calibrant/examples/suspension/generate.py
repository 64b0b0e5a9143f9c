"""Write random track profiles, and what the accelerometers measured on them at three dates.

The real car is not quite the model: each sensor's response has a ripple of its own, part of which changes from one
stretch to the next. That is the error that the campaign identifies.
"""

from pathlib import Path

import numpy as np

from model import DURATION, OMEGA, SAMPLES, SENSORS, TIME, simulate

NOMINAL = dict.fromkeys(("k_primary", "c_primary", "k_front", "c_front", "k_rear", "c_rear", "k_bush"), 1.0)
DEGRADED = NOMINAL | {"c_front": 0.7, "k_front": 1.25}

FREQUENCY = np.arange(len(OMEGA)) / DURATION  # Hz


def random_heights(speed, rng):
    """Return a random track's height in mm, with an sd of 2, where a car at `speed` is at each of TIME.

    Its power spectrum is 1 / ((w² + 0.02²) (w² + 0.8²)) at the wavenumber w, in rad/m, and its mean is 0.
    """
    wavenumber = OMEGA / speed
    amplitude = 1 / np.sqrt((wavenumber**2 + 0.02**2) * (wavenumber**2 + 0.8**2))
    amplitude[0] = 0

    white_noise = rng.normal(size=len(OMEGA)) + 1j * rng.normal(size=len(OMEGA))
    height = np.fft.irfft(amplitude * white_noise)
    return 2 * height / height.std()


def stretches(count, rng, first=0):
    """Write `count` random stretches of track to files numbered from `first`, and return each one's path and speed."""
    Path("tracks").mkdir(exist_ok=True)
    tracks_and_speeds = []
    for number in range(first, first + count):
        track = f"tracks/{number:03d}.csv"
        speed = round(rng.uniform(35, 70))  # m/s
        rows = np.column_stack([speed * TIME, random_heights(speed, rng)])
        np.savetxt(track, rows, fmt="%.4f", delimiter=",", header="distance (m),height (mm)", comments="")
        tracks_and_speeds.append((track, speed))
    return tracks_and_speeds


def ripple_shapes():
    """Return the smooth curves over FREQUENCY of which a random ripple is a weighted sum: (shapes, frequencies)."""
    shapes = []
    for harmonic in range(1, 9):
        phase = np.pi * FREQUENCY * harmonic / 12
        shapes.append(np.sin(phase) / (1 + harmonic))
        shapes.append(np.cos(phase) / (1 + harmonic))
    return np.array(shapes)


def measured_signals(track, speed, parameters, rng):
    """Return what each sensor records on one stretch: the model's signal, with a ripple in its gain and 1% of noise."""
    exact = simulate(track, speed, **parameters)
    shapes = ripple_shapes()
    shared_weights = rng.normal(size=len(shapes))  # The part of this stretch's ripple that all sensors have.

    signals = []
    for index, sensor in enumerate(SENSORS):
        lasting_ripple = 0.4 * np.sin(FREQUENCY / 2 + index)
        weights = 0.15 * (shared_weights + rng.normal(size=len(shapes)))
        decibels = lasting_ripple + weights @ shapes
        gain = 10 ** (decibels / 10)

        signal = np.fft.irfft(np.fft.rfft(exact[sensor]) * gain)
        noise = rng.normal(0, 0.01 * signal.std(), SAMPLES)
        signals.append(signal + noise)
    return signals


def measure(file, tracks_and_speeds, parameters, rng):
    """Write to `file` what the sensors record on each stretch, for a car with these true parameters."""
    lines = ["track,speed,time," + ",".join(SENSORS)]
    for track, speed in tracks_and_speeds:
        signals = measured_signals(track, speed, parameters, rng)
        for row in np.column_stack([TIME, *signals]):
            time_and_signals = ",".join(f"{value:.6g}" for value in row)
            lines.append(f"{track},{speed},{time_and_signals}")
    Path(file).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    monitored_stretches = stretches(20, rng)
    reference_stretches = stretches(80, rng, first=100)
    measure("reference.csv", reference_stretches, NOMINAL, rng)
    measure("observations.csv", monitored_stretches, NOMINAL, rng)
    measure("later.csv", monitored_stretches, DEGRADED, rng)
