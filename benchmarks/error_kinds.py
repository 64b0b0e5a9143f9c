"""A decay that is measured with each kind of error, and its exact posterior by quadrature over scipy's densities.

Nothing here uses the product. Every prior is log-uniform.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

MODEL = """
import numpy as np

def simulate(a, k, t):
    amount = a * np.exp(-k * np.asarray(t))
    return {{"y": {formula}}}
"""
PARAMETERS = {"a": (20, 200), "k": (0.1, 1)}
TRIALS = 30
LIMIT_OF_DETECTION = 12.0
SATURATION = 70.0


def correlations(t, length):
    return np.exp(-np.abs(t[:, None] - t) / length)


def correlated_log_density(y, mean, t, scale, length):
    """By the dense covariance, for each length on the grid, which is its last axis."""
    by_length = []
    for one_length in length.ravel():
        factor = np.linalg.cholesky(correlations(t, one_length))
        squares = np.sum(((y - mean) @ np.linalg.inv(factor).T) ** 2, axis=-1)
        log_det = np.log(np.diag(factor)).sum() + len(t) * np.log(scale[..., 0] * np.sqrt(2 * np.pi))
        by_length.append(-squares / (2 * scale[..., 0] ** 2) - log_det)
    return np.concatenate(by_length, axis=-1)


@dataclass(frozen=True)
class Kind:
    noise: str
    """Its line, with a field for each prior."""
    priors: dict
    distribution: Callable | None
    """scipy's, from the simulated values and the estimated quantities. None for correlated errors."""
    formula: str = "amount"
    below: float = -np.inf
    above: float = np.inf
    is_logarithmic: bool = False


KINDS = {
    "student-t": Kind(
        '{{ distribution = "student-t", scale = {noise_y}, dof = {noise_dof_y} }}',
        {"noise_y": (0.5, 5), "noise_dof_y": (2, 20)},
        lambda mean, scale, dof: stats.t(dof, mean, scale),
    ),
    "poisson": Kind('{{ distribution = "poisson" }}', {}, stats.poisson),
    "negative-binomial": Kind(
        '{{ distribution = "negative-binomial", dispersion = {noise_dispersion_y} }}',
        {"noise_dispersion_y": (0.02, 0.5)},
        lambda mean, dispersion: stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)),
    ),
    "binomial": Kind(
        f'{{{{ distribution = "binomial", trials = {TRIALS} }}}}',
        {},
        lambda probability: stats.binom(TRIALS, probability),
        formula="1 - np.exp(-amount / 50)",
    ),
    "censored": Kind("{noise_y}", {"noise_y": (1, 8)}, stats.norm, below=LIMIT_OF_DETECTION, above=SATURATION),
    "censored-log": Kind(
        "{noise_y}",
        {"noise_y": (0.05, 0.5)},
        lambda mean, sd: stats.lognorm(sd, scale=mean),
        below=LIMIT_OF_DETECTION,
        is_logarithmic=True,
    ),
    "proportional": Kind(
        "{{ scale = {noise_y}, proportional = {noise_proportional_y} }}",
        {"noise_y": (0.2, 2), "noise_proportional_y": (0.03, 0.3)},
        lambda mean, scale, share: stats.norm(mean, np.hypot(scale, share * mean)),
    ),
    "correlated": Kind(
        "{{ scale = {noise_y}, correlation_length = {noise_correlation_length_y} }}",
        {"noise_y": (0.5, 5), "noise_correlation_length_y": (0.1, 3)},
        None,
    ),
}


