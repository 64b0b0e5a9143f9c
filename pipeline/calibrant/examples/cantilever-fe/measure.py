"""Write observations.csv from beam theory at E = 70 GPa and k = 60 N/mm, with noise. All is in N and mm."""

from pathlib import Path

import numpy as np

LENGTH = 400.0
MIDDLE = LENGTH / 2
WIDTH = 20
HEIGHT = 10
MODULUS = 70e3  # E
PROP_STIFFNESS = 60.0  # k, of the spring under the middle
BENDING_STIFFNESS = MODULUS * WIDTH * HEIGHT**3 / 12


def compliance(near, far):
    """Return the unpropped beam's deflection at one of two places, for a unit load at the other.

    `near` and `far` are their distances from the clamped end, with near <= far.
    """
    return near**2 * (3 * far - near) / (6 * BENDING_STIFFNESS)


def deflections(load):
    """Return the deflections of the middle and of the tip, for a load at the tip.

    The prop pushes back on the middle with a force of its stiffness times the deflection there.
    """
    middle = load * compliance(MIDDLE, LENGTH) / (1 + PROP_STIFFNESS * compliance(MIDDLE, MIDDLE))
    prop_force = PROP_STIFFNESS * middle
    tip = load * compliance(LENGTH, LENGTH) - prop_force * compliance(MIDDLE, LENGTH)
    return middle, tip


rng = np.random.default_rng(1)
lines = ["load,middle,tip"]
for load in (10.0, 20.0, 30.0, 40.0):
    middle, tip = deflections(load)
    measured_middle = middle + rng.normal(0, 0.02)
    measured_tip = tip + rng.normal(0, 0.05)
    lines.append(f"{load},{measured_middle:.3f},{measured_tip:.3f}")

Path(__file__).with_name("observations.csv").write_text("\n".join(lines) + "\n")
