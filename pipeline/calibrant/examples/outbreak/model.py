"""An epidemic in a town of 20,000 people, of whom each is susceptible, infectious or recovered."""

import numpy as np
from scipy.integrate import odeint

PEOPLE = 20_000
FIRST_CASES = 5
DAYS_IN_A_REPORT = 3


def simulate(reproduction, reported_share, infectious_days, day):
    """Return the mean number of cases that are reported in the three days up to each `day`."""

    def rates(state, _):
        susceptible, infectious = state
        infections = reproduction / infectious_days * susceptible * infectious / PEOPLE
        return [-infections, infections - infectious / infectious_days]

    ends = np.asarray(day, dtype=float)
    starts = np.maximum(ends - DAYS_IN_A_REPORT, 0)
    times = np.unique(np.concatenate([[0], starts, ends]))
    susceptible = odeint(rates, [PEOPLE - FIRST_CASES, FIRST_CASES], times, rtol=1e-10)[:, 0]
    infections = np.interp(starts, times, susceptible) - np.interp(ends, times, susceptible)
    return {"cases": reported_share * infections}
