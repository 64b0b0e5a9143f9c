"""The simulators of the stress benchmark. Each takes a control `x` and a coordinate `t`, and broadcasts over arrays.

A campaign imports this file as its simulator, and the exact posterior calls it with a column for each parameter.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special


def kinetics(x, t, k1, k2, k3, e1, e2, e3):
    """The intermediate of A → B → C with a side reaction, at the temperature x."""
    r1, r2, r3 = (k * np.exp(e * (1 - 350 / x)) for k, e in ((k1, e1), (k2, e2), (k3, e3)))
    return r1 * t * np.exp(-r2 * t) * special.exprel((r2 - r1 - r3) * t)


def compartments(x, t, volume, clearance, out_rate, back_rate):
    """A drug in the blood after an injection of the dose x, with one further compartment."""
    total = clearance / volume + out_rate + back_rate
    root = np.sqrt(total**2 - 4 * back_rate * clearance / volume)
    fast, slow = (total + root) / 2, (total - root) / 2
    return x / volume * ((fast - back_rate) * np.exp(-fast * t) + (back_rate - slow) * np.exp(-slow * t)) / root


def runoff(x, t, loss, share, quick, slow, stages):
    """The flow after three storms of strength x, of which only what exceeds a loss runs off."""
    flow = 0
    for start, depth in ((0, 1.0), (9, 0.45), (17, 1.6)):
        age = np.maximum(t - start, 1e-9)
        cascade = np.exp((stages - 1) * np.log(age / quick) - age / quick - special.gammaln(stages)) / quick
        tank = -np.expm1(-age) * np.exp(-age / slow) / slow
        flow = flow + np.maximum(x * depth - loss, 0) * (share * cascade + (1 - share) * tank)
    return flow


def vibration(x, t, stiffness, damping, speed, offset):
    """A damped mass x on a spring, let go with a push."""
    rate, frequency = damping / (2 * x), np.sqrt(stiffness / x)
    return offset + np.exp(-rate * t) * (np.cos(frequency * t) + speed / frequency * np.sin(frequency * t))


def diffusion(x, t, diffusivity, surface, background):
    """Chloride at the depth t in concrete after x years."""
    return background + (surface - background) * special.erfc(t / (2 * np.sqrt(diffusivity * x)))


def contact(x, t, modulus, gap, yield_depth, hardening):
    """The force on a ball of radius x at the travel t: nothing, then Hertz's law, then a straight line."""
    depth = np.maximum(t - gap, 0)
    elastic = np.minimum(depth, yield_depth)
    return modulus * np.sqrt(x) * (elastic**1.5 + 1.5 * hardening * np.sqrt(yield_depth) * (depth - elastic))


def saturation(x, t, top, half, hill):
    """A rate that saturates with the concentration x. It is a scalar."""
    return top / (1 + (half / x) ** hill) + 0 * t


def growth(x, t, start, rate, lag):
    """Cells that multiply after a lag, faster with more food x."""
    return start * np.exp(rate * x / (1 + x) * np.logaddexp(0, t - lag))


def creep(x, t, coefficient, exponent, time_power):
    """The strain under the stress x, by a power law in both."""
    return coefficient * x**exponent * t**time_power


def peaks(x, t, h1, c1, w1, h2, c2, w2, h3, c3, w3, baseline):
    """A spectrum of three overlapping lines, for the exposure x."""
    lines = ((h1, c1, w1), (h2, c2, w2), (h3, c3, w3))
    return baseline + x * sum(height * np.exp(-0.5 * ((t - centre) / width) ** 2) for height, centre, width in lines)


def settling(x, t, drag, density):
    """The distance that a sphere of diameter x has sunk."""
    time_scale = density * x**2 / drag
    return (1 - 1 / density) * time_scale * (t + time_scale * np.expm1(-t / time_scale))


def hardening(x, t, modulus, strength, gain, speed, rate_effect):
    """The stress at the strain t and the strain rate x: elastic, then by Voce's law."""
    flow = (strength + gain * -np.expm1(-speed * t)) * (1 + rate_effect * np.log(x))
    return np.minimum(modulus * t, flow)


