"""Solvers whose grid has `cells` steps or cells. Each takes a control `x`, and returns its own grid with a curve on it.

Parameters are numbers, or columns with a row for each parameter set.
"""

import numpy as np


def _stepped(slopes, start, end, cells, is_heun=False):
    """Return the times, and each state along them, by Euler's method or Heun's."""
    step = end / cells
    states = [np.array(np.broadcast_arrays(*start), dtype=float)]
    for _ in range(cells):
        first = np.array(slopes(*states[-1]))
        second = np.array(slopes(*(states[-1] + step * first))) if is_heun else first
        states.append(states[-1] + step * (first + second) / 2)
    return np.linspace(0, end, cells + 1), np.stack(states, axis=-1)


def _tridiagonal(diagonal, right):
    """Solve for nodes that are each tied to both neighbours by −1. The lists have an entry for each node."""
    pivots, sums = [diagonal[0]], [right[0]]
    for entry, load in zip(diagonal[1:], right[1:], strict=True):
        sums.append(load + sums[-1] / pivots[-1])
        pivots.append(entry - 1 / pivots[-1])
    values = [sums[-1] / pivots[-1]]
    for pivot, total in zip(pivots[-2::-1], sums[-2::-1], strict=True):
        values.append((total + values[-1]) / pivot)
    return np.stack(np.broadcast_arrays(*values[::-1]), axis=-1)


def cooling(x, cells, convection, radiation):
    """A body that cools from the temperature x."""
    times, states = _stepped(lambda y: [-convection * (y - 1) - radiation * (y**4 - 1)], [x + 0 * radiation], 3, cells)
    return times, states[0]


def logistic(x, cells, rate, capacity, start):
    """A population that is harvested at the rate x."""
    times, states = _stepped(lambda y: [rate * y * (1 - y / capacity) - x * y], [start], 10, cells)
    return times, states[0]


def predators(x, cells, birth, hunting, death, feeding):
    """The prey of Lotka and Volterra's model, from x of them."""

    def slopes(prey, hunters):
        return [prey * (birth - hunting * hunters), hunters * (feeding * prey - death)]

    times, states = _stepped(slopes, [x + 0 * birth, 1], 8, cells, is_heun=True)
    return times, states[0]


def epidemic(x, cells, contact, recovery, first_cases):
    """The infected share, where the share x is immune."""

    def slopes(susceptible, infected):
        return [-contact * susceptible * infected, (contact * susceptible - recovery) * infected]

    times, states = _stepped(slopes, [1 - x, first_cases], 20, cells)
    return times, states[1]


def swing(x, cells, gravity, damping):
    """A pendulum that is let go at the angle x."""

    def slopes(angle, speed):
        return [speed, -gravity * np.sin(angle) - damping * speed]

    times, states = _stepped(slopes, [x + 0 * gravity, 0], 5, cells, is_heun=True)
    return times, states[0]


def drug(x, cells, uptake, most, half, outward, back):
    """A dose x in the blood, which clears ever more slowly and exchanges with the tissue."""

    def slopes(gut, blood, tissue):
        exchange = outward * blood - back * tissue
        return [-uptake * gut, uptake * gut - most * blood / (half + blood) - exchange, exchange]

    times, states = _stepped(slopes, [x + 0 * uptake, 0, 0], 10, cells)
    return times, states[1]


def fin(x, cells, loss, tip, source):
    """The temperature along a fin whose root is held at x, with a heater at its middle."""
    width = 1 / cells
    places = np.linspace(0, 1, cells + 1)
    diagonal = [2 + loss * width**2] * (cells - 1) + [1 + tip * width]
    loads = [source * width**2 * np.exp(-20 * (place - 0.5) ** 2) for place in places[1:]]
    loads[0] = loads[0] + x
    inner = _tridiagonal(diagonal, loads)
    return places, np.concatenate([x + 0 * inner[..., :1], inner], axis=-1)


def tanks(x, cells, speed, decay, width):
    """A pulse of strength x at the end of a pipe, as upwind differences smear it."""
    times = np.linspace(0, 3, 73)
    speed, decay, width = (np.asarray(value)[..., None] for value in (speed, decay, width))
    variance = width**2 + 1 / cells / speed**2
    return times, x * np.exp(-decay / speed - (times - 1 / speed) ** 2 / variance / 2) / np.sqrt(variance)


def resampled(solver, x, cells, points, **parameters):
    """Return a solver's curve at some points, by straight lines."""
    grid, curve = solver(x, cells, **parameters)
    left = np.clip(np.searchsorted(grid, points) - 1, 0, len(grid) - 2)
    share = (points - grid[left]) / (grid[left + 1] - grid[left])
    return curve[..., left] * (1 - share) + curve[..., left + 1] * share
