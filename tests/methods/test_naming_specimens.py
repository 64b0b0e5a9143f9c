"""How warnings and tables of points name specimens."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

import calibrant
from calibrant.infer.target import Counts
from calibrant.learn.design.regions import parameter_region
from calibrant.methods.direct.sampling import failure_warnings
from calibrant.methods.shared.emulated.reach import specimens_beyond_the_runs, specimens_near_failures
from calibrant.studies.prediction.points import Points
from helpers import DIRECT, decay, edit, write_csv

PRIORS = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.2 }"
TWO_GROUPINGS = 'a = { lower = 0, upper = 1, per = "experiment" }\nb = { lower = 0, upper = 1, per = "batch" }'


def campaign_of(folder, priors, values):
    """An experiment for each row of values, numbered from 1, and a batch for each two of them."""
    decay(folder, DIRECT)
    edit(folder, PRIORS, priors)
    experiment, t = np.indices(values.shape).reshape(2, -1)
    write_csv(folder / "observations.csv", experiment=experiment + 1, batch=experiment // 2, t=t, y=values.ravel())
    return calibrant.load(folder)


def test_one_specimen_of_many_beyond_the_runs_or_near_failures_is_named(tmp_path):
    priors = 'a = { lower = 0, upper = 4, per = "experiment" }\nb = { value = 1 }'
    campaign = campaign_of(tmp_path, priors, np.ones((30, 2)))
    region = parameter_region(campaign)
    runs = np.linspace(0, 2, 21)[:, None]
    trainings = [SimpleNamespace(case=(), region=region, x=region.to_unit(runs))]
    failed = runs[:, 0] > 1.8
    values = np.random.default_rng(0).normal(1, 0.02, (2, 200, 31))
    assert specimens_beyond_the_runs(campaign, trainings, values) is None
    assert "lies away" in specimens_near_failures(campaign, region, values, runs, failed)

    values[..., 7] += 2
    assert "In experiment '7' (a[7]), 100%" in specimens_beyond_the_runs(campaign, trainings, values)
    assert "(a[7]), the posterior lies near" in specimens_near_failures(campaign, region, values, runs, failed)

    has_failed = np.zeros((10, 30), dtype=bool)
    has_failed[:2, 6] = True
    of_task = Counts()
    of_task.count_experiments(np.ones((10, 30, 1)), np.ones_like(has_failed), has_failed)
    counts = Counts()
    counts.add(vars(of_task) | {"failed_values": []})
    (warning,) = failure_warnings(campaign, None, SimpleNamespace(counts=counts, chains=SimpleNamespace(counts=counts)))
    assert "(a[7]), the posterior lies near failures: 20%" in warning.message


def test_whole_numbers_name_specimens_beside_an_empty_cell(tmp_path):
    campaign = campaign_of(tmp_path, TWO_GROUPINGS, np.ones((4, 2)))
    points = Points.read(campaign, pd.DataFrame({"experiment": [1, 3, None], "batch": [None, None, 1], "t": 0}))
    assert [setting.labels for setting in points.settings] == [
        {"experiment": "1", "batch": "0"},
        {"experiment": "3", "batch": "1"},
        {"batch": "1"},
    ]
    assert points.columns["experiment"].tolist() == ["1", "3", ""]
