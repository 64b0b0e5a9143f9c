"""Reference posteriors for `wide_priors.py`, from a sampler that shares no code with Calibrant.

    python benchmarks/reference_sampler.py [SET...] [--problems NAME...] [--chains N] [--steps N] [--starts N]

Levenberg–Marquardt fits from many starts find the modes. Many Metropolis chains then start from those, and move by
differential evolution, by Crank–Nicolson steps within a fitted Gaussian mixture, and by redrawing one parameter.
They do so both in the parameters and in their logarithms, since a ridge that is curved in one is often straight in
the other. The proposals adapt only during the first half of the steps, which is discarded.

Each problem is sampled twice, from scratch. If the two disagree, only the levels of its log posterior are stored.
"""

import argparse
import json
import time

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from wide_priors_base import REFERENCES
from wide_priors_sets import SETS, add_choice_of_problems, chosen_problems

PERCENTS = (2.5, 16, 50, 84, 97.5)
AGREEMENT = 0.1
"""Two samplings must agree within this many sds, and their widths within this share."""
TAIL = 0.9
"""An sd hangs on a tail if clipping the outer 1% of the draws shrinks it to under this share. A normal's is 0.99."""
NEGLIGIBLE = 12
"""No chain starts from a fit whose log likelihood and log mass are both this far below the best."""
ADAPTATIONS = 6


def _residuals(problem, unit):
    """Return the residuals at points of the unit cube, with a huge finite value where the simulator fails."""
    residuals = problem.residuals(problem.from_unit(unit.reshape(-1, problem.dimension)))
    residuals = np.clip(np.nan_to_num(residuals, nan=1e100), -1e100, 1e100)
    return residuals.reshape(*unit.shape[:-1], -1)


def _jacobians(problem, unit, residuals):
    steps = np.where(unit < 0.5, 1e-8, -1e-8)
    shifted = unit[:, None, :] + steps[:, :, None] * np.eye(problem.dimension)
    slopes = (_residuals(problem, shifted) - residuals[:, None, :]) / steps[:, :, None]
    return slopes.transpose(0, 2, 1)


def least_squares_fits(problem, unit, iterations=120):
    """Return where Levenberg–Marquardt ends from each row of `unit`, within the unit cube."""
    unit = unit.copy()
    residuals = _residuals(problem, unit)
    damping = np.full(len(unit), 0.1)
    active = np.arange(len(unit))
    for _ in range(iterations):
        here = unit[active]
        jacobians = _jacobians(problem, here, residuals[active])
        gradients = np.einsum("rmd,rm->rd", jacobians, residuals[active])
        is_blocked = ((here == 0) & (gradients > 0)) | ((here == 1) & (gradients < 0))
        left, singular, right = np.linalg.svd(jacobians * ~is_blocked[:, None, :], full_matrices=False)
        projected = np.einsum("rmk,rm->rk", left, residuals[active])
        squares = np.sum(residuals[active] ** 2, axis=1)

        # Three dampings are tried at once, as that costs less than another Jacobian.
        dampings = damping[active, None] * [0.1, 1, 10]
        gains = singular[:, None] / (singular[:, None] ** 2 + (dampings * squares[:, None])[:, :, None] + 1e-300)
        trials = np.clip(here[:, None] - (gains * projected[:, None]) @ right, 0, 1)
        trial_residuals = _residuals(problem, trials)
        trial_squares = np.sum(trial_residuals**2, axis=2)
        best = (np.arange(len(active)), trial_squares.argmin(axis=1))

        is_better = trial_squares[best] < squares
        unit[active[is_better]] = trials[best][is_better]
        residuals[active[is_better]] = trial_residuals[best][is_better]
        damping[active] = np.where(is_better, dampings[best], 1000 * damping[active])
        is_settled = is_better & (trial_squares[best] > (1 - 1e-6) * squares)
        active = active[~is_settled & (damping[active] < 1e14)]
        if not len(active):
            break
    return unit


