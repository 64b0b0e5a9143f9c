"""Small problems with a question and some candidate experiments, whose exact answers take only arrays.

A simulator is a formula for `y` in its parameters, the control `x` and the coordinate `t`.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import tomli_w
from scipy import optimize, special, stats

TIMES = np.linspace(0.5, 5, 10)

CROSSING = '''
def value(y, t):
    """The time at which a rising curve reaches half of its last value."""
    import numpy as np
    return np.interp(y[-1] / 2, y, t)
'''


@dataclass(frozen=True)
class Problem:
    formula: str
    priors: dict
    tested: tuple
    noise: float
    value: str
    exact: object
    """The question's value from the curves (draws, points), their coordinate, `x` and the parameters."""
    at: dict
    candidates: tuple
    """The range of `x` over which experiments could be made."""
    times: np.ndarray = field(default_factory=lambda: TIMES)

    def simulate(self, values, x, t):
        names = dict(zip(self.priors, np.atleast_2d(values).T[..., None], strict=True))
        return eval(self.formula, {"np": np}, {**names, "x": np.reshape(x, (-1, 1)), "t": t}) + 0 * t

    @property
    def bounds(self):
        return np.array(list(self.priors.values()), dtype=float).T

    def measure(self, rng):
        lower, upper = self.bounds
        truth = lower + (upper - lower) * rng.uniform(0.25, 0.75, len(lower))
        exact = np.vstack([self.simulate(truth, x, self.times) for x in self.tested])
        return truth, exact + self.noise * rng.standard_normal(exact.shape)

    def write(self, folder, measured, seed, method="emulator"):
        folder.mkdir(parents=True, exist_ok=True)
        arguments = ", ".join([*self.priors, "x", "t"])
        code = f"import numpy as np\ndef simulate({arguments}):\n    return {{'y': {self.formula} + 0 * t}}\n"
        (folder / "model.py").write_text(code)
        (folder / "question.py").write_text(CROSSING)
        table = {"x": np.repeat(self.tested, len(self.times)), "t": np.tile(self.times, len(self.tested))}
        pd.DataFrame(table | {"y": measured.ravel()}).to_csv(folder / "observations.csv", index=False)
        campaign = {
            "seed": seed,
            "misfit": "ignore",
            "simulator": {"python": "model.py:simulate"},
            "parameters": {name: {"lower": low, "upper": high} for name, (low, high) in self.priors.items()},
            "controls": {"x": {}},
            "observations": {"file": "observations.csv", "coordinate": "t"},
            "outputs": {"y": {"noise": self.noise}},
            "questions": {"q": {"value": self.value, "at": self.at}},
            "method": {"name": method},
        }
        (folder / "campaign.toml").write_text(tomli_w.dumps(campaign))

    def posterior(self, truth, measured, count, rng):
        """Return draws of the exact posterior, by a long run of many differential-evolution chains."""
        lower, upper = self.bounds

        def residuals(values):
            return np.hstack([self.simulate(values, x, self.times) for x in self.tested]) - measured.ravel()

        def log_density(values):
            is_inside = ((values > lower) & (values < upper)).all(axis=1)
            squares = np.sum(residuals(np.clip(values, lower, upper)) ** 2, axis=1)
            return np.where(is_inside, -squares / self.noise**2 / 2, -np.inf)

        best = optimize.least_squares(lambda values: residuals(values)[0], truth, bounds=(lower, upper)).x
        chains = np.clip(
            best + 1e-3 * (upper - lower) * rng.standard_normal((count, len(best))), lower + 1e-9, upper - 1e-9
        )
        if "abs(a)" in self.formula:  # Its two modes mirror each other.
            chains[::2, 0] *= -1
        densities = log_density(chains)
        for _ in range(1200):
            steps = (rng.permutation(chains) - rng.permutation(chains)) * 10 ** rng.uniform(-1.5, 0, (count, 1))
            proposed = log_density(chains + steps)
            accepts = np.log(rng.random(count)) < proposed - densities
            chains[accepts] += steps[accepts]
            densities[accepts] = proposed[accepts]
        return chains

    def answer(self, draws, rng):
        given = self.at["x"]
        x = np.full(len(draws), given) if np.isscalar(given) else distribution(given).rvs(len(draws), random_state=rng)
        t = np.atleast_1d(self.at.get("t", self.times)).astype(float)
        return self.exact(self.simulate(draws, x, t), t, x, dict(zip(self.priors, draws.T, strict=True)))

    def lesson(self, draws, x, t, rng, outcomes=400):
        """Return an experiment's gain, and the sds that made-up measurements of it leave, by nested sums."""
        simulated = self.simulate(draws, x, t) / self.noise
        simulated -= simulated.mean(axis=0)
        targets = np.column_stack([draws, self.answer(draws, rng)])
        targets -= targets.mean(axis=0)
        noise = rng.standard_normal((outcomes, len(t)))
        measured = simulated[:outcomes] + noise
        log_weights = (
            measured @ simulated.T - np.sum(simulated**2, axis=1) / 2 - np.sum(measured**2, axis=1)[:, None] / 2
        )
        log_evidence = special.logsumexp(log_weights, axis=1)
        weights = np.exp(log_weights - log_evidence[:, None])
        gain = np.mean(-np.sum(noise**2, axis=1) / 2 - log_evidence + np.log(len(draws)))
        return gain, np.sqrt(np.mean(weights @ targets**2 - (weights @ targets) ** 2, axis=0))


