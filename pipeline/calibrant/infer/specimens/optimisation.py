"""Finding modes of a posterior with specimens, by the method of Levenberg and Marquardt from several starts.

The populations' sds are not optimised. The joint density is highest where all specimens are alike and their sd is 0,
though hardly any of the posterior lies there.
"""

import numpy as np

from calibrant.arrays import Array, batches
from calibrant.errors import CampaignError
from calibrant.infer.specimens.gaussian import Gaussian, quadratics_at
from calibrant.infer.specimens.hierarchy import Hierarchy, State
from calibrant.model.priors.marginal import LARGEST_SCORE

APART = 30
"""An optimum is another mode beyond this squared distance, which is about 5.5 sds."""

_PRIOR_STARTS = 8
_MOST_GROUP_OPTIMA = 16
_DRAWS_PER_PARAMETER = 50
_ROWS_AT_ONCE = 64
# The normal score at which each population's sd is held.
_WIDE_SCORE = 1.0
# A population's mu starts no further out than this score, which leaves it room to move. Where its specimens lie beyond
# a bound of its prior, it starts at the second: next to the bound, but where a step still changes its value.
_FARTHEST_SCORE = LARGEST_SCORE - 1
_SCORE_AT_BOUND = 4.0
_MOST_ITERATIONS = 30
# The iterations end once no chain has gained this much log-density for each group in so many steps.
_LEAST_GAIN = 0.02
_PATIENCE = 4
_FIRST_DAMPING = 10.0
_DAMPING_FACTOR = 6.0
_ERROR_STEPS = (1.0, 0.3, 0.1, 0.03)
# A group takes another's numbers only for so much log-density, and a chain another's place only for the second. Modes
# that are closer than that stay in their chains, which then disagree until they have moved between them.
_GROUP_MARGIN = 6.0
_CHAIN_MARGIN = 15.0
_LENDING_GROUPS = 4


def best_modes(hierarchy: Hierarchy, starts: Array | None, rng: np.random.Generator) -> State:
    """Return the best of the modes that good draws of the prior and any of a target's `starts` lead to, best first.

    Raises `CampaignError` if no values work in every experiment.
    """
    state = _best_draws(hierarchy, _PRIOR_STARTS, rng)
    if starts is not None and len(starts):
        state = State.joined([state, _all_alike(hierarchy, starts)])
    state = optimise(hierarchy, state)
    state = optimise(hierarchy, _borrowed(hierarchy, state, rng))

    log_posterior = hierarchy.log_posterior(state)
    if not np.isfinite(log_posterior).any():
        raise CampaignError(
            "some experiment fails, or cannot give its measurements, at all the values that were tried. Check its "
            "controls with `calibrant check`, or narrow the priors to where the simulator works."
        )
    good_count = np.sum(log_posterior >= log_posterior.max() - _CHAIN_MARGIN)
    return state.take(np.argsort(-log_posterior)[:good_count])


def conditional_mode(hierarchy: Hierarchy, row: Array) -> Array:
    """Return a row of values with its parameters moved to their nearest mode, given its hyperparameters."""
    state = hierarchy.state(*hierarchy.coordinates(row[None]))
    return np.asarray(optimise(hierarchy, state, holds_hyper=True).values[0])


