"""Campaigns on the public data sets, which are read in place from `$CALIBRANT_DATA`."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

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
misfit = "ignore"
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
misfit = "ignore"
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


def heater(
    folder,
    kernel=None,
    method="direct",
    runs=None,
    noise='{ prior = "loguniform", lower = 0.01, upper = 5 }',
    holds_one=False,
):
    files = sorted((DATA / "heater").glob("*.csv"))[:runs]
    experiments = "".join(f'[[experiments]]\nfile = "{file}"\ncontrols = {{ file = "{file}" }}\n' for file in files)
    discrepancy = f"""[outputs.T1.discrepancy]
kernel = "{kernel}"
scale = {{ prior = "halfnormal", sigma = 3 }}
length = {{ prior = "loguniform", lower = 10, upper = 10000 }}"""
    sensor = "value = 0.1714" if kernel or holds_one else 'prior = "loguniform", lower = 0.05, upper = 2'
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(HEATER)
    (folder / "campaign.toml").write_text(f"""
misfit = "ignore"
[simulator]
python = "model.py:simulate"
[parameters]
Ua = {{ prior = "loguniform", lower = 0.01, upper = 0.2 }}
Ub = {{ prior = "loguniform", lower = 0.001, upper = 0.2 }}
CpH = {{ prior = "loguniform", lower = 1, upper = 20 }}
CpS = {{ {sensor} }}
[controls]
file = {{}}
[observations]
coordinate = "Time"
{experiments}
[outputs.T1]
noise = {noise}
{discrepancy * bool(kernel)}
[method]
name = "{method}"
""")
    return folder


HYMOD = """
import csv

with open({path!r}) as file:
    WEATHER = [(float(row[1]), float(row[2])) for row in list(csv.reader(file, delimiter=";"))[1:]]

def simulate(cmax, b, alpha, Ks, Kq):
    top, soil, slow, quick, discharge = cmax / (1 + b), 0.0, 0.0, [0.0, 0.0, 0.0], []
    for rain, evaporation in WEATHER:
        filled = cmax * (1 - max(1 - soil / top, 0) ** (1 / (1 + b)))
        wetted = top * (1 - (1 - min((filled + rain) / cmax, 1)) ** (1 + b))
        runoff = rain - (wetted - soil)
        soil = max(wetted - evaporation * wetted / top, 0)
        slow += (1 - alpha) * runoff
        slow_flow, quick_flow = Ks * slow, alpha * runoff
        slow -= slow_flow
        for tank in range(3):
            held = quick[tank] + quick_flow
            quick_flow = Kq * held
            quick[tank] = held - quick_flow
        discharge.append((slow_flow + quick_flow) * 1_783_000 / 86_400)
    return {{"day": list(range(len(WEATHER))), "y": discharge}}
"""
HYMOD_PRIORS = {"cmax": (1, 500), "b": (0.1, 2), "alpha": (0.1, 0.99), "Ks": (0.001, 0.1), "Kq": (0.1, 0.99)}
HYMOD_EXACT = {
    "cmax": (194.8, 2.96),
    "b": (0.1026, 0.0024),
    "alpha": (0.438, 0.031),
    "Ks": (0.0459, 0.0058),
    "Kq": (0.5266, 0.0138),
}
MGH10_EXACT = {"b1": (0.00561, 0.000171), "b2": (6181.6, 25.4), "b3": (345.23, 0.854)}
BOXBOD_EXACT = {"b1": (218.9, 44.8), "b2": (0.624, 0.561)}


def hymod(folder, seed, method='name = "emulator"', priors=HYMOD_PRIORS, noise=None):
    """A rainfall–runoff model on a real catchment, which it fits poorly."""
    folder.mkdir(parents=True, exist_ok=True)
    path = DATA / "hymod" / "catchment.csv"
    (folder / "model.py").write_text(HYMOD.format(path=str(path)))
    discharges = [line.split(";")[3] for line in path.read_text().splitlines()[1:]]
    rows = [f"{day},{value}" for day, value in enumerate(discharges) if value != "nan"]
    (folder / "y.csv").write_text("\n".join(["day,y", *rows, ""]))
    parameters = [f"{name} = {{ lower = {low}, upper = {high} }}" for name, (low, high) in priors.items()]
    noise = noise or '{ prior = "loguniform", lower = 0.1, upper = 100 }'
    return _write_campaign(folder, seed, parameters, folder / "y.csv", "day", noise, method)


def mgh10(folder, seed, method='name = "emulator"', wide=False):
    """A thermistor's resistance, whose simulated values span twenty decades; or with `wide` priors, over a hundred."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(
        "from numpy import exp\n\ndef simulate(b1, b2, b3, x):\n    return {'y': b1 * exp(b2 / (x + b3))}\n"
    )
    parameters = [
        f'b1 = {{ prior = "loguniform", lower = {1e-4 if wide else 0.001}, upper = {1 if wide else 0.1} }}',
        f"b2 = {{ lower = {1000 if wide else 2000}, upper = {30_000 if wide else 10_000} }}",
        f"b3 = {{ lower = {50 if wide else 150}, upper = {1000 if wide else 600} }}",
    ]
    noise = '{ prior = "loguniform", lower = 0.1, upper = 1000 }'
    return _write_campaign(folder, seed, parameters, DATA / "nist" / "MGH10.csv", "x", noise, method)


