"""Campaigns on the public data sets, which are read in place from `$CALIBRANT_DATA`."""

import csv
import json
import os
from pathlib import Path

DATA = Path(os.environ.get("CALIBRANT_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data").resolve()

LYNX_HARE = """
from scipy.integrate import solve_ivp

def simulate(alpha, beta, gamma, delta, hare0, lynx0, t):
    def rates(_, y):
        return [(alpha - beta * y[1]) * y[0], (delta * y[0] - gamma) * y[1]]

    solution = solve_ivp(rates, (0, t[-1]), [hare0, lynx0], t_eval=t, method="LSODA", rtol=1e-6, atol=1e-9)
    return {"hare": solution.y[0], "lynx": solution.y[1]}
"""

NIST_PRIORS = {
    "Misra1a": [(0, 2000), (0, 0.01)],
    "Chwirut2": [(0, 2), (0, 0.1), (0, 0.2)],
    "Thurber": [(0, 5000), (0, 5000), (0, 2000), (0, 500), (0, 5), (0, 2), (0, 0.5)],
}


def lynx_hare(folder, seed):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(LYNX_HARE)
    output = 'transform = "log"\nnoise = { prior = "lognormal", mu = -1, sigma = 1 }'
    (folder / "campaign.toml").write_text(f"""
seed = {seed}
[simulator]
python = "model.py:simulate"
[parameters]
alpha = {{ prior = "normal", mu = 1, sigma = 0.5, lower = 0 }}
beta = {{ prior = "normal", mu = 0.05, sigma = 0.05, lower = 0 }}
gamma = {{ prior = "normal", mu = 1, sigma = 0.5, lower = 0 }}
delta = {{ prior = "normal", mu = 0.05, sigma = 0.05, lower = 0 }}
hare0 = {{ prior = "lognormal", mu = 2.302585093, sigma = 1 }}
lynx0 = {{ prior = "lognormal", mu = 2.302585093, sigma = 1 }}
[observations]
file = "{DATA / "lynx-hare" / "data.csv"}"
coordinate = "t"
[outputs.hare]
{output}
[outputs.lynx]
{output}
[method]
name = "direct"
""")
    return folder


def lynx_hare_errors(summary):
    """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
    with (DATA / "lynx-hare" / "reference_summary.csv").open() as file:
        pairs = [(summary["parameters"][r["parameter"].replace("sigma", "noise")], r) for r in csv.DictReader(file)]
    assert len(pairs) == 8
    return (
        max(abs(found["mean"] - float(known["mean"])) / float(known["sd"]) for found, known in pairs),
        max(abs(found["sd"] / float(known["sd"]) - 1) for found, known in pairs),
    )


def nist(folder, name, seed):
    folder.mkdir(parents=True, exist_ok=True)
    bounds = {f"b{i + 1}": pair for i, pair in enumerate(NIST_PRIORS[name])}
    formula = _certified(name)["model"].replace("^", "**")
    (folder / "model.py").write_text(
        f"from numpy import exp\n\ndef simulate({', '.join(bounds)}, x):\n    return {{'y': {formula}}}\n"
    )
    priors = "\n".join(f"{key} = {{ lower = {low}, upper = {high} }}" for key, (low, high) in bounds.items())
    (folder / "campaign.toml").write_text(f"""
seed = {seed}
[simulator]
python = "model.py:simulate"
[parameters]
{priors}
[observations]
file = "{DATA / "nist" / f"{name}.csv"}"
coordinate = "x"
[outputs.y]
noise = {{ prior = "loguniform", lower = 0.001, upper = 1000 }}
[method]
name = "direct"
""")
    return folder


def nist_misses(summary, name):
    """The certified values, the residual sd among them, that lie outside their 95% intervals."""
    certified = _certified(name)
    known = {f"b{i + 1}": value for i, value in enumerate(certified["certified"])}
    known["noise_y"] = certified["residual_sd"]
    found = summary["parameters"]
    return [key for key, value in known.items() if not found[key]["q2.5"] <= value <= found[key]["q97.5"]]


def _certified(name):
    return json.loads((DATA / "nist" / "certified.json").read_text())[name]


def _box(path, count):
    """Uniform priors over the range of a design's first columns."""
    with path.open() as file:
        header, *rows = csv.reader(file)
    columns = zip(*([float(cell) for cell in row[:count]] for row in rows), strict=True)
    pairs = zip(header, columns, strict=False)
    return "\n".join(f"{name} = {{ lower = {min(values)}, upper = {max(values)} }}" for name, values in pairs)


def flyer_aluminium(folder):
    data = DATA / "flyer-aluminium"
    (measured,) = csv.DictReader((data / "observed.csv").read_text().splitlines())
    outputs = "\n".join(f"{name} = {{ noise = {(0.01 * float(value)) ** 0.5} }}" for name, value in measured.items())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "campaign.toml").write_text(f"""
[simulator]
table = "{data / "runs.csv"}"
[parameters]
{_box(data / "runs.csv", 11)}
[observations]
file = "{data / "observed.csv"}"
[outputs]
{outputs}
[method]
name = "emulator"
""")
    return folder


