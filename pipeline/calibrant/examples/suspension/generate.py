"""Writes random track profiles, and what the accelerometers measured on them at three dates.

The real car is not quite the model: each sensor's response has a ripple of its own, part of which changes from one
stretch to the next. That is the error that the campaign identifies.
"""

from pathlib import Path

import numpy as np
from model import DURATION, OMEGA, SAMPLES, SENSORS, TIME, simulate

NOMINAL = dict.fromkeys(("k_primary", "c_primary", "k_front", "c_front", "k_rear", "c_rear", "k_bush"), 1.0)
DEGRADED = NOMINAL | {"c_front": 0.7, "k_front": 1.25}


def stretches(count, rng, first=0):
    """Writes their files, and returns each one's name and speed."""
    Path("tracks").mkdir(exist_ok=True)
    made = []
    for number in range(first, first + count):
        speed, name = round(rng.uniform(35, 70)), f"tracks/{number:03d}.csv"
        wavenumber = OMEGA / speed
        amplitude = (wavenumber > 0) / np.sqrt((wavenumber**2 + 0.02**2) * (wavenumber**2 + 0.8**2))
        height = np.fft.irfft(amplitude * (rng.normal(size=len(OMEGA)) + 1j * rng.normal(size=len(OMEGA))))
        rows = np.column_stack([speed * TIME, 2 * height / height.std()])
        np.savetxt(name, rows, "%.4f", ",", header="distance (m),height (mm)", comments="")
        made.append((name, speed))
    return made


def measure(file, made, parameters, rng):
    frequency = np.arange(len(OMEGA)) / DURATION
    waves = np.array([wave(np.pi * frequency * k / 12) / (1 + k) for k in range(1, 9) for wave in (np.sin, np.cos)])
    lines = ["track,speed,time," + ",".join(SENSORS)]
    for track, speed in made:
        exact, shared, columns = simulate(track, speed, **parameters), rng.normal(size=len(waves)), [TIME]
        for index, name in enumerate(SENSORS):
            decibels = 0.4 * np.sin(frequency / 2 + index) + 0.15 * (shared + rng.normal(size=len(waves))) @ waves
            signal = np.fft.irfft(np.fft.rfft(exact[name]) * 10 ** (decibels / 10))
            columns.append(signal + rng.normal(0, 0.01 * signal.std(), SAMPLES))
        lines += [f"{track},{speed}," + ",".join(f"{value:.6g}" for value in row) for row in np.transpose(columns)]
    Path(file).write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    monitored = stretches(20, rng)
    measure("reference.csv", stretches(80, rng, first=100), NOMINAL, rng)
    measure("observations.csv", monitored, NOMINAL, rng)
    measure("later.csv", monitored, DEGRADED, rng)
