"""Campaigns whose discrepancy or correlated noise is not of the plain kind, each with its exact posterior."""

import numpy as np
import pandas as pd
from scipy import special

from student_discrepancy import BOUNDS, CASES, PARAMETER_SD

SIZE = '{ prior = "loguniform", lower = 0.02, upper = 0.5 }'
# For each kind: its keys, the coordinates, and its covariance, given the distances along those, whether two values are
# of one experiment, the simulated values, and the one estimated size.
KINDS = {
    "proportional": (
        f"noise = {{ scale = 0.02, proportional = 0.05 }}\ndiscrepancy = {{ scale = {SIZE}, length = 0.7 }}",
        ["t"],
        lambda t, z, same, mean, size: (
            size**2 * np.exp(-((t / 0.7) ** 2) / 2) + (0.02**2 + (0.05 * mean[:, None]) ** 2) * np.eye(len(t))
        ),
    ),
    "correlated": (
        f"noise = {{ scale = 0.05, correlation_length = 0.4 }}\ndiscrepancy = {{ scale = {SIZE}, length = 0.7 }}",
        ["t"],
        lambda t, z, same, mean, size: size**2 * np.exp(-((t / 0.7) ** 2) / 2) + 0.05**2 * np.exp(-t / 0.4) * same,
    ),
    "field": (
        f"noise = 0.05\ndiscrepancy = {{ scale = {SIZE}, length = {{ t = 0.7, z = 2 }} }}",
        ["t", "z"],
        lambda t, z, same, mean, size: (
            size**2 * np.exp(-((t / 0.7) ** 2 + (z / 2) ** 2) / 2) + 0.05**2 * np.eye(len(t))
        ),
    ),
    "correlated field": (
        f"noise = {{ scale = {SIZE}, correlation_length = 1 }}",
        ["t", "z"],
        lambda t, z, same, mean, size: size**2 * np.exp(-np.hypot(t, z)) * same,
    ),
}


def write(folder, kind, method):
    """Write a campaign of two experiments, and return the exact mean and sd of each parameter."""
    folder.mkdir(parents=True, exist_ok=True)
    if kind == "student-t":
        return _write_student(folder, method)

    keys, coordinates, covariance = KINDS[kind]
    rng = np.random.default_rng(0)
    run = np.arange(24) % 2
    t, z = rng.uniform(0, 4, (2, 24))
    geometry = (np.abs(t[:, None] - t), np.abs(z[:, None] - z), run[:, None] == run)
    truth = 2 * np.exp(-0.7 * t[None])
    y = rng.multivariate_normal(truth[0], np.reshape(covariance(*geometry, truth, 0.1), (24, 24)))
    pd.DataFrame({"run": run, "t": t, "z": z, "y": y})[["run", *coordinates, "y"]].to_csv(
        folder / "data.csv", index=False
    )
    priors = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.4 }"
    _write_campaign(folder, "a * np.exp(-b * t)", coordinates, priors, keys, method)

    a, b = (nodes.ravel() for nodes in np.meshgrid(np.linspace(1, 3, 61)[1::2], np.linspace(0.2, 1.4, 61)[1::2]))
    mean = a[:, None] * np.exp(-b[:, None] * t)
    log_terms = []
    for size in np.geomspace(0.02, 0.5, 41)[1::2]:
        matrices = covariance(*geometry, mean, size)
        squares = np.einsum("...i,...ij,...j->...", y - mean, np.linalg.inv(matrices), y - mean)
        log_terms.append(-(squares + np.linalg.slogdet(matrices).logabsdet) / 2)
    weights = special.softmax(log_terms).sum(axis=0)
    return {name: (weights @ x, np.sqrt(weights @ x**2 - (weights @ x) ** 2)) for name, x in (("a", a), ("b", b))}


def _write_student(folder, method):
    case = CASES["gross outliers"]
    pd.DataFrame({"run": np.arange(case.count) % 2, "t": case.t, "y": case.y}).to_csv(folder / "data.csv", index=False)
    noise, scale, length = (f'{{ prior = "loguniform", lower = {lower}, upper = {upper} }}' for lower, upper in BOUNDS)
    priors = "\n".join(f'{name} = {{ prior = "normal", mu = 0, sigma = {PARAMETER_SD} }}' for name in "ab")
    keys = f'noise = {{ distribution = "student-t", scale = {noise} }}\n'
    keys += f"discrepancy = {{ scale = {scale}, length = {length} }}"
    _write_campaign(folder, "a + b * t", ["t"], priors, keys, method)
    draws, _ = case.gibbs(sweeps=1200)
    return {name: (column.mean(), column.std()) for name, column in zip("ab", draws.T, strict=False)}


def _write_campaign(folder, formula, coordinates, priors, keys, method):
    (folder / "model.py").write_text(
        f"import numpy as np\n\ndef simulate(a, b, {', '.join(coordinates)}):\n    return {{'y': {formula}}}\n"
    )
    (folder / "campaign.toml").write_text(f"""
simulator.python = "model.py:simulate"
observations = {{ file = "data.csv", coordinate = {coordinates}, experiment = "run" }}
method.name = "{method}"
sampler.ess = 500
[parameters]
{priors}
[outputs.y]
{keys}
""")