def local_optima(hierarchy: Hierarchy, starts: Array, best: Array) -> tuple[Array, Array]:
    """Return the optima that a target's `starts` lead to, as two arrays of rows with the hyperparameters of `best`.

    In the first, all the parameters have moved from the start. The rows of the second differ from `best` in a single
    group, which may have an optimum of its own. They come in the order of their density.
    """
    at_starts = _all_alike(hierarchy, starts)
    latent, hyper = hierarchy.coordinates(np.tile(best, (len(starts), 1)))
    at_best = hierarchy.state(latent, hyper)
    of_all = hierarchy.values(optimise(hierarchy, at_starts).latent, hyper)

    of_groups = hierarchy.joined(latent[:, : hierarchy.global_count], hierarchy.local(at_starts.latent))
    state = optimise(hierarchy, hierarchy.state(of_groups, hyper), holds_hyper=True, holds_global=True)
    losses = hierarchy.by_group(at_best) - hierarchy.by_group(state)

    # Groups that have come back to where they were tell nothing, and would crowd out the others.
    quadratic = quadratics_at(hierarchy, at_best.take(slice(1)))
    gaussian = Gaussian(hierarchy, quadratic, best[None])
    offsets = gaussian.whiten(state.latent)[1] - gaussian.whiten(latent)[1]
    has_moved = np.isfinite(losses) & (np.sum(offsets**2, axis=2) > APART)

    kept = np.argwhere(has_moved)[np.argsort(losses[has_moved])[:_MOST_GROUP_OPTIMA]]
    rows, groups = kept.T
    is_replaced = np.arange(hierarchy.group_count) == groups[:, None]
    if not len(kept):
        return of_all, of_all[:0]
    return of_all, hierarchy.with_groups(at_best.take(rows), is_replaced, state.take(rows)).values


def _all_alike(hierarchy: Hierarchy, points: Array) -> State:
    """Return a state for each of the prior's points, at which all specimens lie, in wide populations."""
    specimens = hierarchy.specimens
    latent, _ = hierarchy.coordinates(specimens.all_alike(specimens.prior.values(points)))
    hyper = [0.0 if name.endswith("_mu") else _WIDE_SCORE for name in hierarchy.hyper_names]
    return hierarchy.state(latent, np.tile(hyper, (len(points), 1)))


def _best_draws(hierarchy: Hierarchy, count: int, rng: np.random.Generator) -> State:
    """Return chains with the global numbers of the best draws of the prior, and each group's own best local ones."""
    prior = hierarchy.specimens.prior
    draws = prior.draw(max(_DRAWS_PER_PARAMETER * len(prior.parameters), 4 * count), rng)

    latent_by_batch = []
    by_batch = []
    for rows in batches(len(draws), _ROWS_AT_ONCE):
        state = _all_alike(hierarchy, draws[rows])
        latent_by_batch.append(state.latent)
        by_batch.append(hierarchy.by_group(state))
    latent = np.vstack(latent_by_batch)
    by_group = np.vstack(by_batch)

    # Ranks, so that neither a failure nor one very bad fit decides.
    mean_ranks = np.argsort(np.argsort(-by_group, axis=0), axis=0).mean(axis=1)
    best_rows = np.lexsort((mean_ranks, np.isinf(by_group).sum(axis=1)))[:count]
    state = _all_alike(hierarchy, draws[best_rows])

    best_of_groups = np.argsort(-by_group, axis=0)[:count]
    own_best = hierarchy.local(latent)[best_of_groups, np.arange(hierarchy.group_count)]
    return _with_better_groups(hierarchy, state, own_best, margin=0)[0]


def _with_better_groups(hierarchy: Hierarchy, state: State, of_local: Array, margin: float) -> tuple[State, Array]:
    """Try other local numbers, and return the state with those that gain over `margin`, and a mask of them."""
    trial = hierarchy.state(hierarchy.joined(state.latent[:, : hierarchy.global_count], of_local), state.hyper)
    is_better = hierarchy.by_group(trial) > hierarchy.by_group(state) + margin
    return hierarchy.with_groups(state, is_better, trial), is_better


def _borrowed(hierarchy: Hierarchy, state: State, rng: np.random.Generator) -> State:
    """Let each group try its numbers in the other chains, and those of a few other groups."""
    found = hierarchy.local(state.latent)
    for shift in range(1, len(found)):
        state, _ = _with_better_groups(hierarchy, state, np.roll(found, shift, axis=0), _GROUP_MARGIN)
    for _ in range(_LENDING_GROUPS):
        of_others = hierarchy.local(state.latent)[:, rng.permutation(hierarchy.group_count)]
        state, _ = _with_better_groups(hierarchy, state, of_others, margin=0)
    return state


