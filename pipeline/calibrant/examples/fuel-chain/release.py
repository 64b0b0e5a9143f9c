"""Fission gas that diffuses out of the fuel's grains, at the temperature that the thermal model gives."""

import numpy as np
import thermal

USUAL = 1700.0  # K


def simulate(power, conductivity, gap, diffusion, activation, days):
    """`diffusion` is D / a² a day at the usual temperature, and `activation` is in thousands of K."""
    temperature = thermal.simulate(power, conductivity, gap)["centre"]
    reduced_time = days * diffusion * np.exp(1000 * activation * (1 / USUAL - 1 / temperature))
    return {"released": np.tanh(4 * np.sqrt(reduced_time / np.pi))}