def circuit(x, t, leak, ideality, shunt):
    """A diode's current at the voltage t and the temperature x, beside a shunt."""
    return leak * np.expm1(t * 11.6 / (ideality * x / 1000)) + t / shunt


@dataclass(frozen=True)
class Family:
    function: object
    priors: dict
    """Each parameter's bounds."""
    control: tuple
    span: tuple | None
    """The coordinate's range, or None for a scalar."""
    logarithmic: tuple = field(default=())
    """The parameters whose prior is log-uniform."""
    fewest_experiments: int = 1


TUNING = [
    Family(
        kinetics,
        {"k1": (0.2, 2), "k2": (0.05, 1), "k3": (0.02, 0.8), "e1": (5, 25), "e2": (5, 25), "e3": (5, 25)},
        (330, 370),
        (0.2, 8),
        fewest_experiments=3,
    ),
    Family(
        compartments,
        {"volume": (2, 30), "clearance": (0.5, 8), "out_rate": (0.2, 3), "back_rate": (0.1, 1.5)},
        (50, 200),
        (0.1, 12),
        logarithmic=("volume", "clearance"),
    ),
    Family(
        runoff,
        {"loss": (0, 12), "share": (0.2, 0.9), "quick": (0.4, 2), "slow": (5, 30), "stages": (2, 5)},
        (15, 40),
        (0.3, 35),
    ),
    Family(
        vibration, {"stiffness": (2, 6), "damping": (0.1, 1), "speed": (-2, 2), "offset": (-0.5, 0.5)}, (1, 2), (0, 8)
    ),
    Family(
        diffusion,
        {"diffusivity": (1, 300), "surface": (0.2, 3), "background": (0, 0.15)},
        (2, 20),
        (1, 90),
        logarithmic=("diffusivity",),
    ),
    Family(
        contact,
        {"modulus": (20, 200), "gap": (0, 0.3), "yield_depth": (0.2, 0.6), "hardening": (0.1, 0.7)},
        (1, 4),
        (0, 1.5),
    ),
    Family(
        saturation,
        {"top": (1, 10), "half": (0.5, 5), "hill": (0.8, 3)},
        (0.2, 10),
        None,
        logarithmic=("half",),
        fewest_experiments=12,
    ),
    Family(growth, {"start": (0.1, 100), "rate": (0.2, 2), "lag": (0, 4)}, (1, 4), (0, 10), logarithmic=("start",)),
    Family(
        creep,
        {"coefficient": (1e-5, 0.1), "exponent": (2, 8), "time_power": (0.2, 1)},
        (2, 3),
        (1, 100),
        logarithmic=("coefficient",),
        fewest_experiments=3,
    ),
    Family(
        peaks,
        {
            "h1": (1, 3),
            "c1": (2.5, 3.3),
            "w1": (0.6, 1.0),
            "h2": (1, 3),
            "c2": (4.7, 5.5),
            "w2": (0.6, 1.0),
            "h3": (1, 3),
            "c3": (7.0, 7.8),
            "w3": (0.6, 1.0),
            "baseline": (0, 1),
        },
        (0.8, 1.2),
        (0, 10),
    ),
    Family(settling, {"drag": (1, 30), "density": (1.2, 8)}, (0.5, 1.5), (0.05, 3), logarithmic=("drag",)),
]
KEPT_ASIDE = [
    Family(
        hardening,
        {"modulus": (5e3, 3e4), "strength": (100, 400), "gain": (50, 400), "speed": (5, 30), "rate_effect": (0, 0.06)},
        (1, 100),
        (0.002, 0.25),
        fewest_experiments=3,
    ),
    Family(
        circuit,
        {"leak": (1e-9, 1e-5), "ideality": (1.2, 2.2), "shunt": (10, 1e4)},
        (280, 340),
        (0.02, 0.6),
        logarithmic=("leak", "shunt"),
    ),
]