def flyer_copper(folder):
    data = DATA / "flyer-copper"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "campaign.toml").write_text(f"""
constraints = ["s0 > sinf", "y0 > yinf", "s0 > y0", "sinf > yinf", "y1 > s0"]
[simulator]
table = {{ inputs = "{data / "design.csv"}", outputs = "{data / "sim_velocity.csv"}" }}
[parameters]
{_box(data / "design.csv", 12)}
[observations]
file = "{data / "observed.csv"}"
coordinate = "time_us"
[outputs.velocity]
column = "velocity_m_s"
noise = {{ prior = "loguniform", lower = 0.5, upper = 100 }}
[method]
name = "emulator"
""")
    return folder


def taylor(folder, observed, error):
    data, noise = DATA / "taylor", {"Y1": 0.9, "Y2": 0.9, "Y3": 0.3}
    outputs = "\n".join(f"{name} = {{ {f'noise = {sd}' * (name == observed)} }}" for name, sd in noise.items())
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "campaign.toml").write_text(f"""
[simulator]
table = "{data / "runs.csv"}"
[parameters]
rho0 = {{ lower = 8000, upper = 10000 }}
C0 = {{ lower = 3000, upper = 5000 }}
Gamma0 = {{ lower = 0.1, upper = 5 }}
S = {{ lower = 0.1, upper = 5 }}
Y0 = {{ lower = 330, upper = 470, role = "model-error" }}
YM = {{ lower = 70, upper = 150, role = "model-error" }}
[controls]
X1 = {{}}
X2 = {{}}
X3 = {{}}
[observations]
file = "{data / "observations.csv"}"
[outputs]
{outputs}
[method]
name = "transposition"
error = "{error}"
""")
    return folder


HEATER = """
from functools import cache

import numpy as np
from scipy.signal import lfilter

@cache
def schedule(file):
    time, first, _, power, _ = np.loadtxt(file, delimiter=",", skiprows=1).T
    seconds = np.arange(np.ceil(time[-1]) + 1)
    return seconds, np.interp(seconds, time, power), first[0]

def simulate(file, Ua, Ub, CpH, CpS):
    # Exact for a power that is held over each second: a sum of two decaying modes.
    seconds, power, ambient = schedule(file)
    half, product = ((Ua + Ub) / CpH + Ub / CpS) / 2, Ua * Ub / (CpH * CpS)
    fast = half + np.sqrt(half**2 - product)
    slow = product / fast
    modes = [lfilter([0, -np.expm1(-rate) / rate], [1, -np.exp(-rate)], power) for rate in (slow, fast)]
    return {"Time": seconds, "T1": ambient + 0.032 * Ub / (CpH * CpS) * (modes[0] - modes[1]) / (fast - slow)}
"""


def heater(folder, kernel=None, method="direct"):
    files = sorted((DATA / "heater").glob("*.csv"))
    experiments = "".join(f'[[experiments]]\nfile = "{file}"\ncontrols = {{ file = "{file}" }}\n' for file in files)
    discrepancy = f"""[outputs.T1.discrepancy]
kernel = "{kernel}"
scale = {{ prior = "halfnormal", sigma = 3 }}
length = {{ prior = "loguniform", lower = 10, upper = 10000 }}"""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(HEATER)
    (folder / "campaign.toml").write_text(f"""
[simulator]
python = "model.py:simulate"
[parameters]
Ua = {{ prior = "loguniform", lower = 0.01, upper = 0.2 }}
Ub = {{ prior = "loguniform", lower = 0.001, upper = 0.2 }}
CpH = {{ prior = "loguniform", lower = 1, upper = 20 }}
CpS = {"{ value = 0.1714 }" if kernel else '{ prior = "loguniform", lower = 0.05, upper = 2 }'}
[controls]
file = {{}}
[observations]
coordinate = "Time"
{experiments}
[outputs.T1]
noise = {{ prior = "loguniform", lower = 0.01, upper = 5 }}
{discrepancy * bool(kernel)}
[method]
name = "{method}"
""")
    return folder
