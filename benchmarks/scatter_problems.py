"""Simulators that scatter, each with two parameters and three experiments, and an exact posterior by quadrature.

Each model's source defines `mean(a, b, x, t)`, which gives each output's mean over seeds, and `scatter(a, b, x, t,
rng)`, which draws what one run adds to it. A physical one also defines `covariance(a, b, x, t)`, that of all its
outputs one after another. Nothing here shares code with the product.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

SIMULATOR = """
import numpy as np
{source}

def simulate(a, b, x, {coordinate}seed=None):
    t = np.array({times})
    added = scatter(a, b, x, t, np.random.default_rng(seed))
    return {{name: (values + {size} * added[name]){select} for name, values in mean(a, b, x, t).items()}}
"""

OSCILLATOR = """
def mean(a, b, x, t):
    return {"y": x * np.exp(-b * t) * np.cos(a * t)}
"""

WHITE = """
def scatter(a, b, x, t, rng):
    return {"y": rng.normal(size=len(t))}
"""

MESH = '''
def scatter(a, b, x, t, rng):
    """The same for the same inputs, whatever the seed, and unrelated for any others."""
    cell = [int(1e6 * value) for value in (a, b, x)]
    return {"y": np.random.default_rng(cell).normal(size=len(t))}
'''

UPTAKE = '''
def mean(a, b, x, t):
    return {"y": a * x * -np.expm1(-b * t)}

def scatter(a, b, x, t, rng):
    """It grows with the value, and each point remembers half of the one before."""
    errors = rng.normal(size=len(t))
    for index in range(1, len(t)):
        errors[index] = 0.5 * errors[index - 1] + 0.75**0.5 * errors[index]
    return {"y": errors * np.sqrt(mean(a, b, x, t)["y"] / 3)}
'''

TALLY = '''
def mean(a, b, x, t):
    return {"y": a * np.exp(-b * x) + 0 * t}

def scatter(a, b, x, t, rng):
    """That of a count of particles, in proportion to the root of its mean."""
    expected = 400 * mean(a, b, x, t)["y"]
    return {"y": (rng.poisson(expected) - expected) / 20}
'''

BY_COVARIANCE = """
def scatter(a, b, x, t, rng):
    matrix = covariance(a, b, x, t)
    drawn = np.linalg.cholesky(matrix + 1e-14 * np.eye(len(matrix))) @ rng.normal(size=len(matrix))
    return dict(zip(mean(a, b, x, t), drawn.reshape(-1, len(t))))
"""

RELAXATION = '''
def mean(a, b, x, t):
    """Ornstein and Uhlenbeck's process dy = −a y dt + b dW, from y = x."""
    return {"y": x * np.exp(-a * t)}

def covariance(a, b, x, t):
    return b**2 / (2 * a) * (np.exp(-a * np.abs(t - t[:, None])) - np.exp(-a * (t + t[:, None])))
'''

LANGEVIN = '''
def flow(a, b, t):
    """The exponentials (times, 2, 2) of the drift of dy = v dt, dv = −(a² y + 2 b v) dt + 0.4 dW."""
    frequency = np.sqrt(a**2 - b**2)
    sine, cosine = np.sin(frequency * t) / frequency, np.cos(frequency * t)
    undamped = np.array([[cosine + b * sine, sine], [-(a**2) * sine, cosine - b * sine]])
    return np.moveaxis(np.exp(-b * t) * undamped, 2, 0)

def mean(a, b, x, t):
    return {"y": x * flow(a, b, t)[:, 0, 0], "v": x * flow(a, b, t)[:, 1, 0]}

def covariance(a, b, x, t):
    settled = np.diag([1 / a**2, 1]) * 0.4**2 / (4 * b)
    gaps = t[:, None] - t
    later = (flow(a, b, np.abs(gaps).ravel()) @ settled).reshape(*gaps.shape, 2, 2)
    blocks = np.where(gaps[..., None, None] >= 0, later, later.swapaxes(2, 3))
    blocks -= np.einsum("sij,jk,tlk->stil", flow(a, b, t), settled, flow(a, b, t))
    return blocks.transpose(2, 0, 3, 1).reshape(2 * len(t), -1)
'''

SPECIMENS = '''
def mean(a, b, x, t):
    """Each specimen has its own stiffness, 5% about the mean, and its grains slip a little at random."""
    return {"y": a * x * np.tanh(b * t)}

def covariance(a, b, x, t):
    curve = mean(a, b, x, t)["y"]
    return 0.05**2 * np.outer(curve, curve) + 0.03**2 * np.eye(len(t))
