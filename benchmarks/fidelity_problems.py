"""Problems with a coarse and a fine level, and the fine level's posterior by importance sampling."""

import shutil
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import fidelity_solvers as solvers

FAMILIES = {
    solvers.cooling: ({"convection": (0.2, 2), "radiation": (0.01, 0.2)}, (2.0,), 30),
    solvers.logistic: ({"rate": (0.5, 1.5), "capacity": (5, 20), "start": (0.1, 1)}, (0.0, 0.2), 30),
    solvers.predators: (
        {"birth": (0.7, 1.3), "hunting": (0.4, 0.9), "death": (0.6, 1.2), "feeding": (0.3, 0.7)},
        (3.0,),
        20,
    ),
    solvers.epidemic: ({"contact": (0.6, 1.5), "recovery": (0.1, 0.4), "first_cases": (0.005, 0.03)}, (0.0,), 40),
    solvers.swing: ({"gravity": (2, 6), "damping": (0.1, 0.8)}, (0.5, 1.0, 1.5), 25),
    solvers.drug: (
        {"uptake": (0.5, 2), "most": (0.5, 2), "half": (1, 4), "outward": (0.2, 0.8), "back": (0.1, 0.5)},
        (3.0, 10.0),
        40,
    ),
    solvers.fin: ({"loss": (1, 10), "tip": (0.2, 3), "source": (2, 20)}, (1.0,), 12),
    solvers.tanks: ({"speed": (0.6, 1.4), "decay": (0.05, 0.6), "width": (0.15, 0.4)}, (1.0,), 30),
}
"""For each solver: the priors' bounds, the experiments' controls, and the coarse level's cells."""

RATIO = 20
POINTS = 24

# What the coarse level returns in place of the solver's own `curve`. `unit` holds the parameters on the unit cube.
SPOILERS = {
    "useless": "np.ptp(measured) * np.sin(9 * unit.sum() + 5 * unit[0] * grid / grid[-1])",
    "mirrored": "solve(x, cells, np.append(1 - unit[0], unit[1:]))[1]",
    "false mode": "blend(unit, 1 - truth, solve(x, cells, (unit - 1 + 2 * truth).clip(0, 1))[1], 1.03 * curve)",
    "false twin": "solve(x, cells, np.where((unit - 0.5) * (truth - 0.5) < 0, 1 - unit, unit + 0.02))[1]",
    "true mode hidden": "blend(unit, truth, 1.3 * curve, blend(unit, 1 - truth, solve(x, cells, truth)[1], curve))",
    "ignores a parameter": "solve(x, cells, np.append(unit[:-1], 0.5))[1]",
    "rough": "curve + 3 * noise * np.sin(1e6 * (unit.sum() + x + grid))",
}

MODEL = """
import numpy as np
import fidelity_solvers

names, (lower, upper) = {names}, np.array({bounds}).T
truth, measured, noise = np.array({truth}), np.array({measured}), {noise}

def solve(x, cells, unit):
    return fidelity_solvers.{solver}(x, cells, **dict(zip(names, lower + unit * (upper - lower))))

def blend(unit, centre, near, far):
    return far + (near - far) * np.exp(-0.5 * np.sum((unit - centre) ** 2) / 0.12**2)

def simulate(x, cells, {arguments}):
    unit = (np.array([{arguments}]) - lower) / (upper - lower)
    grid, curve = solve(x, cells, unit)
    if cells == {coarse}:
        curve = {spoiler}
    return {{"t": grid, "y": curve}}
"""


