"""Made-up systems that differ from their simulators, each in one way. Nothing here uses Calibrant.

A problem is one of the stress families, or a two-parameter rise, with four experiments of forty points or with 24
scalars. Its truth is drawn from the middle 70% of the prior, and its noise is 1% of the measurements' variation.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import stress_families
from stress_families import Family

PARAMETER_KINDS = ("drift", "outliers", "understated", "growing", "specimens")
MECHANISMS = ("lag", "saturation", "control", "source")
KINDS = ("fits", *PARAMETER_KINDS, *MECHANISMS)


def rise(x, t, gain, time_constant):
    return gain * x * -np.expm1(-t / time_constant)


RISE = Family(rise, {"gain": (0.5, 5), "time_constant": (0.5, 6)}, (1, 4), (0.25, 10))
FAMILIES = {family.function.__name__: family for family in (RISE, *stress_families.TUNING, *stress_families.KEPT_ASIDE)}
FOR_TUNING = ("rise", "compartments", "vibration", "diffusion", "saturation", "creep")
SET_ASIDE = ("growth", "hardening")


@dataclass
class MisfitProblem:
    name: str
    kind: str
    seed: int
    points: int = 40

    def __post_init__(self):
        self.family = family = FAMILIES[self.name]
        rng = np.random.default_rng([self.seed, KINDS.index(self.kind), len(self.name)])
        self.truth = {}
        for name, (lower, upper) in family.priors.items():
            share = rng.uniform(0.15, 0.85)
            is_logarithmic = name in family.logarithmic
            self.truth[name] = lower * (upper / lower) ** share if is_logarithmic else lower + share * (upper - lower)

        # The experiments leave a third of their own range of the control untested.
        lower, upper = family.control
        self.controls = np.linspace(lower, lower + 0.75 * (upper - lower), 4 if family.span else 24)
        self.new_controls = {"within": rng.uniform(self.controls[0], self.controls[-1]), "beyond": upper}
        self.t = np.linspace(*family.span, self.points) if family.span else np.zeros(1)
        self.strength = rng.uniform(0.5, 1.5)
        self.y = self._measure(rng)

    @cached_property
    def ideal(self):
        return self.simulate(self.controls[:, None], **self.truth)

    @cached_property
    def noise(self):
        return float(0.01 * self.ideal.std())

    def simulate(self, x, **parameters):
        return self.family.function(x, self.t, **parameters)

    def system(self, x):
        """Return the real system's noiseless response at a control, or at a column of them."""
        ideal = self.simulate(x, **self.truth)
        variation = self.ideal.std()
        lower, upper = self.controls[[0, -1]]
        if self.kind == "lag":
            delays = 0.03 * self.strength * np.ptp(self.t) * -np.log((np.arange(40) + 0.5) / 40)
            earlier = [self.family.function(x, np.maximum(self.t - delay, self.t[0]), **self.truth) for delay in delays]
            return np.mean(earlier, axis=0)
        if self.kind == "saturation":
            return ideal - 0.04 * self.strength * (ideal - self.ideal.min()) ** 2 / variation
        if self.kind == "control":
            return self.simulate(x * (1 + 0.08 * self.strength * ((x - lower) / (upper - lower)) ** 2), **self.truth)
        if self.kind == "source":
            late = ((self.t - self.t[0]) / np.ptp(self.t)) ** 2 if np.ptp(self.t) else 1.0
            return ideal + 0.2 * self.strength * variation * late * (0.3 + (x - lower) / (upper - lower))
        return ideal

    def _measure(self, rng):
        y = self.system(self.controls[:, None])
        errors = self.noise * rng.standard_normal(y.shape)
        if self.kind == "drift":
            length = np.exp(rng.uniform(np.log(0.05), np.log(0.6))) * (np.ptp(self.t) or 1)
            distances = np.abs(self.t[:, None] - self.t) / length
            correlation = np.exp(-distances if rng.random() < 0.5 else -(distances**2) / 2)
            root = np.linalg.cholesky(correlation + 1e-8 * np.eye(len(self.t)))
            errors += 3 * self.strength * self.noise * rng.standard_normal(y.shape) @ root.T
        elif self.kind == "outliers":
            errors += (rng.random(y.shape) < 0.05) * self.noise * rng.uniform(8, 40, y.shape)
        elif self.kind == "understated":
            errors *= 3 * self.strength
        elif self.kind == "growing":
            errors += 5 * self.strength * self.noise * y / np.sqrt(np.mean(y**2)) * rng.standard_normal(y.shape)
        elif self.kind == "specimens":
            own = {name: value * (1 + 0.05 * rng.standard_normal((len(y), 1))) for name, value in self.truth.items()}
            y = self.simulate(self.controls[:, None], **own)
        return y + errors

    def write(self, folder, method, misfit="estimate"):
        """Write the campaign into `folder`, and return that."""
        family = self.family
        folder.mkdir(parents=True, exist_ok=True)
        names = ", ".join(family.priors)
        signature, call = (f"x, t, {names}", "t") if family.span else (f"x, {names}", "0.0")
        source = Path(stress_families.__file__).read_text().split("@dataclass")[0]
        source += "def rise(x, t, gain, time_constant):\n    return gain * x * -np.expm1(-t / time_constant)\n\n\n"
        source += f"def simulate({signature}):\n    return {{'y': {self.name}(x, {call}, {names})}}\n"
        (folder / "model.py").write_text(source)

        rows = np.column_stack([np.repeat(self.controls, len(self.t)), np.resize(self.t, self.y.size), self.y.ravel()])
        np.savetxt(folder / "data.csv", rows, delimiter=",", header="x,t,y", comments="")
        lines = [f"seed = {self.seed}", f'misfit = "{misfit}"', "[simulator]", 'python = "model.py:simulate"']
        lines.append("[parameters]")
        for name, (lower, upper) in family.priors.items():
            prior = "loguniform" if name in family.logarithmic else "uniform"
            lines.append(f'{name} = {{ prior = "{prior}", lower = {lower}, upper = {upper} }}')
        lines += ["[controls]", "x = {{ lower = {}, upper = {} }}".format(*family.control)]
        lines += ["[observations]", 'file = "data.csv"', 'coordinate = "t"' if family.span else ""]
        lines += ["[outputs.y]", f"noise = {self.noise!r}", "[method]", f'name = "{method}"', ""]
        (folder / "campaign.toml").write_text("\n".join(lines))
        return folder