'''


@dataclass(frozen=True)
class Scattering:
    source: str
    priors: dict
    settings: tuple
    times: np.ndarray
    noise: float
    is_physical: bool = False

    def model(self):
        names = {"np": np}
        exec(self.source, names)
        return names

    def write(self, folder, seed, method, size=1.0, declared=True):
        """Write a campaign whose truth is drawn from the middle of the priors. Return it, and the measurements.

        Numerical scatter is `size` times the noise.
        """
        rng, model, t = np.random.default_rng(seed), self.model(), self.times
        truth = {name: low + (high - low) * rng.uniform(0.2, 0.8) for name, (low, high) in self.priors.items()}
        runs = [model["mean"](*truth.values(), x, t) for x in self.settings]
        for x, run in zip(self.settings, runs, strict=True):
            added = model["scatter"](*truth.values(), x, t, rng) if self.is_physical else dict.fromkeys(run, 0)
            for name in run:
                run[name] = run[name] + added[name] + rng.normal(0, self.noise, len(t))

        is_curve = len(t) > 1
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.py").write_text(
            SIMULATOR.format(
                source=self.source,
                coordinate="t, " if is_curve else "",
                times="t" if is_curve else t.tolist(),
                size=size if self.is_physical else size * self.noise,
                select="" if is_curve else "[0]",
            )
        )
        columns = {"x": np.repeat(self.settings, len(t)), "t": np.tile(t, len(runs))}
        columns |= {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
        if not is_curve:
            del columns["t"]
        table = np.column_stack(list(columns.values()))
        np.savetxt(folder / "y.csv", table, delimiter=",", header=",".join(columns), comments="")

        lines = [f"seed = {seed}", "[simulator]", 'python = "model.py:simulate"']
        lines += [f'stochastic = "{"physical" if self.is_physical else "numerical"}"'] if declared else []
        lines += ["[parameters]"]
        lines += [f"{name} = {{ lower = {low}, upper = {high} }}" for name, (low, high) in self.priors.items()]
        lines += ["[controls]", "x = {}", "[observations]", 'file = "y.csv"']
        lines += ['coordinate = "t"'] if is_curve else []
        lines += ["[outputs]", *(f"{name} = {{ noise = {self.noise} }}" for name in runs[0])]
        (folder / "campaign.toml").write_text("\n".join([*lines, "[method]", method, ""]))
        return truth, [np.concatenate(list(run.values())) for run in runs]

    def exact(self, measured):
        """The means and sds of the posterior, on a grid that closes in on it. Numerical scatter is left out."""
        model = self.model()

        def log_likelihood(a, b):
            total = 0.0
            for x, y in zip(self.settings, measured, strict=True):
                residuals = y - np.concatenate(list(model["mean"](a, b, x, self.times).values()))
                if not self.is_physical:
                    total -= np.sum(residuals**2) / self.noise**2 / 2
                    continue
                root = np.linalg.cholesky(model["covariance"](a, b, x, self.times) + self.noise**2 * np.eye(len(y)))
                total -= np.sum(linalg.solve_triangular(root, residuals, lower=True) ** 2) / 2
                total -= np.log(root.diagonal()).sum()
            return total

        bounds = np.array(list(self.priors.values()), dtype=float)
        box = bounds
        for _ in range(3):
            steps = np.diff(box)[:, 0] / 40
            grid = np.stack(np.meshgrid(*(box[:, :1] + steps[:, None] * (np.arange(40) + 0.5))), axis=-1).reshape(-1, 2)
            logs = np.array([log_likelihood(*point) for point in grid])
            inside = grid[logs > logs.max() - 15]
            box = np.column_stack([inside.min(axis=0) - steps, inside.max(axis=0) + steps])
            box = box.clip(bounds[:, :1], bounds[:, 1:])

        weights = special.softmax(logs)
        means = weights @ grid
        return dict(zip(self.priors, zip(means, np.sqrt(weights @ (grid - means) ** 2), strict=True), strict=True))


NUMERICAL = {
    "oscillator": Scattering(
        OSCILLATOR + WHITE, {"a": (1, 3), "b": (0.05, 0.6)}, (0.5, 1.0, 1.5), np.linspace(0.1, 8, 60), 0.05
    ),
    "mesh": Scattering(
        OSCILLATOR + MESH, {"a": (1, 3), "b": (0.05, 0.6)}, (0.5, 1.0, 1.5), np.linspace(0.1, 8, 60), 0.05
    ),
    "uptake": Scattering(UPTAKE, {"a": (1, 3), "b": (0.2, 2)}, (1.0, 1.5, 2.5), np.linspace(0.2, 6, 20), 0.1),
    "tally": Scattering(TALLY, {"a": (1, 4), "b": (0.2, 1.2)}, (0.2, 1.0, 2.0), np.zeros(1), 0.05),
    "long": Scattering(
        OSCILLATOR + WHITE, {"a": (1.8, 2.2), "b": (0.1, 0.4)}, (0.5, 1.0, 1.5), np.linspace(0.1, 8, 1000), 0.5
    ),
}

PHYSICAL = {
    "relaxation": Scattering(
        RELAXATION + BY_COVARIANCE, {"a": (0.2, 2), "b": (0.1, 1)}, (1.0, 2.0, 4.0), np.linspace(0.2, 5, 25), 0.05, True
    ),
    "langevin": Scattering(
        LANGEVIN + BY_COVARIANCE,
        {"a": (1.5, 2.5), "b": (0.1, 0.8)},
        (0.5, 1.0, 2.0),
        np.linspace(0.4, 6, 15),
        0.05,
        True,
    ),
    "specimens": Scattering(
        SPECIMENS + BY_COVARIANCE, {"a": (1, 3), "b": (0.3, 1.5)}, (1.0, 1.5, 2.0), np.linspace(0.1, 4, 40), 0.03, True
    ),
}
