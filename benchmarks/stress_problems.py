"""Random calibration problems whose simulators may misfit, with exact posteriors that share no code with Calibrant."""

import shutil
from dataclasses import dataclass

import numpy as np
from scipy import optimize

import stress_families

MISFITS = ("none", "correlated errors", "missing mechanism", "specimens differ")
MISFIT_SIZE = 3
"""A misfit's root mean square, in sds of the white noise."""


@dataclass
class Problem:
    """Parameters are handled on the unit cube, over which their priors are uniform."""

    family: stress_families.Family
    seed: int
    x: np.ndarray
    t: np.ndarray
    misfit: str
    estimates_noise: bool
    on_bound: bool
    fails_beyond: float | None = None
    """Runs fail where the first parameter lies between this and the nearer end of the unit interval."""
    truth: np.ndarray = None
    noise: float = None
    y: np.ndarray = None

    @classmethod
    def draw(cls, family, seed):
        rng = np.random.default_rng([seed, *family.function.__name__.encode()])
        experiments = max(family.fewest_experiments, rng.choice([1, 1, 3, 5, 20]))
        settings = np.linspace(*family.control, 2 * experiments + 1)[1::2]
        if family.span is None:
            times = np.zeros(1)
        else:
            times = np.linspace(*family.span, 25 if experiments > 5 else rng.choice([30, 300 // experiments]))
        problem = cls(
            family,
            seed,
            x=np.repeat(settings, len(times)),
            t=np.tile(times, experiments),
            misfit=MISFITS[(seed + len(family.priors)) % (4 if experiments > 1 else 3)],
            estimates_noise=rng.random() < 0.5,
            on_bound=rng.random() < 0.2,
        )
        problem.truth = rng.uniform(0.2, 0.8, len(family.priors))
        if rng.random() < 0.2:
            problem.fails_beyond = 0.85 if problem.truth[0] < 0.5 else 0.15
        problem._measure(rng, widths_per_sd=np.exp(rng.uniform(np.log(20), np.log(500))))
        return problem

    def __str__(self):
        traits = [f"{len(self.truth)} parameters", f"{len(np.unique(self.x))} × {len(np.unique(self.t))}", self.misfit]
        traits += ["estimated noise"] if self.estimates_noise else []
        traits += ["on a bound"] if self.on_bound else []
        traits += ["fails"] if self.fails_beyond else []
        return f"{self.family.function.__name__} {self.seed} ({', '.join(traits)})"

    def values(self, unit):
        """From rows on the unit cube to each parameter's values, by name."""
        values = {}
        for (name, (low, high)), share in zip(self.family.priors.items(), np.moveaxis(unit, -1, 0), strict=True):
            is_logarithmic = name in self.family.logarithmic
            values[name] = low * (high / low) ** share if is_logarithmic else low + (high - low) * share
        return values

    def simulate(self, unit):
        columns = {name: value[..., None] for name, value in self.values(unit).items()}
        return self.family.function(self.x, self.t, **columns)

    def _measure(self, rng, widths_per_sd):
        """Choose the noise so that a typical prior is so many posterior sds wide, and make up the measurements."""
        if self.on_bound:
            self.truth[-1] = 0.999
        slopes = optimize.approx_fprime(self.truth, self.simulate, 1e-6)
        sds_per_noise = np.sqrt(np.diag(np.linalg.pinv(slopes.T @ slopes)))
        # The worst determined parameter is still narrowed tenfold, and the best at most some thousandfold.
        self.noise = min(1 / widths_per_sd / np.exp(np.log(sds_per_noise + 1e-300).mean()), 0.1 / sds_per_noise.max())
        self.noise = float(max(self.noise, 1e-3 / np.median(sds_per_noise)))

        exact = self.simulate(self.truth)
        misfit = np.zeros(len(exact))
        if self.misfit == "correlated errors":
            for index in range(len(exact)):
                misfit[index] = 0.9 * misfit[index - 1] + rng.normal()
        elif self.misfit == "missing mechanism":  # A gain that wanders along the curve, or along the control.
            along = self.x if self.family.span is None else self.t
            misfit = exact * np.sin(9 * (along - along.min()) / np.ptp(along) + rng.uniform(0, 6))
        elif self.misfit == "specimens differ":
            experiment = np.unique(self.x, return_inverse=True)[1]
            misfit = np.sum(slopes * rng.normal(size=(experiment.max() + 1, len(self.truth)))[experiment], axis=1)
        misfit *= MISFIT_SIZE * self.noise / (np.sqrt(np.mean(misfit**2)) or 1)
        self.y = exact + misfit + rng.normal(0, self.noise, len(exact))

    def write(self, folder, method='name = "emulator"'):
        family, names = self.family, list(self.family.priors)
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(stress_families.__file__, folder)
        is_curve = family.span is not None
        lines = ["import stress_families", f"def simulate(x, {', '.join(names)}{', t' if is_curve else ''}):"]
        if self.fails_beyond:
            limit = self.values(np.full(len(names), self.fails_beyond))[names[0]]
            lines.append(f"    assert {names[0]} {'<' if self.fails_beyond > 0.5 else '>'} {limit}, 'diverged'")
        call = f"stress_families.{family.function.__name__}(x, {'t' if is_curve else 0}, {', '.join(names)})"
        (folder / "model.py").write_text("\n".join([*lines, f"    return {{'y': {call}}}", ""]))
        np.savetxt(folder / "y.csv", np.c_[self.x, self.t, self.y], delimiter=",", header="x,t,y", comments="")

        lines = [
            f"seed = {self.seed}",
            'misfit = "ignore"',
            "[simulator]",
            'python = "model.py:simulate"',
            "[parameters]",
        ]
        for name, (low, high) in family.priors.items():
            prior = "loguniform" if name in family.logarithmic else "uniform"
            lines.append(f'{name} = {{ prior = "{prior}", lower = {low}, upper = {high} }}')
        lines += ["[controls]", "x = {}", "[observations]", 'file = "y.csv"']
        lines += ['coordinate = "t"'] if is_curve else []
        estimated = f'{{ prior = "loguniform", lower = {self.noise / 100}, upper = {self.noise * 1000} }}'
        lines += ["[outputs.y]", f"noise = {estimated if self.estimates_noise else self.noise}", "[method]", method]
        (folder / "campaign.toml").write_text("\n".join([*lines, ""]))
        return folder

    def log_density(self, unit):
        """Of rows on the unit cube, up to a constant. An estimated noise is integrated out under its wide prior."""
        allowed = ((unit > 0) & (unit < 1)).all(axis=1)
        if self.fails_beyond:
            allowed &= (unit[:, 0] < self.fails_beyond) == (self.fails_beyond > 0.5)
        squares = np.sum(((self.simulate(unit.clip(0, 1)) - self.y) / self.noise) ** 2, axis=1)
        log_density = -len(self.y) / 2 * np.log(squares) if self.estimates_noise else -squares / 2
        return np.where(allowed, log_density, -np.inf)

    def exact(self, walkers=96, steps=2400):
        """Each parameter's mean and sd, by differential-evolution Metropolis from the best of some local optima."""
        rng, size = np.random.default_rng(0), len(self.truth)
        starts = [self.truth, *rng.uniform(0.1, 0.9, (6, size))]
        fits = [
            optimize.least_squares(lambda u: (self.simulate(u) - self.y) / self.noise, start, bounds=(0, 1))
            for start in starts
        ]
        best = np.clip([fit.x for fit in fits], 1e-4, 1 - 1e-4)
        best = best[self.log_density(best).argmax()]
        points = best + 1e-5 * rng.normal(size=(walkers, size))
        log_densities, kept = self.log_density(points), []
        halves = np.arange(walkers).reshape(2, -1)
        for step in range(steps):
            for moving, others in (halves, halves[::-1]):
                first = rng.permutation(others)
                scales = 2.38 / np.sqrt(2 * size) * np.exp(0.7 * rng.normal(size=(len(moving), 1)) - 0.3)
                proposed = points[moving] + scales * (points[first] - points[np.roll(first, 1)])
                at_proposed = self.log_density(proposed)
                accepted = np.log(rng.random(len(moving))) < at_proposed - log_densities[moving]
                points[moving[accepted]], log_densities[moving[accepted]] = proposed[accepted], at_proposed[accepted]
            if step >= steps // 3:
                kept.append(points.copy())
        return {name: (draws.mean(), draws.std()) for name, draws in self.values(np.vstack(kept)).items()}
