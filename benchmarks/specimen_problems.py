"""Studies whose specimens differ, with posteriors that share no code with Calibrant."""

from dataclasses import dataclass

import numpy as np
from scipy import special

DOSE_MODEL = """
import numpy as np

def simulate(absorption, elimination, volume, t):
    rising = -np.expm1((elimination - absorption) * t) / (absorption - elimination)
    return {"level": 100 / volume * absorption * np.exp(-elimination * t) * rising}
"""
TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
NAMES = ("absorption", "elimination", "volume")
# Each population's logarithms have the mean normal(MU, MU_SD) and the sd halfnormal(SIGMA_SCALE).
MU = np.log([1.5, 0.1, 10.0])
MU_SD = 0.3
SIGMA_SCALE = 0.3
NOISE_RANGE = (0.1, 1.0)


def levels(logs):
    """The curves (…, times) for logarithms (…, 3) of the parameters."""
    absorption, elimination, volume = np.moveaxis(np.exp(logs)[..., None], -2, 0)
    return (
        100
        * absorption
        / (volume * (absorption - elimination))
        * (np.exp(-elimination * TIMES) - np.exp(-absorption * TIMES))
    )


@dataclass(frozen=True)
class Doses:
    """An oral dose in each of some subjects. The truth is drawn from the priors."""

    seed: int
    truth: dict
    y: np.ndarray

    @classmethod
    def draw(cls, seed, count=12):
        rng = np.random.default_rng(seed)
        mu, sigma = rng.normal(MU, MU_SD), np.abs(rng.normal(0, SIGMA_SCALE, 3))
        noise = np.exp(rng.uniform(*np.log(NOISE_RANGE)))
        logs = rng.normal(mu, sigma, (count, 3))
        return cls(seed, by_name(mu, sigma, noise, logs), rng.normal(levels(logs), noise))

    def write(self, folder, method):
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "model.py").write_text(DOSE_MODEL)
        rows = [
            f"S{subject},{t},{y}" for subject, curve in enumerate(self.y) for t, y in zip(TIMES, curve, strict=True)
        ]
        (folder / "levels.csv").write_text("\n".join(["subject,t,level", *rows, ""]))
        lines = [f"seed = {self.seed}", "[simulator]", 'python = "model.py:simulate"']
        for name, mu in zip(NAMES, MU, strict=True):
            lines += [f"[parameters.{name}]", 'prior = "lognormal"', 'per = "experiment"']
            lines += [f'mu = {{ prior = "normal", mu = {mu}, sigma = {MU_SD} }}']
            lines += [f'sigma = {{ prior = "halfnormal", sigma = {SIGMA_SCALE} }}']
        lines += [
            "[observations]",
            'file = "levels.csv"',
            'coordinate = "t"',
            'experiment = "subject"',
            "[outputs.level]",
        ]
        lines += [
            'noise = {{ prior = "loguniform", lower = {}, upper = {} }}'.format(*NOISE_RANGE),
            "[method]",
            method,
            "",
        ]
        (folder / "campaign.toml").write_text("\n".join(lines))
        return folder

    def reference(self, chains=200, steps=3000):
        """Means and sds by random walks within Gibbs, which move each population with its specimens and without."""
        rng = np.random.default_rng(0)
        count = len(self.y)
        mu, sigma, noise = np.tile(MU, (chains, 1)), np.full((chains, 3), 0.3), np.ones(chains)
        logs = np.tile(MU, (chains, count, 1))

        def squares_at(logs):
            return np.sum((levels(logs) - self.y) ** 2, axis=-1)

        def accepts(log_odds):
            return np.log(rng.random(log_odds.shape)) < log_odds

        def log_hyperprior(mu, sigma):
            return np.sum(-0.5 * ((mu - MU) / MU_SD) ** 2 - 0.5 * (sigma / SIGMA_SCALE) ** 2 + np.log(sigma), axis=1)

        def log_population(logs, mu, sigma):
            return np.sum(-0.5 * ((logs - mu[:, None]) / sigma[:, None]) ** 2 - np.log(sigma[:, None]), axis=2)

        squares = squares_at(logs)
        kept = []
        for step in range(steps):
            for _ in range(3):
                moved = logs + rng.normal(size=logs.shape) * 10 ** rng.uniform(-2.3, -0.7, (chains, count, 1))
                of_moved = squares_at(moved)
                odds = (squares - of_moved) / (2 * noise[:, None] ** 2)
                taken = accepts(odds + log_population(moved, mu, sigma) - log_population(logs, mu, sigma))
                logs, squares = np.where(taken[..., None], moved, logs), np.where(taken, of_moved, squares)

            for carries_specimens in (True, False, False):
                is_moved = np.arange(3) == rng.integers(3)
                size = is_moved * 10 ** rng.uniform(-1.2, 0, (chains, 1))
                new_mu = mu + 0.1 * size * rng.normal(size=mu.shape)
                new_sigma = sigma * np.exp(size * rng.normal(size=mu.shape))
                odds = log_hyperprior(new_mu, new_sigma) - log_hyperprior(mu, sigma)
                moved, of_moved = logs, squares
                if carries_specimens:
                    moved = new_mu[:, None] + (logs - mu[:, None]) * (new_sigma / sigma)[:, None]
                    of_moved = squares_at(moved)
                    odds += np.sum(squares - of_moved, axis=1) / (2 * noise**2)
                else:
                    odds += np.sum(log_population(logs, new_mu, new_sigma) - log_population(logs, mu, sigma), axis=1)
                taken = accepts(odds)[:, None]
                mu, sigma = np.where(taken, new_mu, mu), np.where(taken, new_sigma, sigma)
                logs, squares = np.where(taken[..., None], moved, logs), np.where(taken, of_moved, squares)

            drawn = np.sqrt(squares.sum(axis=1) / rng.chisquare(self.y.size, chains))
            noise = np.where((drawn > NOISE_RANGE[0]) & (drawn < NOISE_RANGE[1]), drawn, noise)
            if step > steps // 3 and step % 10 == 0:
                kept.append((mu, sigma, noise, logs))
        draws = by_name(*(np.moveaxis(np.concatenate(part), 0, -1) for part in zip(*kept, strict=True)))
        return {name: (values.mean(), values.std()) for name, values in draws.items()}


