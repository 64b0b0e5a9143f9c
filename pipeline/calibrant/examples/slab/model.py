"""A beam of particles falls squarely on a slab, in which each flies straight until it is absorbed or scattered."""

import numpy as np


def simulate(absorption, scattering, thickness, particles, seed):
    """Follow so many particles, and return the shares that come out at the back and at the front.

    `absorption` and `scattering` are the chances of each for a centimetre of flight. Scattering favours no direction.
    """
    rng = np.random.default_rng(seed)
    depths = np.zeros(int(particles))
    cosines = np.ones(int(particles))
    transmitted = reflected = 0
    while depths.size:
        depths += cosines * rng.exponential(1 / (absorption + scattering), depths.size)
        transmitted += np.sum(depths > thickness)
        reflected += np.sum(depths < 0)

        is_inside = (depths >= 0) & (depths <= thickness)
        is_scattered = rng.random(depths.size) < scattering / (absorption + scattering)
        depths = depths[is_inside & is_scattered]
        cosines = rng.uniform(-1, 1, depths.size)
    return {"transmitted": transmitted / particles, "reflected": reflected / particles}
