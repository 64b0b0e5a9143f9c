"""A discrepancy with Student's errors: expectation propagation against a Gibbs sampler that approximates nothing.

The simulator is a + b t. The noise's scale and the discrepancy's scale and length are estimated too.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.mixture import Mixture
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Discrepancy, Experiment, Measured, Noise, Output
from calibrant.model.errors.errors import output_errors
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior

KERNELS = {"squared-exponential": lambda d: np.exp(-(d**2) / 2), "exponential": lambda d: np.exp(-np.abs(d))}
NAMES = ("a", "b", "noise", "scale", "length")
PARAMETER_SD = 3.0
# The bounds of the log-uniform priors of the last three.
BOUNDS = np.array([[0.01, 1.0], [0.03, 3.0], [0.03, 3.0]])


@dataclass(frozen=True)
class Case:
    """Measurements at `count` even times from 0 to 1. `outliers` maps an index to its error, in the noise's scales."""

    dof: float
    outliers: dict
    kernel: str = "squared-exponential"
    length: float = 0.15
    noise: float = 0.05
    count: int = 24
    seed: int = 0

    @property
    def t(self):
        return np.linspace(0, 1, self.count)

    @property
    def y(self):
        rng = np.random.default_rng(self.seed)
        discrepancy = np.linalg.cholesky(self.covariances([0.3], [self.length])[0]) @ rng.standard_normal(self.count)
        errors = rng.standard_t(self.dof, self.count)
        errors[list(self.outliers)] = list(self.outliers.values())
        return 1 + 2 * self.t + discrepancy + self.noise * errors

    def covariances(self, scales, lengths):
        correlations = KERNELS[self.kernel]((self.t[:, None] - self.t) / np.reshape(lengths, (-1, 1, 1)))
        return np.reshape(scales, (-1, 1, 1)) ** 2 * (correlations + 1e-9 * np.eye(self.count))

    def errors(self):
        """Calibrant's error model, which reads rows of `NAMES`."""
        prior = Prior(tuple(Axis(name, Marginal.create("uniform", lower=0, upper=1)) for name in NAMES), {})
        noise = Noise(np.ones(self.count), estimated="noise", distribution="student-t", parameters={"dof": self.dof})
        measured = Measured(np.zeros(self.count, dtype=int), self.t, self.y, noise)
        output = Output(
            "y", "curve", None, measured, discrepancy=Discrepancy(self.kernel, "scale", {"t": "length"}, ())
        )
        return output_errors(prior, Data((output,), (Experiment("", {}, self.t),), (), "t"), output)

    def gibbs(self, sweeps, chains=32, seed=0):
        """Exact draws of a, b and the logarithms of the others, and of the simulator plus its discrepancy.

        Each error has a latent precision, given which all else is normal. The hyperparameters take Metropolis steps
        with the parameters and the discrepancy integrated out.
        """
        rng = np.random.default_rng(seed)
        y = self.y
        design = PARAMETER_SD * np.column_stack([np.ones(self.count), self.t])
        lower, upper = np.log(BOUNDS.T)

        def evaluate(logs, precisions):
            noise, scale, length = np.exp(logs.T)
            covariances = self.covariances(scale, length)
            variances = noise[:, None] ** 2 / precisions
            whole = covariances + design @ design.T + variances[..., None] * np.eye(self.count)
            squares = np.linalg.solve(whole, y[:, None])[..., 0] @ y
            return -(squares + np.linalg.slogdet(whole).logabsdet) / 2, covariances, variances, whole

        logs = rng.uniform(lower, upper, (chains, 3))
        precisions = np.ones((chains, self.count))
        draws, truths = [], []
        for _ in range(sweeps):
            proposed = logs + rng.standard_normal(logs.shape) * rng.choice([0.1, 0.4, 1.2], logs.shape)
            now, new = evaluate(logs, precisions), evaluate(np.clip(proposed, lower, upper), precisions)
            accepted = ((lower < proposed) & (proposed < upper)).all(axis=1)
            accepted &= np.log(rng.random(chains)) < new[0] - now[0]
            for current, other in zip((logs, *now), (proposed, *new), strict=True):
                current[accepted] = other[accepted]
            _, covariances, variances, whole = now

            # Matheron's rule: draws from the priors, corrected by the kriging of their misfit.
            parameters = rng.standard_normal((chains, 2))
            discrepancy = np.linalg.cholesky(covariances) @ rng.standard_normal((chains, self.count, 1))
            misfit = y - parameters @ design.T - discrepancy[..., 0] - rng.normal(0, np.sqrt(variances))
            weights = np.linalg.solve(whole, misfit[..., None])
            parameters += weights[..., 0] @ design
            truth = parameters @ design.T + (discrepancy + covariances @ weights)[..., 0]

            precisions = rng.gamma((self.dof + 1) / 2, 2 / (self.dof + ((y - truth) / np.exp(logs[:, [0]])) ** 2))
            draws.append(np.column_stack([PARAMETER_SD * parameters, logs]))
            truths.append(truth)

            # The noise's scale mixes faster if it is also drawn given each error's whole variance.
            rates = self.dof / 2 * precisions.sum(axis=1)
            log_factors = np.log(rng.gamma(self.count * self.dof / 2, 1 / rates)) / 2
            log_factors *= (lower[0] < logs[:, 0] + log_factors) & (logs[:, 0] + log_factors < upper[0])
            logs[:, 0] += log_factors
            precisions *= np.exp(2 * log_factors[:, None])
        return np.vstack(draws[sweeps // 4 :]), np.vstack(truths[sweeps // 4 :])

    def approximate(self, near, count=3000, seed=0):
        """The same under Calibrant's likelihood, with weights, by importance sampling from around the draws `near`."""
        rng = np.random.default_rng(seed)
        # The parameters' sds come mostly from their rare far draws, which get a part of the proposal to themselves.
        distances = np.abs(near[:, :2] - np.median(near[:, :2], axis=0)).sum(axis=1)
        far = near[distances > np.quantile(distances, 0.98)]
        proposal = Mixture.combined([Mixture.fit(near, rng), Mixture.fit(far, rng)], [0.7, 0.3])
        draws = proposal.draw(count, rng)
        draws = draws[((np.log(BOUNDS[:, 0]) < draws[:, 2:]) & (draws[:, 2:] < np.log(BOUNDS[:, 1]))).all(axis=1)]

        errors = self.errors()
        values = np.column_stack([draws[:, :2], np.exp(draws[:, 2:])])
        simulated = draws[:, [0]] + draws[:, [1]] * self.t
        log_prior = -np.sum(draws[:, :2] ** 2, axis=1) / (2 * PARAMETER_SD**2)
        weights = special.softmax(errors.log_density(simulated, values) + log_prior - proposal.log_density(draws))
        return draws, simulated + errors.sample(simulated, values, rng), weights


def deviations(exact, draws, weights):
    """For each column, the error of the weighted mean in exact sds, and that of the sd as a share."""
    mean = weights @ draws
    sd = np.sqrt(weights @ (draws - mean) ** 2)
    return np.abs(mean - exact.mean(axis=0)) / exact.std(axis=0), np.abs(sd / exact.std(axis=0) - 1)


CASES = {
    "no outlier": Case(4, {}),
    "gross outliers": Case(4, {0: 40, 9: -25, 17: 1000}),
    "Cauchy": Case(1, {5: 30}, seed=1),
    "a pair of outliers": Case(2, {10: 12, 11: 12, 23: -10}, seed=2),
    "rough": Case(2, {3: 15, 14: -12, 15: 20}, "exponential", 0.3, seed=3),
    "short": Case(1.5, {6: 10, 20: -30}, length=0.05, seed=4),
    "long": Case(3, {0: 8, 1: 9, 2: 7, 12: 30}, length=0.6, seed=5),
    "few values": Case(2, {4: 20}, count=10, seed=6),
}

if __name__ == "__main__":
    print("| Case | Parameters | Hyperparameters | Simulator + discrepancy |\n|---|---|---|---|")
    for name, case in CASES.items():
        # With the heaviest tails, some chains take a thousand sweeps to leave where they began.
        exact, exact_truths = case.gibbs(sweeps=4000 if case.dof < 2 else 2000)
        draws, truths, weights = case.approximate(exact)
        means, sds = deviations(np.hstack([exact, exact_truths]), np.hstack([draws, truths]), weights)
        cells = [
            f"{means[part].max():.2f} sd, {sds[part].max():.0%}" for part in np.split(np.arange(len(means)), [2, 5])
        ]
        print(f"| {name} | {' | '.join(cells)} |")
