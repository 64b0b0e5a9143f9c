"""An error distribution is added by one new file."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import calibrant

# Laplace's distribution at a `shape` of 1. That key is one of priors too.
NEW_FILE = """
from dataclasses import dataclass

from scipy import special, stats

from calibrant.arrays import Array
from calibrant.model.errors.distributions.distribution import Distribution


@dataclass(frozen=True)
class GeneralisedNormal(Distribution):
    name = "generalised-normal"
    parameters = {"shape": None}

    scale: Array
    shape: Array

    def log_density(self, measured):
        return stats.gennorm.logpdf(measured, self.shape, self.simulated, self.scale)

    def log_at_most(self, measured):
        return stats.gennorm.logcdf(measured, self.shape, self.simulated, self.scale)

    def log_at_least(self, measured):
        return stats.gennorm.logsf(measured, self.shape, self.simulated, self.scale)

    def information(self, measured):
        return (self.shape / self.scale) ** 2 * special.gamma(2 - 1 / self.shape) / special.gamma(1 / self.shape)

    def draw(self, rng):
        return stats.gennorm.rvs(self.shape, self.simulated, self.scale, random_state=rng)
"""
CAMPAIGN = """
simulator.python = "model.py:simulate"
parameters.a = { lower = 0, upper = 5 }
observations.file = "data.csv"
method.name = "direct"
[outputs.y]
"""
SCRIPT = """
import sys
from pathlib import Path

import numpy as np

import calibrant

for noise in sys.argv[2:]:
    Path("campaign.toml").write_text(f"{sys.argv[1]}noise = {{ {noise} }}")
    try:
        model = calibrant.load(".").model
    except calibrant.InputError as error:
        print(error)
    else:
        errors, at = model.errors.noise["y"], (np.full((1, 3), 2.0), np.array([[2.0, 1.0]]))
        print(*model.prior.names, errors.log_density(*at)[0], np.sum(errors.residuals(*at) ** 2))
"""


@pytest.mark.long
def test_keys_names_messages_and_the_likelihood_follow_from_one_new_file(tmp_path):
    package = shutil.copytree(Path(calibrant.__file__).parent, tmp_path / "calibrant")
    (package / "model/errors/distributions/generalised_normal.py").write_text(NEW_FILE)
    (tmp_path / "model.py").write_text("def simulate(a):\n    return {'y': a}\n")
    (tmp_path / "data.csv").write_text("y\n1\n2.5\n>3\n")
    noises = [
        'distribution = "generalised-normal", scale = 0.5, shape = { lower = 1, upper = 2 }',
        'prior = "gamma", shape = 2, rate = 1',
        'distribution = "generalised-normal", scale = 0.5',
        "scale = 0.5, shape = 1",
    ]
    command = [sys.executable, "-c", SCRIPT, CAMPAIGN, *noises]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.run(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    estimated, as_prior, lacking, misplaced = printed.stdout.splitlines()

    *names, log_density, squares = estimated.split()
    laplace = stats.laplace(2, 0.5)
    assert names == ["a", "noise_shape_y"]
    assert float(log_density) == pytest.approx(np.sum(laplace.logpdf([1, 2.5])) + laplace.logsf(3))
    assert float(squares) == pytest.approx(2 * (1 + 0.5) / 0.5 - 2 * laplace.logsf(3))
    assert as_prior.startswith("a noise_y ")
    assert "generalised-normal errors need a `shape`" in lacking
    assert 'give distribution = "generalised-normal"' in misplaced
