"""A power resistor warms up, and loses its heat by conduction to its mount and by radiation."""

import numpy as np
from scipy.integrate import solve_ivp

STEFAN_BOLTZMANN = 5.670e-8
AREA = 0.008  # m²
KELVIN = 273.15


def simulate(capacity, conductance, emissivity, power, ambient, time):
    """Return its temperature in °C at some times in seconds after the power is switched on."""

    def warming(_, temperature):
        conducted = conductance * (temperature - ambient)
        radiated = emissivity * STEFAN_BOLTZMANN * AREA * ((temperature + KELVIN) ** 4 - (ambient + KELVIN) ** 4)
        return (power - conducted - radiated) / capacity

    solution = solve_ivp(warming, (0, np.max(time)), [ambient], t_eval=time, rtol=1e-9, atol=1e-9)
    return {"temperature": solution.y[0]}
