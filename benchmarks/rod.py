"""Heat in a rod whose segments each have a diffusivity of their own: a smooth problem with many parameters."""

import shutil

import numpy as np
from scipy import optimize

NOISE = 0.002
PRIOR_SD = 0.3
"""Of each diffusivity's logarithm, about 0."""
TIMES = np.array([0.003, 0.01, 0.03, 0.08, 0.2, 0.6])


def _modes(diffusivities):
    count = len(diffusivities)
    conductances = count**2 * np.asarray(diffusivities)
    to_the_right = np.append(conductances[1:], count**2)
    matrix = np.diag(conductances + to_the_right) - np.diag(conductances[1:], 1) - np.diag(conductances[1:], -1)
    return conductances, *np.linalg.eigh(matrix)


def temperatures(diffusivities):
    """Each segment's temperature at each of six times, after the left end was heated to 1 and the right held at 0."""
    conductances, rates, shapes = _modes(diffusivities)
    steady_weights = conductances[0] * shapes[0] / rates
    return ((-np.expm1(-TIMES[:, None] * rates) * steady_weights) @ shapes.T).ravel()


def simulate(**diffusivities):
    y = temperatures([diffusivities[f"d{index}"] for index in range(len(diffusivities))])
    return {"index": np.arange(len(y)), "y": y}


def measurements(count, seed):
    rng = np.random.default_rng([seed, count])
    exact = temperatures(np.exp(rng.normal(0, PRIOR_SD, count)))
    return exact + rng.normal(0, NOISE, len(exact))


def write(folder, count, seed, method='name = "emulator"'):
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(__file__, folder / "model.py")
    y = measurements(count, seed)
    np.savetxt(folder / "y.csv", np.c_[np.arange(len(y)), y], delimiter=",", header="index,y", comments="")
    lines = [f"seed = {seed}", "[simulator]", 'python = "model.py:simulate"', "[parameters]"]
    lines += [f'd{index} = {{ prior = "lognormal", mu = 0, sigma = {PRIOR_SD} }}' for index in range(count)]
    lines += ["[observations]", 'file = "y.csv"', 'coordinate = "index"', "[outputs.y]", f"noise = {NOISE}"]
    (folder / "campaign.toml").write_text("\n".join([*lines, "[method]", method, ""]))
    return folder


def _energy_and_gradient(logs, y):
    """The negative log-posterior of the diffusivities' logarithms, and its gradient by Daleckii and Krein's formula."""
    conductances, rates, shapes = _modes(np.exp(logs))
    responses = -np.expm1(-TIMES[:, None] * rates) / rates
    heating = conductances[0] * shapes[0]
    residuals = (responses * heating) @ shapes.T - y.reshape(len(TIMES), -1)
    gradient = residuals @ shapes / NOISE**2

    is_same_mode = np.eye(len(logs), dtype=bool)
    slopes = (TIMES[:, None] * np.exp(-TIMES[:, None] * rates) - responses) / rates
    quotients = (responses[:, :, None] - responses[:, None]) / np.where(is_same_mode, 1, rates[:, None] - rates)
    quotients[:, is_same_mode] = slopes
    by_modes = np.einsum("tij,ti,j->ij", quotients, gradient, heating)

    drops = np.diff(shapes, axis=0, prepend=0)
    by_conductance = np.sum((drops @ by_modes) * drops, axis=1)
    by_conductance[0] += np.sum(gradient * responses * shapes[0])
    energy = 0.5 * np.sum((residuals / NOISE) ** 2) + 0.5 * np.sum((logs / PRIOR_SD) ** 2)
    return energy, by_conductance * conductances + logs / PRIOR_SD**2


def exact(count, seed, draw_count=2500):
    """Each diffusivity's mean and sd, by Hamiltonian Monte Carlo in the metric of the Laplace approximation."""
    y = measurements(count, seed)
    rng = np.random.default_rng(0)

    def residuals(logs):
        return np.append((temperatures(np.exp(logs)) - y) / NOISE, logs / PRIOR_SD)

    fit = optimize.least_squares(residuals, np.zeros(count))
    root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
    logs = fit.x
    energy, gradient = _energy_and_gradient(logs, y)
    draws = []
    for _ in range(draw_count):
        step = rng.uniform(0.05, 0.15)
        first_momentum = rng.normal(size=count)
        momentum, new_logs, new_gradient = first_momentum, logs, gradient
        for _ in range(16):
            momentum = momentum - step / 2 * new_gradient @ root
            new_logs = new_logs + step * root @ momentum
            new_energy, new_gradient = _energy_and_gradient(new_logs, y)
            momentum = momentum - step / 2 * new_gradient @ root
        gain = energy - new_energy + (first_momentum @ first_momentum - momentum @ momentum) / 2
        if np.log(rng.random()) < gain:
            logs, energy, gradient = new_logs, new_energy, new_gradient
        draws.append(np.exp(logs))

    draws = np.array(draws[draw_count // 20 :])
    assert len(np.unique(draws[:, 0])) > len(draws) / 2, "the exact sampler rejects most of its steps"
    return {f"d{index}": (column.mean(), column.std()) for index, column in enumerate(draws.T)}
