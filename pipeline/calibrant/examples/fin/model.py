"""A steel pin, 100 mm long and 6 mm thick, pressed against a wall at 100 °C in air at 20 °C."""

import numpy as np

LENGTH, DIAMETER, CONDUCTIVITY = 0.1, 0.006, 45.0
WALL, AIR = 100.0, 20.0


def simulate(film, contact, cells):
    """Return the temperature at the nodes of a mesh with so many cells, and the heat that leaves the wall.

    `film` and `contact` are the coefficients of heat transfer to the air and from the wall.
    """
    area = np.pi * DIAMETER**2 / 4
    width = LENGTH / cells
    along = CONDUCTIVITY * area / width
    to_air = film * np.pi * DIAMETER * width

    differences = np.diff(np.eye(cells + 1), axis=0)
    conductances = along * differences.T @ differences + to_air * np.eye(cells + 1)
    conductances[0, 0] += contact * area
    heating = np.zeros(cells + 1)
    heating[0] = contact * area * (WALL - AIR)

    temperature = AIR + np.linalg.solve(conductances, heating)
    heat_flow = contact * area * (WALL - temperature[0])
    return {"x": np.linspace(0, LENGTH, cells + 1), "temperature": temperature, "heat_flow": heat_flow}
