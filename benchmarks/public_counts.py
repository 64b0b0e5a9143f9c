"""Campaigns on the public data sets that have counts or censored values, each with its reference posterior."""

import math

import pandas as pd

from public_data import DATA

EPIDEMIC = """
import numpy as np
from scipy.integrate import odeint

def simulate(beta, gamma, day):
    def rates(state, _):
        infections = beta * state[0] * state[1] / {people}
        return [-infections, infections - gamma * state[1]]

    infected = odeint(rates, [{people} - 1, 1], np.append(0, day), rtol=1e-7, atol=1e-7)[1:, 1]
    return {returned}
"""


def _write(folder, model, campaign, method):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(model)
    (folder / "campaign.toml").write_text(
        f'[simulator]\npython = "model.py:simulate"\n{campaign}\n[method]\nname = "{method}"\n'
    )


def _moments(table, names=None):
    return {(names or {}).get(row.parameter, row.parameter): (row.mean, row.sd) for row in table.itertuples()}


def sir_counts(folder, method, number):
    campaign = f"""
[parameters]
beta = {{ prior = "lognormal", mu = {math.log(0.4)}, sigma = 0.5 }}
gamma = {{ prior = "lognormal", mu = {math.log(0.125)}, sigma = 0.2 }}
[observations]
file = "counts.csv"
coordinate = "day"
[outputs.count]
noise = {{ distribution = "binomial", trials = {{ column = "trials" }} }}
"""
    _write(folder, EPIDEMIC.format(people=1e6, returned='{"count": infected / 1e6}'), campaign, method)
    counts = pd.read_csv(DATA / "sir-counts" / "observations.csv")
    counts[counts.observation == number].to_csv(folder / "counts.csv", index=False)
    reference = pd.read_csv(DATA / "sir-counts" / "reference_posterior.csv")
    return _moments(reference[reference.observation == number])


def boarding_school(folder, method):
    campaign = f"""
[parameters]
beta = {{ prior = "normal", mu = 2, sigma = 1, lower = 0 }}
gamma = {{ prior = "normal", mu = 0.4, sigma = 0.5, lower = 0 }}
[observations]
file = "{DATA / "boarding-school" / "counts.csv"}"
coordinate = "day"
[outputs.in_bed]
noise = {{ distribution = "negative-binomial", dispersion = {{ prior = "exponential", rate = 5 }} }}
"""
    _write(folder, EPIDEMIC.format(people=763, returned='{"in_bed": infected}'), campaign, method)
    reference = pd.read_csv(DATA / "boarding-school" / "our_quadrature.csv")
    return _moments(reference[:3], {"phi_inv": "noise_dispersion_in_bed"})


MARKOV_CHAIN = """
import numpy as np

def simulate(beta, gamma, day, seed):
    return outbreak(beta, gamma, day, np.random.default_rng(seed))

def taking_off(beta, gamma, day, seed):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        run = outbreak(beta, gamma, day, rng)
        if run["in_bed"].max() >= 10:
            break
    return run

def outbreak(beta, gamma, day, rng):
    susceptible, times, infected = 762, [0.0], [1]
    for wait, choice in zip(rng.exponential(size=1600).tolist(), rng.random(1600).tolist()):
        infections, recoveries = beta * susceptible * infected[-1] / 763, gamma * infected[-1]
        if infected[-1] == 0:
            break
        is_infection = choice * (infections + recoveries) < infections
        times.append(times[-1] + wait / (infections + recoveries))
        infected.append(infected[-1] + (1 if is_infection else -1))
        susceptible -= is_infection
    return {"in_bed": np.array(infected)[np.searchsorted(times, day, side="right") - 1]}
"""


def stochastic_school(folder, seed, function="simulate"):
    """The boarding school as one realisation of the Markov chain with the same rates.

    The `function` "taking_off" repeats an outbreak that dies out, as the warning `scatter-not-normal` advises.
    """
    boarding_school(folder, "emulator")
    (folder / "model.py").write_text(MARKOV_CHAIN)
    text = (folder / "campaign.toml").read_text().replace("[simulator]", '[simulator]\nstochastic = "physical"')
    (folder / "campaign.toml").write_text(
        f'seed = {seed}\nmisfit = "ignore"\n' + text.replace(":simulate", ":" + function)
    )
    reference = pd.read_csv(DATA / "boarding-school" / "our_stochastic_posterior.csv")
    return _moments(reference[:3], {"phi_inv": "noise_dispersion_in_bed"})


def motorette(folder, method):
    model = (
        'import math\n\ndef simulate(a, b, temp_C):\n    return {"hours": math.exp(a + 1000 * b / (temp_C + 273.2))}\n'
    )
    campaign = f"""
[parameters]
a = {{ lower = -50, upper = 10 }}
b = {{ lower = 0, upper = 25 }}
[controls]
temp_C = {{}}
[observations]
file = "{DATA / "motorette" / "lifetimes.csv"}"
[outputs.hours]
transform = "log"
noise = {{ prior = "loguniform", lower = 0.2, upper = 3 }}
censored = {{ above = {{ column = "failed", equals = 0 }} }}
"""
    _write(folder, model, campaign, method)
    reference = pd.read_csv(DATA / "motorette" / "our_quadrature.csv")
    return _moments(reference[reference.rows == "all_40"], {"sigma": "noise_hours"})