@dataclass(frozen=True)
class Measurements:
    kind: Kind
    truth: dict
    t: np.ndarray
    y: np.ndarray

    @classmethod
    def draw(cls, name, seed, count=40):
        """Draw the truth from the priors, and measure it at irregular times."""
        kind = KINDS[name]
        rng = np.random.default_rng([seed, *name.encode()])
        truth = {key: float(np.exp(rng.uniform(*np.log(ends)))) for key, ends in (PARAMETERS | kind.priors).items()}
        t = np.sort(rng.choice(np.arange(1, 600), count, replace=False)) / 100

        a, k, *shapes = truth.values()
        mean = simulate(kind, a, k, t)
        if kind.distribution is None:
            y = rng.multivariate_normal(mean, shapes[0] ** 2 * correlations(t, shapes[1]))
        else:
            y = kind.distribution(mean, *shapes).rvs(random_state=rng)
        return cls(kind, truth, t, y)

    def write(self, folder, method='name = "direct"', noise=None):
        """Write the campaign, with another `noise` if that is given."""
        kind = self.kind
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.py").write_text(MODEL.format(formula=kind.formula))
        cells = [f"<{kind.below}" if y < kind.below else f">{kind.above}" if y > kind.above else y for y in self.y]
        rows = [f"{t},{cell}" for t, cell in zip(self.t, cells, strict=True)]
        (folder / "data.csv").write_text("\n".join(["t,y", *rows]) + "\n")

        priors = {name: log_uniform(*ends) for name, ends in (PARAMETERS | kind.priors).items()}
        (folder / "campaign.toml").write_text(f"""
[simulator]
python = "model.py:simulate"
[parameters]
a = {priors["a"]}
k = {priors["k"]}
[observations]
file = "data.csv"
coordinate = "t"
[outputs.y]
noise = {noise or kind.noise.format(**priors)}
{'transform = "log"' if kind.is_logarithmic else ""}
[method]
{method}
""")
        return folder

    def log_likelihood(self, a, k, *shapes):
        """The arguments broadcast against each other, and have a last axis of 1 for the measurements."""
        kind = self.kind
        mean = simulate(kind, a, k, self.t)
        if kind.distribution is None:
            return correlated_log_density(self.y, mean, self.t, *shapes)

        distribution = kind.distribution(mean, *shapes)
        terms = distribution.logpmf(self.y) if hasattr(distribution.dist, "pmf") else distribution.logpdf(self.y)
        if np.isfinite(kind.below):
            terms = np.where(self.y < kind.below, distribution.logcdf(kind.below), terms)
        if np.isfinite(kind.above):
            terms = np.where(self.y > kind.above, distribution.logsf(kind.above), terms)
        return terms.sum(axis=-1)

    def exact(self):
        """Return each quantity's posterior mean and sd, and the log evidence, from a grid that closes in."""
        priors = PARAMETERS | self.kind.priors
        log_ends = np.log(list(priors.values()))
        log_prior = -np.log(np.diff(log_ends)).sum()

        for parameter_nodes, shape_nodes in ((30, 5), (24, 7), (24, 9), (40, 16)):
            counts = [parameter_nodes] * 2 + [shape_nodes] * len(self.kind.priors)
            edges = [np.linspace(*ends, count + 1) for ends, count in zip(log_ends, counts, strict=True)]
            nodes = np.meshgrid(*[np.exp((one[1:] + one[:-1]) / 2) for one in edges], indexing="ij", sparse=True)
            log_terms = self.log_likelihood(*[one[..., None] for one in nodes])
            cells = np.argwhere(log_terms > log_terms.max() - 13)
            first, last = np.maximum(cells.min(axis=0) - 1, 0), np.minimum(cells.max(axis=0) + 2, counts)
            log_ends = np.array([one[[low, high]] for one, low, high in zip(edges, first, last, strict=True)])

        weights = special.softmax(log_terms)
        moments = {}
        for name, values in zip(priors, nodes, strict=True):
            mean = np.sum(weights * values)
            moments[name] = (mean, np.sqrt(np.sum(weights * (values - mean) ** 2)))
        log_cell = sum(np.log(one[1] - one[0]) for one in edges)
        return moments, special.logsumexp(log_terms) + log_prior + log_cell


def simulate(kind, a, k, t):
    return eval(kind.formula, {"np": np, "amount": a * np.exp(-k * t)})


def log_uniform(lower, upper):
    return f'{{ prior = "loguniform", lower = {lower}, upper = {upper} }}'