def by_name(mu, sigma, noise, logs):
    named = {"noise_level": noise}
    for index, name in enumerate(NAMES):
        named |= {f"{name}_mu": mu[index], f"{name}_sigma": sigma[index]}
        named |= {f"{name}[S{subject}]": np.exp(own[index]) for subject, own in enumerate(logs)}
    return named


def write_lines(folder, method, spread, count=8, noise=0.2, seed=0):
    """y = offset[experiment] + gain[batch] t + bend t². Returns the exact means and sds, by quadrature over one sd.

    The offsets have an estimated population whose true sd is `spread`. The gains' prior is fixed, and bend is shared.
    """
    rng = np.random.default_rng(seed)
    experiment, t = np.repeat(np.arange(count), 5), np.tile(np.linspace(0, 2, 5), count)
    batch = experiment % 3
    y = (
        rng.normal(1, spread, count)[experiment]
        + rng.normal(0.5, 0.3, 3)[batch] * t
        + 0.2 * t**2
        + rng.normal(0, noise, t.size)
    )

    folder.mkdir(parents=True, exist_ok=True)
    (folder / "model.py").write_text(
        'def simulate(offset, gain, bend, t):\n    return {"y": offset + gain * t + bend * t**2}\n'
    )
    rows = [f"E{row[0]},B{row[1]},{row[2]},{row[3]}" for row in zip(experiment, batch, t, y, strict=True)]
    (folder / "y.csv").write_text("\n".join(["experiment,batch,t,y", *rows, ""]))
    (folder / "campaign.toml").write_text(f"""seed = {seed}
[simulator]
python = "model.py:simulate"
[parameters]
offset.prior = "normal"
offset.per = "experiment"
offset.mu = {{ prior = "normal", mu = 0, sigma = 2 }}
offset.sigma = {{ prior = "halfnormal", sigma = 1 }}
gain = {{ prior = "normal", mu = 0.5, sigma = 0.3, per = "batch" }}
bend = {{ prior = "normal", mu = 0, sigma = 0.5 }}
[observations]
file = "y.csv"
coordinate = "t"
[outputs.y]
noise = {noise}
[method]
{method}
""")

    names = [
        *(f"offset[E{index}]" for index in range(count)),
        *(f"gain[B{index}]" for index in range(3)),
        "bend",
        "offset_mu",
    ]
    slopes = np.column_stack([np.eye(count)[experiment], np.eye(3)[batch] * t[:, None], t**2, 0 * t])
    prior_mean = np.array([0.0] * count + [0.5] * 3 + [0, 0])
    follows_mu = np.array([1.0] * count + [0] * 4 + [1])
    sigmas = (np.arange(1500) + 0.5) / 400
    log_weights, means, variances = [], [], []
    for sigma in sigmas:
        prior = np.diag([sigma**2] * count + [0.09] * 3 + [0.25, 0]) + 4 * np.outer(follows_mu, follows_mu)
        of_y = slopes @ prior @ slopes.T + noise**2 * np.eye(t.size)
        gain = np.linalg.solve(of_y, slopes @ prior).T
        residuals = y - slopes @ prior_mean
        log_weights.append(
            -0.5 * (sigma**2 + residuals @ np.linalg.solve(of_y, residuals) + np.linalg.slogdet(of_y)[1])
        )
        means.append([*(prior_mean + gain @ residuals), sigma])
        variances.append([*(prior - gain @ slopes @ prior).diagonal(), 0])
    weights = special.softmax(log_weights)
    mean = weights @ means
    sds = np.sqrt(weights @ (np.array(variances) + (np.array(means) - mean) ** 2))
    return dict(zip([*names, "offset_sigma"], zip(mean, sds, strict=True), strict=True))