def starting_points(problem, chains, starts, rng):
    """Return a point for each chain, scattered around the fits that matter, and the best log posterior of a fit."""
    known = problem.to_unit(np.reshape(problem.good_fits, (-1, problem.dimension)))
    known = known[((known > -1e-9) & (known < 1 + 1e-9)).all(axis=1)]
    fits = least_squares_fits(problem, np.vstack([known.clip(0, 1), rng.random((starts, problem.dimension))]))
    fits = fits.clip(1e-9, 1 - 1e-9)
    logs = problem.log_posterior(problem.from_unit(fits))

    residuals = _residuals(problem, fits)
    jacobians = _jacobians(problem, fits, residuals)
    if problem.noise_prior:
        jacobians /= np.sqrt(np.mean(residuals**2, axis=1))[:, None, None]
    _, singular, right = np.linalg.svd(jacobians, full_matrices=False)
    sds = 1 / np.sqrt(singular**2 + 12)  # A uniform prior on the unit interval has a precision of 12.
    log_masses = logs + np.log(sds).sum(axis=1)
    matters = (logs > logs.max() - NEGLIGIBLE) | (log_masses > log_masses.max() - NEGLIGIBLE)

    # Fits of nearly the same height share one vote, so that a mode that was seldom found gets its chains too.
    _, groups, sizes = np.unique(np.round(logs[matters]), return_inverse=True, return_counts=True)
    chosen = rng.choice(np.flatnonzero(matters), chains, p=1 / sizes[groups] / len(sizes))
    unit = fits[chosen]
    current = logs[chosen]
    for _ in range(30):
        lengths = 10 ** rng.uniform(-3, 0, (chains, 1))
        normal = lengths * sds[chosen] * rng.standard_normal(unit.shape)
        proposed = unit + np.einsum("rk,rkd->rd", normal, right[chosen])
        proposed_logs = problem.log_posterior(problem.from_unit(proposed))
        is_accepted = np.log(rng.random(chains)) < proposed_logs - current
        unit[is_accepted] = proposed[is_accepted]
        current[is_accepted] = proposed_logs[is_accepted]
    return problem.from_unit(unit), logs.max()


class Mixture:
    """A Gaussian mixture that is fitted to points by expectation–maximisation."""

    def __init__(self, points, count, rng):
        # Whitening by a singular value decomposition keeps directions that are a billion times thinner than others.
        self.centre = points.mean(axis=0)
        scales = points.std(axis=0)
        _, singular, right = np.linalg.svd((points - self.centre) / scales, full_matrices=False)
        self.colouring = singular[:, None] * right * scales / np.sqrt(len(points))
        self.whitening = np.linalg.inv(self.colouring)
        white = (points - self.centre) @ self.whitening

        distances = np.sum((white - rng.choice(white)) ** 2, axis=1)[None]
        for _ in range(count - 1):
            nearest = np.sqrt(distances.min(axis=0))
            seed = rng.choice(white, p=nearest / nearest.sum())
            distances = np.vstack([distances, np.sum((white - seed) ** 2, axis=1)])
        memberships = (distances == distances.min(axis=0)).astype(float)
        for _ in range(8):
            self._fit(white, memberships)
            memberships = special.softmax(self._log_densities(white), axis=0)

    def _fit(self, white, memberships):
        dimension = white.shape[1]
        memberships = memberships[
            memberships.sum(axis=1) > min(3 * dimension, memberships.sum() / len(memberships) / 2)
        ]
        sizes = memberships.sum(axis=1)
        self.means = memberships @ white / sizes[:, None]
        deviations = (white - self.means[:, None]) * np.sqrt(memberships)[:, :, None]
        covariances = deviations.transpose(0, 2, 1) @ deviations / sizes[:, None, None]
        self.factors = np.linalg.cholesky(1.1 * covariances + 1e-10 * np.eye(dimension))
        self.inverses = np.linalg.inv(self.factors).transpose(0, 2, 1).copy()
        self.log_heights = np.log(sizes) - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)

    def _log_densities(self, white):
        standard = white @ self.inverses - self.means[:, None] @ self.inverses
        return self.log_heights[:, None] - np.einsum("krd,krd->kr", standard, standard) / 2

    def propose(self, points, rng):
        """Return from each point a Crank–Nicolson step that keeps the mixture, and its log Hastings ratio."""
        white = (points - self.centre) @ self.whitening
        logs = self._log_densities(white)
        components = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
        lengths = 10 ** rng.uniform(-1.5, 0, (len(points), 1))

        # Half of the steps are independent draws, which move between modes.
        is_independent = rng.random(len(points)) < 0.5
        log_weights = self.log_heights + np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        components[is_independent] = rng.choice(len(logs), is_independent.sum(), p=special.softmax(log_weights))
        lengths[is_independent] = 1

        means = self.means[components]
        noise = np.einsum("rij,rj->ri", self.factors[components], rng.standard_normal(points.shape))
        proposed = means + np.sqrt(1 - lengths**2) * (white - means) + lengths * noise
        log_ratios = np.logaddexp.reduce(logs) - np.logaddexp.reduce(self._log_densities(proposed))
        return self.centre + proposed @ self.colouring, log_ratios