def boxbod(folder, seed, method='name = "direct"'):
    """Six values of a saturating curve, whose posterior has a long thin arm."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(
        "from numpy import exp\n\ndef simulate(b1, b2, x):\n    return {'y': b1 * (1 - exp(-b2 * x))}\n"
    )
    parameters = ["b1 = { lower = 1, upper = 1000 }", 'b2 = { prior = "loguniform", lower = 0.01, upper = 10 }']
    noise = '{ prior = "loguniform", lower = 1, upper = 200 }'
    return _write_campaign(folder, seed, parameters, DATA / "nist" / "BoxBOD.csv", "x", noise, method)


def _write_campaign(folder, seed, parameters, observations, coordinate, noise, method):
    lines = [
        f"seed = {seed}",
        'misfit = "ignore"',
        "[simulator]",
        'python = "model.py:simulate"',
        "[parameters]",
        *parameters,
    ]
    lines += ["[observations]", f'file = "{observations}"', f'coordinate = "{coordinate}"']
    lines += ["[outputs.y]", f"noise = {noise}", "[method]", method, ""]
    (folder / "campaign.toml").write_text("\n".join(lines))
    return folder


BOEHM = """
import numpy as np
from scipy.integrate import odeint

def simulate(Epo_degradation_BaF3, k_exp_hetero, k_exp_homo, k_imp_hetero, k_imp_homo, k_phos, time):
    ratio = 1.4 / 0.45

    def rates(state, t):
        A, B, AA, AB, BB, nAA, nAB, nBB = state
        e = k_phos * 1.25e-7 * np.exp(-Epo_degradation_BaF3 * t)
        return [
            -2 * e * A * A - e * A * B + (2 * k_exp_homo * nAA + k_exp_hetero * nAB) / ratio,
            -2 * e * B * B - e * A * B + (2 * k_exp_homo * nBB + k_exp_hetero * nAB) / ratio,
            e * A * A - k_imp_homo * AA,
            e * A * B - k_imp_hetero * AB,
            e * B * B - k_imp_homo * BB,
            ratio * k_imp_homo * AA - k_exp_homo * nAA,
            ratio * k_imp_hetero * AB - k_exp_hetero * nAB,
            ratio * k_imp_homo * BB - k_exp_homo * nBB,
        ]

    start = [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0]
    A, B, AA, AB, BB = odeint(rates, start, time, rtol=1e-7, atol=1e-9, mxstep=5000).T[:5]
    c = 0.107
    return {
        "pSTAT5A_rel": 100 * (AB + 2 * c * AA) / (AB + c * A + 2 * c * AA),
        "pSTAT5B_rel": 100 * (AB + 2 * (1 - c) * BB) / (AB + (1 - c) * B + 2 * (1 - c) * BB),
        "rSTAT5A_rel": 100 * (AB + c * A + 2 * c * AA) / (2 * AB + c * A + 2 * c * AA + (1 - c) * (B + 2 * BB)),
    }
