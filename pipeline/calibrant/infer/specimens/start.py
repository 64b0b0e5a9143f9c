"""Finding where the chains begin: each climbs from a good draw of the prior, and then borrows what others have found.

The climbs are Levenberg and Marquardt's. They keep the populations wide, since the joint density is highest where all
specimens are alike and their sd is 0, though hardly any of the posterior lies there.
"""

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import CampaignError
from calibrant.infer.specimens.gaussian import Gaussian, parabolas_at
from calibrant.infer.specimens.hierarchy import Hierarchy, State
from calibrant.model.priors.marginal import LARGEST_SCORE

_DRAWS_PER_PARAMETER = 50
_ROWS_AT_ONCE = 64
# The normal score at which each population's sd is held.
_WIDE_SCORE = 1.0
# A population's mu starts no further out than this score, which leaves it room to move. Where its specimens lie beyond
# a bound of its prior, it starts at the second: next to the bound, but where a step still changes its value.
_FARTHEST_SCORE = LARGEST_SCORE - 1
_SCORE_AT_BOUND = 4.0
_MOST_CLIMBING_STEPS = 30
# A climb ends once no chain has gained this much log-density for each group in so many steps.
_LEAST_GAIN = 0.02
_PATIENCE = 4
_FIRST_DAMPING = 10.0
_DAMPING_FACTOR = 6.0
_ERROR_STEPS = (1.0, 0.3, 0.1, 0.03)
# A group takes another's inputs only for so much log-density, and a chain another's place only for the second. Modes
# that are closer than that stay in their chains, which then disagree until they have moved between them.
_GROUP_MARGIN = 6.0
_CHAIN_MARGIN = 15.0
_LENDING_GROUPS = 4


def find_start(hierarchy: Hierarchy, count: int, rng: np.random.Generator) -> State:
    """Return `count` chains at modes of the posterior. Raises `CampaignError` if no values work in every experiment."""
    state = _climb(hierarchy, _best_draws(hierarchy, count, rng))
    state = _climb(hierarchy, _borrowed(hierarchy, state, rng))

    log_posterior = hierarchy.log_posterior(state)
    if not np.isfinite(log_posterior).any():
        raise CampaignError(
            "some experiment fails, or cannot give its measurements, at all the values that were tried. Check its "
            "controls with `calibrant check`, or narrow the priors to where the simulator works."
        )
    return state.take(without_stragglers(log_posterior, _CHAIN_MARGIN))


def without_stragglers(log_densities: Array, margin: float) -> Array:
    """Return the chain that is to take each one's place: itself, unless it lies over `margin` below the best."""
    is_good = log_densities >= log_densities.max() - margin
    return np.where(is_good, np.arange(len(is_good)), np.resize(np.flatnonzero(is_good), len(is_good)))


