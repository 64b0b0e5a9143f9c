"""Test problems with a known truth, each written as an ordinary campaign."""

import importlib.util
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats

import calibrant.examples

PENDULUM = (Path(calibrant.examples.__file__).parent / "pendulum" / "model.py").read_text()

REACTOR = '''
"""A batch reactor, A → B → C with a side reaction A → D: three Arrhenius rates, each with two parameters."""
import numpy as np

def simulate(x, k1, k2, k3, e1, e2, e3, time):
    r1, r2, r3 = (k * np.exp(e * (1 - 350 / x)) for k, e in ((k1, e1), (k2, e2), (k3, e3)))
    a, gap = np.exp(-(r1 + r3) * time), (r2 - r1 - r3) * time + 1e-300
    return {"A": a, "B": r1 * time * a * -np.expm1(-gap) / gap}
'''

FRONT = '''
"""A decaying solute carried down a column, seen at depth x: the closed form for a step at the inlet."""
import numpy as np
from scipy.special import erfc, erfcx

def simulate(x, speed, dispersion, decay, time):
    u, width = np.sqrt(speed**2 + 4 * decay * dispersion), 2 * np.sqrt(dispersion * time)
    ahead, behind = (x - u * time) / width, (x + u * time) / width
    fading = np.exp((speed - u) * x / (2 * dispersion))
    return {"concentration": 0.5 * fading * (erfc(ahead) + np.exp(-(ahead**2)) * erfcx(behind))}
'''

DOSE = '''
"""A drug in the blood after an oral dose x. Swapping the two rates changes nothing, so there are two equal modes."""
import numpy as np

def simulate(x, absorption, elimination, time):
    slower, gap = min(absorption, elimination), abs(absorption - elimination) + 1e-300
    return {"concentration": x * np.exp(-slower * time) * -np.expm1(-gap * time) / gap}
'''


@dataclass(frozen=True)
class Problem:
    source: str
    priors: dict
    truth: dict
    control: tuple
    times: np.ndarray
    noise: float
    fixed: dict
    settings: tuple | None = None
    """The experiments' controls; without them, three are drawn for each seed."""

    def write(self, folder, seed, method, noise=None):
        """Write the campaign, and return the exact posterior's means and sds."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.py").write_text(self.source)
        spec = importlib.util.spec_from_file_location("model", folder / "model.py")
        spec.loader.exec_module(model := importlib.util.module_from_spec(spec))
        rng, noise = np.random.default_rng(seed), noise or self.noise
        settings = self.settings or rng.uniform(*self.control, 3).tolist()

        def curves(values):
            given = dict(zip(self.priors, values, strict=True)) | self.fixed
            runs = [model.simulate(x=x, time=self.times, **given) for x in settings]
            return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}

        measured = {name: y + rng.normal(0, noise, len(y)) for name, y in curves(self.truth.values()).items()}
        columns = {"x": np.repeat(settings, len(self.times)), "time": np.tile(self.times, len(settings)), **measured}
        np.savetxt(
            folder / "y.csv",
            np.column_stack(list(columns.values())),
            delimiter=",",
            header=",".join(columns),
            comments="",
        )
        lines = [f"seed = {seed}", "[simulator]", 'python = "model.py:simulate"', "[parameters]"]
        lines += [f"{name} = {{ lower = {low}, upper = {high} }}" for name, (low, high) in self.priors.items()]
        lines += [f"{name} = {{ value = {value} }}" for name, value in self.fixed.items()]
        lines += ["[controls]", "x = {{ lower = {}, upper = {} }}".format(*self.control)]
        lines += ["[observations]", 'file = "y.csv"', 'coordinate = "time"', "[outputs]"]
        lines += [f"{name} = {{ noise = {noise} }}" for name in measured]
        (folder / "campaign.toml").write_text("\n".join([*lines, "[method]", method, ""]))
        return lambda: self._exact(lambda v: np.concatenate([(y - measured[n]) / noise for n, y in curves(v).items()]))

    def _exact(self, residuals):
        """Importance sampling around the least-squares fit, sharing no code with the product."""
        low, high = np.array(list(self.priors.values())).T
        fit = optimize.least_squares(residuals, list(self.truth.values()), bounds=(low, high), diff_step=1e-4)
        centre, covariance = fit.x, np.linalg.inv(fit.jac.T @ fit.jac + np.diag(12 / (high - low) ** 2))
        for power in (6 + len(low) // 2, 6 + len(low)):
            normal = special.ndtri(stats.qmc.Sobol(len(low), rng=0).random_base2(power))
            draws = centre + 1.3 * normal @ np.linalg.cholesky(covariance).T
            inside = ((draws > low) & (draws < high)).all(axis=1)
            draws, normal = draws[inside], normal[inside]
            weights = special.softmax(
                [0.5 * (z @ z - np.sum(residuals(v) ** 2)) for v, z in zip(draws, normal, strict=True)]
            )
            centre, covariance = weights @ draws, np.cov(draws.T, aweights=weights, bias=True)
        return dict(zip(self.priors, zip(centre, np.sqrt(np.diag(covariance)), strict=True), strict=True))


PROBLEMS = {
    "pendulum": Problem(
        PENDULUM,
        {"M": (0.5, 2.5), "k": (0.5, 2.5)},
        {"M": 2.0, "k": 1.2},
        (-19.62, 19.62),
        10 * np.arange(101) / 101,
        0.1,
        {"m": 0.5},
    ),
    "reactor": Problem(
        REACTOR,
        {"k1": (0.2, 2), "k2": (0.05, 1), "k3": (0.02, 0.8), "e1": (5, 25), "e2": (5, 25), "e3": (5, 25)},
        {"k1": 0.9, "k2": 0.3, "k3": 0.25, "e1": 12.0, "e2": 18.0, "e3": 15.0},
        (330, 370),
        np.linspace(0.2, 8, 40),
        0.01,
        {},
        (332.0, 350.0, 368.0),
    ),
    "front": Problem(
        FRONT,
        {"speed": (0.5, 2), "dispersion": (0.002, 0.03), "decay": (0, 0.5)},
        {"speed": 1.1, "dispersion": 0.008, "decay": 0.15},
        (1, 2),
        np.linspace(0.02, 4, 150),
        0.02,
        {},
        (1.0, 2.0),
    ),
    "dose": Problem(
        DOSE,
        {"absorption": (0.05, 10), "elimination": (0.05, 5)},
        {"absorption": 2.0, "elimination": 0.25},
        (9, 11),
        np.linspace(0.25, 12, 16),
        0.05,
        {},
        (10.0,),
    ),
}


def errors(parameters, exact):
    """The worst error of a mean in exact sds, and the least and the greatest ratio of sds."""
    ratios = [parameters[name]["sd"] / sd for name, (_, sd) in exact.items()]
    return (
        max(abs(parameters[name]["mean"] - mean) / sd for name, (mean, sd) in exact.items()),
        min(ratios),
        max(ratios),
    )


def matches(parameters, exact):
    off, narrowest, widest = errors(parameters, exact)
    return bool(off <= 0.25 and narrowest >= 0.8 and widest <= 1.25)