class Moves:
    """Proposals that are learnt from earlier draws, in coordinates that take the logarithm of some parameters."""

    def __init__(self, draws, is_logged, rng):
        self.is_logged = is_logged
        self.archive = self._coordinates(draws)
        count = int(np.clip(len(draws) / (25 * draws.shape[1]), 1, 16))
        self.mixture = Mixture(self.archive, count, rng)

    def _coordinates(self, values):
        return np.where(self.is_logged, np.log(values), values)

    def _by_difference(self, points, rng):
        first, second = rng.integers(len(self.archive), size=(2, len(points)))
        lengths = np.minimum(10 ** rng.uniform(-2, 0.2, (len(points), 1)), 1)
        return points + lengths * (self.archive[first] - self.archive[second]), 0.0

    def propose(self, values, uses_mixture, rng):
        points = self._coordinates(values)
        move = self.mixture.propose if uses_mixture else self._by_difference
        proposed, log_ratios = move(points, rng)
        log_jacobians = (proposed - points)[:, self.is_logged].sum(axis=1)
        return np.where(self.is_logged, np.exp(proposed), proposed), log_ratios + log_jacobians


def _redraw_one(problem, values, rng):
    """Move one parameter of each chain, by up to the width of its prior. This finds plateaus where it has no effect."""
    unit = problem.to_unit(values)
    columns = rng.integers(problem.dimension, size=len(values))
    unit[np.arange(len(values)), columns] += rng.uniform(-1, 1, len(values)) * 10 ** rng.uniform(-1.5, 0, len(values))
    proposed = problem.from_unit(unit)
    is_logged = [prior.is_logarithmic for prior in problem.priors.values()]
    return proposed, np.log(proposed / values)[:, is_logged].sum(axis=1)


def sample(problem, seed, chains, steps, starts):
    """Return draws (steps, chains, parameters), their log posteriors, and the best log posterior that was seen."""
    rng = np.random.default_rng(seed)
    values, best = starting_points(problem, chains, starts, rng)
    logs = problem.log_posterior(values)
    is_positive = np.array([prior.lower >= 0 for prior in problem.priors.values()])
    warm_up = steps // 2
    period = warm_up // ADAPTATIONS
    history = [values]
    log_history = [logs]

    for step in range(steps):
        if step % period == 0 and step <= warm_up:
            recent = np.concatenate(history[-period:])
            recent = recent[rng.permutation(len(recent))[:5000]]
            moves = [Moves(recent, is_logged, rng) for is_logged in (is_positive, np.zeros_like(is_positive))]
        if step % 7 == 6:
            proposed, log_ratios = _redraw_one(problem, values, rng)
        else:
            proposed, log_ratios = moves[step % 7 % 2].propose(values, step % 7 < 4, rng)
        proposed_logs = problem.log_posterior(proposed)
        log_ratios = log_ratios + proposed_logs - logs + problem.log_prior(proposed) - problem.log_prior(values)
        is_accepted = np.log(rng.random(chains)) < log_ratios
        values = np.where(is_accepted[:, None], proposed, values)
        logs = np.where(is_accepted, proposed_logs, logs)
        history.append(values)
        log_history.append(logs)

    log_history = np.array(log_history)
    best_step, best_chain = np.unravel_index(log_history.argmax(), log_history.shape)
    best_draw = history[best_step][best_chain]
    polished = least_squares_fits(problem, problem.to_unit(best_draw[None]).clip(0, 1)).clip(1e-12, 1 - 1e-12)
    best = max(best, log_history.max(), problem.log_posterior(problem.from_unit(polished))[0])
    return np.array(history[warm_up::5]), log_history[warm_up:], best