def distribution(keys):
    if keys.get("prior") == "normal":
        return stats.norm(keys["mu"], keys["sigma"])
    if keys.get("prior") == "lognormal":
        return stats.lognorm(keys["sigma"], scale=np.exp(keys["mu"]))
    return stats.uniform(keys["lower"], keys["upper"] - keys["lower"])


def normal(mu, sigma):
    return {"prior": "normal", "mu": mu, "sigma": sigma}


# fmt: off
PROBLEMS = {
    "decay": Problem(
        "a * x * np.exp(-b * t)", {"a": (0.5, 4), "b": (0.1, 2)}, (1, 2), 0.1,
        "integral(y)", lambda y, t, x, p: np.trapezoid(y, t), {"x": 1.5}, (0.2, 4)),
    "heating": Problem(
        "c + a * x * (1 - np.exp(-t / b))", {"a": (0.5, 3), "b": (0.5, 6), "c": (10, 30)}, (4, 10), 0.5,
        "max(y) - c", lambda y, t, x, p: y.max(axis=1) - p["c"], {"x": normal(15, 0.3)}, (1, 16)),
    "oscillator": Problem(
        "x * np.exp(-a * t) * np.cos(b * t * (1 - x**2 / 16))", {"a": (0.05, 0.6), "b": (1.5, 2.5)}, (0.4, 0.8), 0.03,
        "min(y)", lambda y, t, x, p: y.min(axis=1), {"x": 1.6}, (0.1, 1.6)),
    "arrhenius": Problem(
        "1 - np.exp(-t * np.exp(a - b * (400 / x - 1)))", {"a": (-3, 0), "b": (4, 16)}, (380, 400), 0.02,
        "-log(1 - last(y))", lambda y, t, x, p: -np.log(1 - y[:, -1]), {"x": normal(430, 3)}, (340, 460)),
    "growth": Problem(
        "a / (1 + (a / x - 1) * np.exp(-b * t))", {"a": (5, 30), "b": (0.2, 1)}, (0.5, 1), 0.2,
        "y", lambda y, t, x, p: y[:, 0], {"x": 1, "t": 9}, (0.1, 8)),
    "ridge": Problem(
        "x * t**2 * (15 - t) / (a * b**3)", {"a": (20, 60), "b": (1, 2)}, (1, 2), 0.1,
        "last(y) / b**2", lambda y, t, x, p: y[:, -1] / p["b"] ** 2, {"x": 4}, (0.5, 5)),
    "saturation": Problem(
        "a * x * t / (b + x * t)", {"a": (1, 10), "b": (1, 20)}, (0.5, 1), 0.05,
        "mean(y)", lambda y, t, x, p: y.mean(axis=1), {"x": {"prior": "lognormal", "mu": 1.5, "sigma": 0.3}}, (0.1, 6)),
    "six": Problem(
        "a * x * np.exp(-b * t) + c * np.sqrt(x * t) + d * np.sin(t * e) + f * x**2",
        {"a": (1, 3), "b": (0.3, 1), "c": (0, 1), "d": (0, 0.5), "e": (0.8, 1.2), "f": (0, 0.3)}, (1, 2), 0.15,
        "max(y) - min(y)", lambda y, t, x, p: np.ptp(y, axis=1), {"x": {"lower": 2.5, "upper": 3}}, (0.2, 3)),
    "twins": Problem(
        "abs(a)**2 * x + b * t + a * x**2 * (x - 1) * (x - 2) / 20", {"a": (-3, 3), "b": (0, 2)}, (1, 2), 0.3,
        "last(y)", lambda y, t, x, p: y[:, -1], {"x": 3}, (0.2, 3)),
    "yielding": Problem(
        "np.minimum(a * x * t, b + 0.1 * a * x * t)", {"a": (0.5, 2), "b": (2, 8)}, (0.5, 1), 0.1,
        "question.py:value", lambda y, t, x, p: np.array([np.interp(row[-1] / 2, row, t) for row in y]),
        {"x": normal(1.5, 0.05)}, (0.2, 3)),
}
# fmt: on
