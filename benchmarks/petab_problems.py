"""Four problems of the PEtab benchmark collection, with their published bounds as priors.

The collection (github.com/Benchmarking-Initiative/Benchmark-Models-PEtab) is read in place. `$PETAB_MODELS` names its
folder `Benchmark-Models`. The references were sampled at its commit 4d20850. The problems were chosen for the cost of
a run and for the features that `petab_simulators.py` covers, before any method was tried. The third is set aside.

One run simulates all conditions, and returns one curve with an entry for every measurement. Its parameters are all
those that the original estimates, but for the noise. Bruno, Crauste and Rahman state an sd for each measurement. Blasi
estimates one sd, of the logarithms, and here it is fixed at the published nominal value of 0.1. Its residuals are 2.5
times as large even at the best fit, so a warning of misfit is right there. A run whose solver fails gives NaN, as about
a quarter of Crauste's prior does.

    python benchmarks/petab_problems.py

compares each simulator, at the nominal parameters, with the collection's own simulated data.
"""

import ctypes
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from wide_priors_base import EMULATOR, LogUniform, Problem, Uniform

FOR_TUNING = ("Blasi_CellSystems2016", "Bruno_JExpBot2016", "Rahman_MBS2016")
SET_ASIDE = ("Crauste_CellSystems2017",)

MODEL = """\
import ctypes
from pathlib import Path

import numpy as np

LIBRARY = ctypes.CDLL(str(Path(__file__).resolve().with_name("simulator.so")))


def simulate({names}, i):
    values = np.array([{names}], dtype=float)
    curve = np.empty({count})
    LIBRARY.simulate(1, values.ctypes, curve.ctypes)
    return {{"y": curve[np.asarray(i, dtype=int) - 1]}}
"""


def _table(folder, kind, index=None):
    return pd.read_csv(folder / f"{kind}_{folder.name}.tsv", sep="\t", index_col=index)


def _prior(row):
    kind = Uniform if row["parameterScale"] == "lin" else LogUniform
    return kind(float(row["lowerBound"]), float(row["upperBound"]))


@cache
def _scratch():
    """Return a temporary folder that lasts as long as the process."""
    return tempfile.TemporaryDirectory()


@cache
def _library(folder):
    """Return a problem's compiled simulator. A problem does not hold it, as it could then not be pickled."""
    from petab_simulators import compile_simulator  # The other sets need none of its packages.

    path = Path(_scratch().name) / f"{folder.name}.so"
    compile_simulator(Petab(folder), path)
    return ctypes.CDLL(str(path))


class Petab(Problem):
    def __init__(self, folder):
        self.name = folder.name.split("_")[0].lower()
        self.folder = folder
        self.model_path = folder / f"model_{folder.name}.xml"
        self.parameters = _table(folder, "parameters", "parameterId")
        self.conditions = _table(folder, "experimentalCondition", "conditionId").drop(columns="conditionName")
        self.observables = _table(folder, "observables", "observableId")
        self.measurements = _table(folder, "measurementData")

        nominal = self.parameters["nominalValue"].to_dict()
        noises = self.measurements["noiseParameters"]
        self.sds = np.array([nominal.get(noise, noise) for noise in noises], dtype=float)
        self.measured = self.measurements["measurement"].to_numpy(dtype=float)
        self.is_logged = (self.observables["observableTransformation"] == "log").all()

        estimated = self.parameters[(self.parameters["estimate"] == 1) & ~self.parameters.index.isin(noises)]
        self.priors = {name: _prior(row) for name, row in estimated.iterrows()}
        self.nominal = estimated["nominalValue"].to_numpy(dtype=float)
        self.good_fits = [self.nominal]

    def curves(self, values):
        values = np.ascontiguousarray(values, dtype=float)
        curves = np.empty((len(values), len(self.measured)))
        _library(self.folder).simulate(len(values), values.ctypes, curves.ctypes)
        return curves

    def residuals(self, values):
        return self.residuals_of(self.curves(values))

    def residuals_of(self, curves):
        differences = np.log(curves / self.measured) if self.is_logged else curves - self.measured
        return differences / self.sds

    def write(self, folder, seed, method=EMULATOR):
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(_library(self.folder)._name, folder / "simulator.so")
        count = len(self.measured)
        (folder / "model.py").write_text(MODEL.format(names=", ".join(self.priors), count=count))
        table = pd.DataFrame({"i": np.arange(1, count + 1), "y": self.measured, "sd": self.sds})
        table.to_csv(folder / "y.csv", index=False)

        lines = [
            f"seed = {seed}",
            'misfit = "ignore"',
            "[simulator]",
            'python = "model.py:simulate"',
            'files = ["simulator.so"]',
        ]
        lines += ["[parameters]", *(f"{name} = {prior.toml()}" for name, prior in self.priors.items())]
        lines += ["[observations]", 'file = "y.csv"', 'coordinate = "i"', "[outputs.y]", 'noise = { column = "sd" }']
        if self.is_logged:
            lines.append('transform = "log"')
        (folder / "campaign.toml").write_text("\n".join([*lines, "[method]", method, ""]))
        return folder

    def published_curve(self):
        """Return the collection's own simulation of each measurement, at the nominal parameters."""
        keys = ["observableId", "simulationConditionId", "time"]
        simulated = _table(self.folder, "simulatedData").drop_duplicates(keys)
        return self.measurements[keys].merge(simulated, how="left", on=keys)["simulation"].to_numpy()


def problems(names):
    """Return the problems in these folders of the collection, or none if there is no collection."""
    collection = os.environ.get("PETAB_MODELS")
    if not collection:
        print(f"Skipping the PEtab problems ({', '.join(names)}): PETAB_MODELS is not set.")
        return []
    return [Petab(Path(collection) / name) for name in names]


def main():
    for problem in problems(sorted(FOR_TUNING + SET_ASIDE)):
        residuals = problem.residuals_of(np.array([problem.curves([problem.nominal])[0], problem.published_curve()]))
        ours, published = problem.log_likelihood_of(residuals)
        print(
            f"{problem.name}, d = {problem.dimension}: log likelihood {ours:.4f}, published {published:.4f}; "
            f"the curves differ by up to {np.ptp(residuals, axis=0).max():.1g} sd"
        )


if __name__ == "__main__":
    main()
