"""The one shape of every method's flow: the functions that the commands call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.config.methods import Method
from calibrant.hashing import generator
from calibrant.learn.rounds import Sizes
from calibrant.studies.prediction import by_runs
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds
from calibrant_flows.session import Session


def drawer_by_runs(campaign: Campaign, points: Points, open_session: Callable[[], Session]) -> Drawer:
    """Run the simulator at each of the points' draws, and return a function that gives those runs' outputs."""
    session = open_session()
    with session.stage("simulate"):
        return by_runs.predictor(campaign, points, session.ledger, session.simulate)


def few_draws(campaign: Campaign) -> int:
    """Return the number of draws for a prediction in which each draw costs a run of an expensive simulator."""
    return 200


def stacked_values(campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
    """Stack the posterior's variables in the order of the estimated quantities, with a new specimen in each draw."""
    return campaign.prior.specimens.from_posterior(posterior, generator(campaign.seed, "new specimen"))


@dataclass(frozen=True, kw_only=True)
class Flow:
    """What a method does for each command. The defaults suit a method that predicts by running the simulator."""

    method: Method

    calibrate: Callable[[Session], None]
    """For `run`: find the posterior and publish it. Called again, it reuses every stored run and stage."""

    expected_runs: Callable[[Campaign], int]
    """For `check`: how many simulator runs the campaign takes. Raises `InputError` if the method cannot do it."""

    first_run: Callable[[Session], int]
    """For `check`: make the run that `calibrate` would begin with, and return its row in the ledger."""

    round_sizes: Callable[[Campaign], Sizes] | None = None
    """For `check`, of a method that works in rounds: the numbers of runs in the first design, a round and all."""

    runs_per_unit: Callable[[Campaign], int] = lambda campaign: 1
    """For `check`: how many runs one unit of `batch` and `budget` takes."""

    folds: Callable[[Session], Folds]
    """For `validate`: the means to calibrate again without one experiment, and to predict that one."""

    draws_wanted: Callable[[Campaign], int] = few_draws
    """For `predict`: how many of the posterior's draws to use, unless the user says."""

    simulator_values: Callable[[Campaign, Mapping[str, Array]], Array] = stacked_values
    """For `predict`: from the stored posterior's variables to draws (chain, draw, quantity) to simulate at."""

    drawer: Callable[[Campaign, Points, Callable[[], Session]], Drawer] = drawer_by_runs
    """For `predict`: a function that draws the outputs at the points.

    Its last argument opens the session. That locks the store and starts workers, so only a method that makes runs
    should call it.
    """

    predict_parameters: Callable[[Campaign, Path | pd.DataFrame | None], pd.DataFrame | None] | None = None
    """For `predict`: the answer to a table that asks about parameters, or None if the table asks for outputs."""
