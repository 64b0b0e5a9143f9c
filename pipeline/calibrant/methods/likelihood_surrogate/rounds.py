"""The rounds of `likelihood-surrogate`: krige the log-likelihood, find where it matters, and pick the next sets.

A round depends on the ledger alone, so a resumed campaign takes up at its last one.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.limits import require_emulable
from calibrant.campaign.priors.space import Space
from calibrant.design.picks import Picker, Stake, chance_of_success, pick
from calibrant.design.sets import Sets
from calibrant.emulators.kriging import Hyperparameters
from calibrant.emulators.region import Region
from calibrant.errors import CampaignError
from calibrant.hashing import digest, generator
from calibrant.methods.likelihood_surrogate.misfits import log_likelihoods, sums_of_squares
from calibrant.methods.likelihood_surrogate.surrogate import Interest, Surrogate, depth, fit_hyperparameters
from calibrant.methods.shared.rounds import Sizes, TooFewRuns
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.samplers import job as sampling
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.posterior import explore
from calibrant.samplers.target import Target
from calibrant.samplers.tmcmc import temper
from calibrant.store.ledger import REASON, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

STOP_SHIFT, STOP_ERROR = 0.1, 0.5
_JUDGED = 400


def sizes(campaign: Campaign) -> Sizes:
    """The parameter sets in the first design, in a round, and in all."""
    keys, count = campaign.keys.method, len(campaign.space.parameters)
    budget = max(70 * count, 2 * (keys.initial or 0)) if keys.budget is None else keys.budget
    if budget < fewest_sets(campaign) and not campaign.table:
        raise campaign.source.error(
            ["method", "budget"], f"this campaign needs at least {fewest_sets(campaign)} sets. Raise it."
        )
    require_emulable(campaign, budget, ["method", "budget"], of_curves=False)
    budget *= campaign.simulator.exists
    initial = max(keys.initial or max(10 * count, budget // 5), fewest_sets(campaign))
    return Sizes(initial, keys.batch or max(2 * count, budget // 10), budget)


def fewest_sets(campaign: Campaign) -> int:
    return 2 * len(campaign.space.parameters) + 4


@dataclass(frozen=True)
class Survey:
    sets: Sets
    usable: Array
    """The indices of the sets whose runs all worked."""
    squares: Array
    reasons: dict[int, str]
    """Why each other set that has ended is left out."""
    surrogate: Surrogate
    digest: str
    values: Array
    """Draws of the predictor's posterior."""
    interest: Array
    """Draws of the prior within the region of interest."""
    shift: Array
    """For each parameter, how far the surrogate's error may move its mean, in the posterior's sds."""
    error: float | None
    """Of the last batch's log-likelihoods near the top, as they were predicted before it ran."""

    @property
    def is_settled(self) -> bool:
        is_accurate = self.error is not None and self.error < STOP_ERROR and not self.surrogate.contradictions
        return is_accurate and bool(self.shift.max() < STOP_SHIFT)


def survey(stored_sets: StoredSets, sets: Sets, ledger: Ledger, stages: Stages) -> Survey:
    campaign, region = stored_sets.campaign, Region.of_parameters(stored_sets.campaign)
    x, failed = region.to_unit(sets.values), sets.having(ledger, "failed")
    whole = np.flatnonzero(sets.having(ledger, "done").all(axis=1) & np.isfinite(x).all(axis=1))
    squares, problems = sums_of_squares(stored_sets, sets, whole, ledger, stages)
    reasons = {
        one: ledger[REASON][sets.rows[one, failed[one].argmax()]] for one in np.flatnonzero(failed.any(axis=1)).tolist()
    }
    reasons |= {one: problem for one, problem in zip(whole.tolist(), problems, strict=True) if problem}
    kept = np.array([not problem for problem in problems], dtype=bool)
    usable, squares = whole[kept], squares[kept]
    if len(usable) < fewest_sets(campaign):
        raise _too_few(campaign, sets, failed, len(usable), reasons)
    x, y = x[usable], log_likelihoods(campaign, squares)
    name = digest(VERSION, sampling.VERSION, x, y, region, campaign.space, campaign.keys.seed)
    item = campaign.space.of_parameters(), region, x, y, campaign.keys.seed
    (found,) = stages.each("surrogate", name, _survey, None, [item])
    surrogate = Surrogate.create(region, Hyperparameters(**found["prior"]), x, y)
    error = _last_error(surrogate, sets.batch[usable])
    return Survey(
        sets, usable, squares, reasons, surrogate, name, found["values"], found["interest"], found["shift"], error
    )