def optimise(hierarchy: Hierarchy, state: State, holds_hyper: bool = False, holds_global: bool = False) -> State:
    """Return the chains at their nearest modes. It fits in turn the hyperparameters, each group, and all together."""
    chain_count = len(state.latent)
    of_groups = np.full((chain_count, hierarchy.group_count, 1), _FIRST_DAMPING)
    of_chains = np.full((chain_count, 1), _FIRST_DAMPING)
    no_global = np.zeros((chain_count, hierarchy.global_count))
    no_local = np.zeros_like(hierarchy.local(state.latent))

    history = []
    for _ in range(_MOST_ITERATIONS):
        if not holds_hyper:
            state = _with_best_errors(hierarchy, _with_centred_populations(hierarchy, state))
        history.append(np.maximum(hierarchy.log_posterior(state), -1e300))
        if len(history) > _PATIENCE and np.all(
            history[-1] - history[-1 - _PATIENCE] < _LEAST_GAIN * hierarchy.group_count
        ):
            break

        quadratic = quadratics_at(hierarchy, state)
        damping = hierarchy.joined(no_global + of_chains, no_local + of_groups)
        gaussian = Gaussian(hierarchy, quadratic, state.values, damping)
        of_local = hierarchy.local(gaussian.given_global(state.latent[:, : hierarchy.global_count], no_local))
        state, is_better = _with_better_groups(hierarchy, state, of_local, margin=0)
        of_groups *= np.where(is_better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)[..., None]

        if hierarchy.global_count and not holds_global:
            latent = gaussian.unwhiten(no_global, no_local)
            has_stayed = ~is_better[..., None]  # A step that failed by itself would only spoil this one.
            of_local = hierarchy.local(latent) - np.where(has_stayed, of_local - hierarchy.local(state.latent), 0)
            trial = hierarchy.state(hierarchy.joined(latent[:, : hierarchy.global_count], of_local), state.hyper)
            is_better = hierarchy.log_posterior(trial) > hierarchy.log_posterior(state)
            state = state.where(is_better, trial)
            of_chains *= np.where(is_better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)[:, None]
    return state


def _with_centred_populations(hierarchy: Hierarchy, state: State) -> State:
    """Move each population's `mu` to its likeliest value, were its own prior normal."""
    _, sds = hierarchy.prior_moments(state.values)
    for population, entries in zip(hierarchy.populations, hierarchy.entries, strict=True):
        name = f"{population.name}_mu"
        if name not in population.hyperpriors:
            continue
        prior = population.hyperpriors[name]
        low, middle, high = prior.at_scores(np.array([-1.0, 0.0, 1.0]))
        prior_weight = (2 * sds[:, entries[0]] / (high - low)) ** 2
        mu = (state.latent[:, entries].sum(axis=1) + prior_weight * middle) / (len(entries) + prior_weight)
        is_inside = (mu > prior.lower) & (mu < prior.upper)
        farthest = np.where(is_inside, _FARTHEST_SCORE, _SCORE_AT_BOUND)
        scores = prior.normal_scores(mu.clip(prior.lower, prior.upper)).clip(-farthest, farthest)
        state = hierarchy.with_hyper(state, hierarchy.hyper_names.index(name), scores)
    return state


def _with_best_errors(hierarchy: Hierarchy, state: State) -> State:
    """Move what is estimated of the errors towards its best, in ever shorter steps. That takes no run."""
    first_error = len(hierarchy.specimens.hyperpriors)
    log_posterior = hierarchy.log_posterior(state)
    for index in range(first_error, len(hierarchy.hyper_names)):
        for step in _ERROR_STEPS:
            for sign in (-1, 1):
                trial = hierarchy.with_hyper(state, index, state.hyper[:, index] + sign * step)
                of_trial = hierarchy.log_posterior(trial)
                state = state.where(of_trial > log_posterior, trial)
                log_posterior = np.maximum(of_trial, log_posterior)
    return state