def _best_draws(hierarchy: Hierarchy, count: int, rng: np.random.Generator) -> State:
    """Return chains with the global inputs of the best draws of the prior, and each group's own best local ones."""
    specimens = hierarchy.likelihood.specimens
    prior = specimens.prior
    draws = prior.values(prior.draw(max(_DRAWS_PER_PARAMETER * len(prior.parameters), 4 * count), rng))
    inputs, _ = hierarchy.numbers_of(specimens.all_alike(draws))
    scores = np.array([[0.0 if name.endswith("_mu") else _WIDE_SCORE for name in hierarchy.score_names]] * len(inputs))

    by_batch = []
    for start in range(0, len(inputs), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        by_batch.append(hierarchy.by_group(hierarchy.state(inputs[rows], scores[rows])))
    by_group = np.vstack(by_batch)

    # Ranks, so that neither a failure nor one very bad fit decides.
    mean_ranks = np.argsort(np.argsort(-by_group, axis=0), axis=0).mean(axis=1)
    best_rows = np.lexsort((mean_ranks, np.isinf(by_group).sum(axis=1)))[:count]
    state = hierarchy.state(inputs[best_rows], scores[best_rows])

    best_of_groups = np.argsort(-by_group, axis=0)[:count]
    own_best = hierarchy.local(inputs)[best_of_groups, np.arange(hierarchy.group_count)]
    return _with_better_groups(hierarchy, state, own_best, margin=0)[0]


def _with_better_groups(hierarchy: Hierarchy, state: State, of_local: Array, margin: float) -> tuple[State, Array]:
    """Try other local inputs, and return the state with those that gain over `margin`, and a mask of them."""
    trial = hierarchy.state(hierarchy.joined(state.inputs[:, : hierarchy.global_count], of_local), state.scores)
    is_better = hierarchy.by_group(trial) > hierarchy.by_group(state) + margin
    return hierarchy.with_groups(state, is_better, trial), is_better


def _borrowed(hierarchy: Hierarchy, state: State, rng: np.random.Generator) -> State:
    """Let each group try its inputs in the other chains, and those of a few other groups."""
    found = hierarchy.local(state.inputs)
    for shift in range(1, len(found)):
        state, _ = _with_better_groups(hierarchy, state, np.roll(found, shift, axis=0), _GROUP_MARGIN)
    for _ in range(_LENDING_GROUPS):
        of_others = hierarchy.local(state.inputs)[:, rng.permutation(hierarchy.group_count)]
        state, _ = _with_better_groups(hierarchy, state, of_others, margin=0)
    return state


def _climb(hierarchy: Hierarchy, state: State) -> State:
    """Take turns to fit the errors, each group by itself, and all the inputs together."""
    chain_count = len(state.inputs)
    of_groups = np.full((chain_count, hierarchy.group_count, 1), _FIRST_DAMPING)
    of_chains = np.full((chain_count, 1), _FIRST_DAMPING)
    no_global = np.zeros((chain_count, hierarchy.global_count))
    no_local = np.zeros_like(hierarchy.local(state.inputs))

    history = []
    for _ in range(_MOST_CLIMBING_STEPS):
        state = _with_best_errors(hierarchy, _with_centred_populations(hierarchy, state))
        history.append(np.maximum(hierarchy.log_posterior(state), -1e300))
        if len(history) > _PATIENCE and np.all(
            history[-1] - history[-1 - _PATIENCE] < _LEAST_GAIN * hierarchy.group_count
        ):
            break

        parabola = parabolas_at(hierarchy, state)
        damping = hierarchy.joined(no_global + of_chains, no_local + of_groups)
        gaussian = Gaussian(hierarchy, parabola, state.wide, damping)
        of_local = hierarchy.local(gaussian.given_global(state.inputs[:, : hierarchy.global_count], no_local))
        state, is_better = _with_better_groups(hierarchy, state, of_local, margin=0)
        of_groups *= np.where(is_better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)[..., None]

        if hierarchy.global_count:
            inputs = gaussian.inputs(no_global, no_local)
            has_stayed = ~is_better[..., None]  # A step that failed by itself would only spoil this one.
            of_local = hierarchy.local(inputs) - np.where(has_stayed, of_local - hierarchy.local(state.inputs), 0)
            trial = hierarchy.state(hierarchy.joined(inputs[:, : hierarchy.global_count], of_local), state.scores)
            is_better = hierarchy.log_posterior(trial) > hierarchy.log_posterior(state)
            state = state.where(is_better, trial)
            of_chains *= np.where(is_better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)[:, None]
    return state


def _with_centred_populations(hierarchy: Hierarchy, state: State) -> State:
    """Move each population's `mu` to its likeliest value, were its own prior normal."""
    _, sds = hierarchy.prior_moments(state.wide)
    for population, entries in zip(hierarchy.populations, hierarchy.entries, strict=True):
        name = f"{population.name}_mu"
        if name not in population.hyperpriors:
            continue
        prior = population.hyperpriors[name]
        low, middle, high = prior.at_scores(np.array([-1.0, 0.0, 1.0]))
        prior_weight = (2 * sds[:, entries[0]] / (high - low)) ** 2
        mu = (state.inputs[:, entries].sum(axis=1) + prior_weight * middle) / (len(entries) + prior_weight)
        is_inside = (mu > prior.lower) & (mu < prior.upper)
        farthest = np.where(is_inside, _FARTHEST_SCORE, _SCORE_AT_BOUND)
        scores = prior.normal_scores(mu.clip(prior.lower, prior.upper)).clip(-farthest, farthest)
        state = hierarchy.with_score(state, hierarchy.score_names.index(name), scores)
    return state


def _with_best_errors(hierarchy: Hierarchy, state: State) -> State:
    """Move what is estimated of the errors towards its best, in ever shorter steps. That takes no run."""
    first_error = len(hierarchy.likelihood.specimens.hyperpriors)
    log_posterior = hierarchy.log_posterior(state)
    for index in range(first_error, len(hierarchy.score_names)):
        for step in _ERROR_STEPS:
            for sign in (-1, 1):
                trial = hierarchy.with_score(state, index, state.scores[:, index] + sign * step)
                of_trial = hierarchy.log_posterior(trial)
                state = state.where(of_trial > log_posterior, trial)
                log_posterior = np.maximum(of_trial, log_posterior)
    return state