@dataclass
class Problem:
    solver: object
    seed: int

    def __post_init__(self):
        """Draw a truth, and choose the noise under which the coarse level moves some parameter by 3 to 30 sds."""
        rng = np.random.default_rng([self.seed, *self.solver.__name__.encode()])
        self.priors, self.settings, self.coarse = FAMILIES[self.solver]
        self.fine = RATIO * self.coarse
        self.lower, self.upper = np.array(list(self.priors.values()), dtype=float).T
        self.truth = 0.5 + rng.choice([-1, 1], len(self.priors)) * rng.uniform(0.15, 0.3, len(self.priors))
        end = self.solver(self.settings[0], self.coarse, **self.values(self.truth))[0][-1]
        self.points = np.linspace(0, end, POINTS + 1)[1:]

        exact = self.simulate(self.truth, self.fine)
        slopes = optimize.approx_fprime(self.truth, lambda unit: self.simulate(unit, self.fine), 1e-6)
        moves = np.linalg.lstsq(slopes, exact - self.simulate(self.truth, self.coarse))[0]
        sds_per_noise = np.sqrt(np.diag(np.linalg.inv(slopes.T @ slopes)))
        self.bias = float(np.exp(rng.uniform(np.log(3), np.log(30))))
        self.noise = float(np.max(np.abs(moves) / sds_per_noise) / self.bias)
        self.y = exact + rng.normal(0, self.noise, len(exact))

    def __str__(self):
        return f"{self.solver.__name__} {self.seed} ({len(self.truth)} parameters, bias {self.bias:.0f} sd)"

    def values(self, unit):
        return dict(zip(self.priors, (self.lower + unit * (self.upper - self.lower)).T, strict=True))

    def simulate(self, unit, cells):
        curves = [solvers.resampled(self.solver, x, cells, self.points, **self.values(unit)) for x in self.settings]
        return np.concatenate(curves, axis=-1)

    def write(self, folder, levels, spoiler=None):
        """Write a campaign with 1, 2 or 3 levels, whose cost is their number of cells."""
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(solvers.__file__, folder)
        model = MODEL.format(
            names=list(self.priors),
            bounds=list(self.priors.values()),
            truth=self.truth.tolist(),
            noise=self.noise,
            measured=self.y[:POINTS].tolist(),
            solver=self.solver.__name__,
            arguments=", ".join(self.priors),
            coarse=self.coarse,
            spoiler=SPOILERS.get(spoiler, "curve"),
        )
        (folder / "model.py").write_text(model)
        columns = [np.repeat(self.settings, POINTS), np.tile(self.points, len(self.settings)), self.y]
        np.savetxt(folder / "y.csv", np.column_stack(columns), delimiter=",", header="x,t,y", comments="")

        cells = [self.coarse, 4 * self.coarse, self.fine] if levels == 3 else [self.coarse, self.fine]
        lines = [f"seed = {self.seed}", "[simulator]", 'python = "model.py:simulate"']
        if levels > 1:
            lines.append(f'fidelity = {{ name = "cells", levels = {cells}, costs = {cells} }}')
        lines += ["[parameters]"]
        lines += [f"{name} = {{ lower = {low}, upper = {high} }}" for name, (low, high) in self.priors.items()]
        if levels == 1:
            lines.append(f"cells = {{ value = {self.fine}, integer = true }}")
        lines += ["[controls]", "x = {}", "[observations]", 'file = "y.csv"', 'coordinate = "t"']
        lines += ["[outputs.y]", f"noise = {self.noise}", "[method]", 'name = "emulator"']
        (folder / "campaign.toml").write_text("\n".join([*lines, ""]))
        return folder

    def exact(self):
        """Each parameter's mean and sd, from a Student's t that is fitted to the weighted draws before."""
        fit = optimize.least_squares(
            lambda unit: (self.simulate(unit, self.fine) - self.y) / self.noise, self.truth, bounds=(0, 1)
        )
        centre, covariance = fit.x, np.linalg.inv(fit.jac.T @ fit.jac + 12 * np.eye(len(fit.x)))
        for count in (4000, 4000, 4000, 4000, 40000):
            proposal = stats.multivariate_t(centre, 1.5 * covariance, df=3, seed=count)
            draws = proposal.rvs(count)
            draws = draws[((draws > 0) & (draws < 1)).all(axis=1)]
            squares = np.sum(((self.simulate(draws, self.fine) - self.y) / self.noise) ** 2, axis=1)
            weights = special.softmax(-squares / 2 - proposal.logpdf(draws))
            centre, covariance = weights @ draws, np.cov(draws.T, aweights=weights, bias=True)
        sds = np.sqrt(np.diag(covariance)) * (self.upper - self.lower)
        return {name: (mean, sd) for (name, mean), sd in zip(self.values(centre).items(), sds, strict=True)}
