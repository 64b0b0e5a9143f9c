"""The problems that `wide_priors.py` runs. Those of `shared` are read in place from beside `$CALIBRANT_DATA`."""

import json
import runpy
import shutil
import tomllib
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

import more_wild
import petab_problems
from public_data import DATA
from wide_priors_base import EMULATOR, HalfCauchy, LogUniform, Problem, Uniform

SETS = ("shared", "tuning", "set-aside", "petab")
SHARED_FOLDER = DATA.parent / "problems"
SHARED_NAMES = ("sir", "thurber", "perelson", "one-comp", "bennett5")
SHARED_QUANTILES = {"one-comp": {"K_m": (0.0411, 0.9795, 15.0496), "V_m": (0.5944, 0.8973, 1.8995)}}
"""The 2.5%, 50% and 97.5% quantiles of the parameters whose sds hang on a tail, from the folder's SOURCE.txt."""


def _prior(keys):
    kind = keys.get("prior", "uniform")
    if kind == "halfcauchy":
        return HalfCauchy.with_scale(keys["scale"])
    return {"uniform": Uniform, "loguniform": LogUniform}[kind](keys["lower"], keys["upper"])


class Shared(Problem):
    """A campaign that exists as a folder, with its own exact means and sds."""

    def __init__(self, name):
        self.name = name
        self.folder = SHARED_FOLDER / name
        campaign = tomllib.loads((self.folder / "campaign.toml").read_text())
        self.priors = {parameter: _prior(keys) for parameter, keys in campaign["parameters"].items()}
        self.outputs = campaign["outputs"]
        for output, keys in self.outputs.items():
            if isinstance(keys["noise"], dict) and "prior" in keys["noise"]:
                self.noise_name = f"noise_{output}"
                self.noise_prior = _prior(keys["noise"])

        table = pd.read_csv(self.folder / "data.csv")
        self.columns = {column: table[column].to_numpy(dtype=float) for column in table}
        self.coordinate = campaign["observations"]["coordinate"]
        self.moments = json.loads((self.folder / "reference.json").read_text())
        self.good_fits = [np.array([self.moments[parameter][0] for parameter in self.priors])]

    @cached_property
    def simulate(self):
        return runpy.run_path(str(self.folder / "model.py"))["simulate"]

    def residuals(self, values):
        return np.array([self._residuals_of_one(row) for row in values])

    def _residuals_of_one(self, row):
        coordinates = self.columns[self.coordinate]
        try:
            simulated = self.simulate(*row, coordinates)
            return np.concatenate([self._residuals_of_output(name, simulated[name]) for name in self.outputs])
        except (ValueError, IndexError):  # A solver that gives up returns too few values.
            return np.full(len(coordinates) * len(self.outputs), np.nan)

    def _residuals_of_output(self, name, simulated):
        keys = self.outputs[name]
        measured = self.columns[name]
        if keys["noise"] == {"distribution": "poisson"}:
            deviances = 2 * special.kl_div(measured, simulated)
            return np.sign(simulated - measured) * np.sqrt(np.abs(deviances))
        differences = np.log(simulated / measured) if keys.get("transform") == "log" else simulated - measured
        return differences if self.noise_prior else differences / keys["noise"]

    def write(self, folder, seed, method=EMULATOR):
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("model.py", "data.csv"):
            shutil.copyfile(self.folder / name, folder / name)
        campaign = (self.folder / "campaign.toml").read_text().replace(EMULATOR, method)
        (folder / "campaign.toml").write_text(f'seed = {seed}\nmisfit = "ignore"\n{campaign}')
        return folder

    def reference(self):
        """Return the folder's own means and sds, with our sampler's levels of the log posterior."""
        parameters = {name: {"mean": mean, "sd": sd} for name, (mean, sd) in self.moments.items()}
        for name, (low, median, high) in SHARED_QUANTILES.get(self.name, {}).items():
            parameters[name] |= {"has_tail": True, "q2.5": low, "q50": median, "q97.5": high}
        return super().reference() | {"parameters": parameters}


def problems_of(which):
    """Return the problems of one of the `SETS`."""
    if which == "shared":
        if not SHARED_FOLDER.is_dir():
            print(f"Skipping the shared problems: there is no folder {SHARED_FOLDER}.")
            return []
        return [Shared(name) for name in SHARED_NAMES]
    if which == "petab":
        return petab_problems.problems(petab_problems.FOR_TUNING)
    if which == "set-aside":
        return more_wild.SET_ASIDE + petab_problems.problems(petab_problems.SET_ASIDE)
    return more_wild.TUNING


def add_choice_of_problems(parser):
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(SETS)}")
    parser.add_argument("--problems", nargs="+", metavar="NAME", help="only these, from any set unless one is named")


def chosen_problems(parser, arguments, default_sets):
    """Return the problems that the command line asks for."""
    for which in set(arguments.sets) - set(SETS):
        parser.error(f"there is no set '{which}'. Choose from {', '.join(SETS)}.")
    sets = arguments.sets or (SETS if arguments.problems else default_sets)
    problems = {problem.name: problem for which in sets for problem in problems_of(which)}
    for name in set(arguments.problems or ()) - set(problems):
        parser.error(f"there is no problem '{name}'. Choose from {', '.join(problems)}.")
    return [problems[name] for name in arguments.problems or problems]