"""
BOEHM_RATES = ("Epo_degradation_BaF3", "k_exp_hetero", "k_exp_homo", "k_imp_hetero", "k_imp_homo", "k_phos")
BOEHM_OUTPUTS = ("pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel")
BOEHM_BEST = 138.222
"""The least negative log likelihood."""


def boehm(folder, seed, method='name = "emulator"'):
    """A stiff signalling pathway, with six rates and three noise levels that are each known within ten decades."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(BOEHM)
    prior = '{ prior = "loguniform", lower = 1e-5, upper = 1e5 }'
    lines = [f"seed = {seed}", 'misfit = "ignore"', "[simulator]", 'python = "model.py:simulate"', "[parameters]"]
    lines += [f"{name} = {prior}" for name in BOEHM_RATES]
    lines += ["[observations]", f'file = "{DATA / "boehm" / "measurements.csv"}"', 'coordinate = "time"', "[outputs]"]
    lines += [f"{name} = {{ noise = {prior} }}" for name in BOEHM_OUTPUTS]
    (folder / "campaign.toml").write_text("\n".join([*lines, "[method]", method, ""]))
    return folder


def boehm_best_draw(posterior, count=2000):
    """The least negative log likelihood, through the simulator itself, among so many of the posterior's draws."""
    model = {}
    exec(BOEHM, model)
    measured = pd.read_csv(DATA / "boehm" / "measurements.csv")
    draws = posterior.to_dataframe()
    least = np.inf
    for _, draw in draws.iloc[:: max(1, len(draws) // count)].iterrows():
        simulated = model["simulate"](*draw[list(BOEHM_RATES)], measured["time"].to_numpy())
        log_densities = [
            stats.norm.logpdf(measured[name], simulated[name], draw[f"noise_{name}"]) for name in simulated
        ]
        least = min(least, -np.sum(log_densities))
    return least


POISSON = '''
"""−div(a grad u) = 10 on the unit square, by bilinear elements on 32 × 32 squares."""
import numpy as np
from scipy import interpolate, sparse
from scipy.sparse.linalg import spsolve

ELEMENT = np.array([[4, -1, -2, -1], [-1, 4, -1, -2], [-2, -1, 4, -1], [-1, -2, -1, 4]]) / 6
X, Y = (index.ravel() for index in np.meshgrid(np.arange(32), np.arange(32), indexing="ij"))
CORNERS = (33 * X + Y)[:, None] + [0, 33, 34, 1]
INSIDE = (33 * np.arange(1, 32)[:, None] + np.arange(1, 32)).ravel()
GAUGES = np.stack(np.meshgrid(np.arange(1, 14), np.arange(1, 14), indexing="ij"), axis=-1).reshape(-1, 2) / 14

def simulate(**theta):
    a = np.array([theta[f"theta{k}"] for k in range(64)])[X // 4 + 8 * (Y // 4)]
    places = np.repeat(CORNERS, 4, axis=1).ravel(), np.tile(CORNERS, 4).ravel()
    stiffness = sparse.csr_array(((a[:, None] * ELEMENT.ravel()).ravel(), places))
    u = np.zeros(33 * 33)
    u[INSIDE] = spsolve(stiffness[INSIDE][:, INSIDE], np.full(len(INSIDE), 10 / 32**2))
    nodes = np.linspace(0, 1, 33)
    return {"m": np.arange(169), "y": interpolate.interpn((nodes, nodes), u.reshape(33, 33), GAUGES)}
'''


def poisson(folder, seed, method='name = "emulator"'):
    """Aristoff and Bangerth's 64 coefficients of an elliptic equation, from 169 values."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(POISSON)
    measured = pd.read_csv(DATA / "poisson-64" / "measurements.csv")
    measured[["m", "z"]].rename(columns={"z": "y"}).to_csv(folder / "y.csv", index=False)
    parameters = [f'theta{k} = {{ prior = "lognormal", mu = 4, sigma = 2 }}' for k in range(64)]
    return _write_campaign(folder, seed, parameters, folder / "y.csv", "m", 0.05, method)


def poisson_median_error(means):
    """The median relative error of the 64 posterior means, against the published ones."""
    published = pd.read_csv(DATA / "poisson-64" / "reference_posterior.csv")["posterior_mean"].to_numpy()
    return float(np.median(np.abs(np.asarray(means) / published - 1)))