def next_sets(campaign: Campaign, found: Survey, count: int) -> Array:
    """Those that most reduce the surrogate's variance, over the posterior and the region of interest."""
    rng, region = generator(campaign.keys.seed, "pick", len(found.sets.values)), found.surrogate.region
    kriging, size = found.surrogate.kriging, max(_JUDGED, 3 * count)
    values = np.vstack([rng.permutation(found.interest)[:size], rng.permutation(found.values)[: size // 2]])
    candidates = region.to_unit(values)
    favour = chance_of_success(candidates, kriging.x, region.to_unit(found.sets.values[list(found.reasons)])) ** 4
    picks = pick([Picker(candidates, [Stake(kriging, candidates, favour)], favour)], count)
    return values[[int((candidates == point).all(axis=1).argmax()) for _, point in picks]]


def _survey(_: None, item: tuple[Space, Region, Array, Array, int]) -> Record:
    space, region, x, y, seed = item
    surrogate = Surrogate.create(region, prior := fit_hyperparameters(x, y), x, y)
    settings = Settings(int(np.clip(100 * len(space.axes), 600, 2000)), 1, (1, 3))
    walkers = explore(Job(Target(space, surrogate, ""), settings, seed)).walkers
    values, peak = space.values(walkers.points), space.values(walkers.points[walkers.log_likelihood.argmax()])
    around = temper(Job(Target(space, Interest(surrogate, peak), ""), settings, seed)).walkers
    inside = around.log_likelihood >= min(0, np.median(around.log_likelihood))
    interest = np.unique(space.values(around.points[inside]), axis=0)
    return {"prior": vars(prior), "values": values, "interest": interest, "shift": _shift(surrogate, values, seed)}


def _shift(surrogate: Surrogate, values: Array, seed: int) -> Array:
    """By reweighting draws for each of many trajectories: quick, and good while the shift is small."""
    values = values[:_JUDGED]
    weights = special.softmax(surrogate.draw_errors(values, 200, generator(seed, "shift")), axis=0)
    moves = weights.T @ values - values.mean(axis=0)
    return np.asarray(np.sqrt(np.mean(moves**2, axis=0)) / np.maximum(values.std(axis=0), 1e-300))


def _last_error(surrogate: Surrogate, batch: Array) -> float | None:
    """The sd of the errors, since one that is the same everywhere changes no posterior."""
    kriging, is_last = surrogate.kriging, batch == batch.max()
    if np.sum(~is_last) < kriging.trend_basis.shape[1] + 3:
        return None
    predicted, found = kriging.on(np.flatnonzero(~is_last)).mean(kriging.x[is_last]), kriging.y[is_last]
    near = np.maximum(predicted, found) > -2 * depth(kriging.x.shape[1])
    return float(np.std((predicted - found)[near], ddof=1)) if near.sum() >= 3 else None


def _too_few(campaign: Campaign, sets: Sets, failed: Array, usable: int, reasons: dict[int, str]) -> Exception:
    if len(failed) >= 8 and (always := np.flatnonzero(failed.all(axis=0))).size:
        controls = ", ".join(f"{name} = {value!r}" for name, value in sets.settings[always[0]].items())
        return CampaignError(
            f"every run at {controls} has failed, so no parameter set has a likelihood. Mend it and "
            f"`resume --retry-failed`, or drop that experiment:\n{next(iter(reasons.values()))}"
        )
    why = f" ({len(reasons)} have a failed one: {next(iter(reasons.values())).splitlines()[0]})" if reasons else ""
    problem = (
        f"only {usable} parameter sets have a run of every experiment{why}, and {fewest_sets(campaign)} are needed"
    )
    key = ["method", "budget"] if campaign.simulator.exists else ["simulator", "table"]
    return TooFewRuns(campaign.source.error(key, f"{problem}. Allow more, or set `retries` if runs fail by chance."))