def quantities(problem, draws, rng):
    """Return each quantity's draws by name, with draws of any estimated noise given the parameters."""
    draws = draws.reshape(-1, problem.dimension)
    columns = dict(zip(problem.priors, draws.T, strict=True))
    if problem.noise_prior:
        residuals = problem.residuals(draws[rng.permutation(len(draws))[: len(draws) // 10]])
        squares = np.repeat(np.sum(residuals**2, axis=1), 10)
        columns[problem.noise_name] = np.sqrt(squares / rng.chisquare(residuals.shape[1], len(squares)))
    return columns


def statistics(draws):
    """Return the mean, the sd and the quantiles of one quantity's draws."""
    quantiles = np.percentile(draws, PERCENTS)
    named = {f"q{percent:g}": quantile for percent, quantile in zip(PERCENTS, quantiles, strict=True)}
    return {"mean": draws.mean(), "sd": draws.std(), **named}


def compare(problem, found, exact):
    """Return the worst error of a centre in exact sds, and the least and the greatest ratio of widths.

    Where an sd hangs on a tail, the centre is the median, and the sd is that of a normal with the same central 68% (or
    95%, if only that is known). Both are then taken in the prior's own scale.
    """
    priors = problem.priors | {problem.noise_name: problem.noise_prior}
    errors = []
    ratios = []
    for name, known in exact.items():
        centre, sd = _centre_and_sd(found[name], known, priors[name])
        exact_centre, exact_sd = _centre_and_sd(known, known, priors[name])
        errors.append(abs(centre - exact_centre) / exact_sd)
        ratios.append(sd / exact_sd)
    return float(np.max(errors)), float(np.min(ratios)), float(np.max(ratios))


def _centre_and_sd(found, known, prior):
    if not known.get("has_tail"):
        return found["mean"], found["sd"]
    keys, width = (("q16", "q50", "q84"), 1.989) if "q16" in known else (("q2.5", "q50", "q97.5"), 3.92)
    quantiles = [found[key] for key in keys]
    low, median, high = np.log(quantiles) if prior.is_logarithmic else quantiles
    return median, (high - low) / width


def _rounded(entry):
    """Round each statistic to a thousandth of the width, and to no fewer than four digits."""
    width = entry["q84"] - entry["q16"]
    rounded = {}
    for key, value in entry.items():
        digits = max(4, int(np.log10(abs(value) / width)) + 4)
        rounded[key] = float(f"{value:.{digits}g}")
    return rounded


def reference(problem, chains, steps, starts):
    """Return what is stored about a problem, from two samplings."""
    rng = np.random.default_rng(0)
    draws, logs, bests = zip(*(sample(problem, seed, chains, steps, starts) for seed in (1, 2)), strict=True)
    columns = [quantities(problem, one, rng) for one in draws]
    first, second = ({name: statistics(column) for name, column in one.items()} for one in columns)

    parameters = {}
    for name in first:
        pooled = np.concatenate([one[name] for one in columns])
        parameters[name] = _rounded(statistics(pooled))
        if pooled.clip(*np.percentile(pooled, [0.5, 99.5])).std() < TAIL * pooled.std():
            parameters[name]["has_tail"] = second[name]["has_tail"] = True
    off, narrowest, widest = compare(problem, first, second)
    width_error = max(widest, 1 / narrowest) - 1

    # Chains that never move between modes could agree on wrong weights. Their share of the variance is then near 1.
    unit = problem.to_unit(np.concatenate(draws, axis=1))
    between_chains = np.max(unit.mean(axis=0).var(axis=0) / unit.var(axis=(0, 1)))

    entry = {
        "best_log_posterior": round(max(bests), 2),
        "typical_log_posterior": round(np.percentile(logs, 1), 2),
        "disagreement": {
            "sds": round(off, 3),
            "width": round(width_error, 3),
            "typical_log_posterior": round(float(np.ptp(np.percentile(logs, 1, axis=(1, 2)))), 2),
            "share_of_variance_between_chains": round(float(between_chains), 2),
        },
        "effort": {"chains": chains, "steps": steps, "starts": starts},
    }
    if off <= AGREEMENT and width_error <= AGREEMENT:
        entry["parameters"] = parameters
    return entry


def store(name, entry):
    """Add a problem's entry to the file of references, which has a line for each."""
    entries = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
    entries[name] = entry
    lines = [f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in sorted(entries)]
    REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_choice_of_problems(parser)
    parser.add_argument("--chains", type=int, help="by default as many as the stored reference had; so too the others")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--starts", type=int)
    arguments = parser.parse_args()
    stored = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}

    for problem in chosen_problems(parser, arguments, SETS):
        effort = stored.get(problem.name, {}).get("effort", {"chains": 500, "steps": 700, "starts": 150})
        effort |= {key: getattr(arguments, key) for key in effort if getattr(arguments, key) is not None}
        began = time.process_time()
        with threadpool_limits(1), np.errstate(all="ignore"):
            entry = reference(problem, **effort)
        store(problem.name, entry)
        verdict = "agree" if "parameters" in entry else "DISAGREE"
        print(f"{problem.name}: {verdict}, {entry['disagreement']}, {time.process_time() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
