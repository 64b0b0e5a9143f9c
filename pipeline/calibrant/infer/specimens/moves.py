"""One sweep of the chains, in three moves that each leave the posterior as it is.

1. Every group proposes new local latent numbers, and each is accepted by itself.
2. All that the groups share moves, while their whitened local numbers stay: the hyperparameters and the global numbers.
3. The hyperparameters move while all the latent numbers stay, which takes no run.

The second suits specimens that differ little, and the third those that differ much: after Yu and Meng, "To center or
not to center: that is not the question". A proposal is an independent *jump*, or a *walk* along the difference of two
earlier draws, as in ter Braak and Vrugt, "Differential evolution Markov chain with snooker updater and fewer chains".
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.infer.specimens.gaussian import Gaussian, Quadratic
from calibrant.infer.specimens.hierarchy import Hierarchy, State
from calibrant.mixture import Mixture

_JUMP_SHARE = 0.7
_DEGREES_OF_FREEDOM = 8.0
_KEPT_DRAWS = 200
# This share of the walks go the whole difference, which crosses between modes. The others go from the second number to
# all of the length that suits a normal.
_WHOLE_SHARE = 0.15
_SHORTEST_WALK = 0.05
# A group's jumps are fitted to its draws, and to so many more from the normal approximation.
_PRIOR_DRAWS = 10
# Each hyperparameter makes a random step in each of these ranges of its sd. Given all else, it may be far narrower.
_HYPER_STEPS = ((0.5, 2.5), (0.05, 1.0))


@dataclass(frozen=True)
class Proposals:
    """What the moves have learnt from earlier draws."""

    quadratic: Quadratic
    local_draws: Array
    """Whitened: (draws, groups, local parameters)."""
    local_means: Array
    local_roots: Array
    """The centre and the scale of each group's jumps, whitened."""
    shared_draws: Array
    """The hyperparameters and then the whitened global numbers, as rows."""
    shared_jumps: Mixture | None
    """None if the groups share nothing."""

    @classmethod
    def fit(cls, quadratic: Quadratic, shared: Array, of_local: Array, rng: np.random.Generator) -> "Proposals":
        """Return proposals that are fitted to draws of what the groups share, and of their whitened local numbers."""
        weight = len(shared) + _PRIOR_DRAWS
        means = of_local.sum(axis=0) / weight
        deviations = (of_local - means).transpose(1, 2, 0)
        covariances = (deviations @ deviations.mT + _PRIOR_DRAWS * np.eye(of_local.shape[-1])) / weight

        jumps = Mixture.fit(shared, rng, effective_size=len(shared) / 4) if shared.size else None
        kept = even_indices(len(shared), _KEPT_DRAWS)
        return cls(quadratic, of_local[kept], means, np.linalg.cholesky(covariances), shared[kept], jumps)


def sweep(hierarchy: Hierarchy, state: State, proposals: Proposals, rng: np.random.Generator) -> State:
    """Return the chains after all three moves, which run each experiment twice."""
    with np.errstate(all="ignore"):  # A proposal far out in a tail may overflow, and is then rejected.
        gaussian = Gaussian(hierarchy, proposals.quadratic, state.values)
        state = _move_groups(hierarchy, state, gaussian, proposals, rng)
        if proposals.shared_jumps is not None:
            state = _move_shared(hierarchy, state, gaussian, proposals, proposals.shared_jumps, rng)
        return move_hyperparameters(hierarchy, state, proposals.shared_draws.std(axis=0), rng)


def _move_groups(
    hierarchy: Hierarchy, state: State, gaussian: Gaussian, proposals: Proposals, rng: np.random.Generator
) -> State:
    _, current = gaussian.whiten(state.latent)
    shape = (*current.shape[:2], 1)
    noise = rng.standard_normal(current.shape) * np.sqrt(
        _DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, shape)
    )
    jumped = proposals.local_means + (proposals.local_roots @ noise[..., None])[..., 0]
    noise_of_current = (np.linalg.inv(proposals.local_roots) @ (current - proposals.local_means)[..., None])[..., 0]

    is_jump = rng.random(shape) < _JUMP_SHARE
    proposed = np.where(is_jump, jumped, current + _walks(proposals.local_draws, len(current), rng))
    log_odds = np.where(is_jump[..., 0], _log_student(noise_of_current) - _log_student(noise), 0)

    latent = gaussian.given_global(state.latent[:, : hierarchy.global_count], proposed)
    trial = hierarchy.state(latent, state.hyper)
    of_trial, of_state = np.split(hierarchy.by_group(State.joined([trial, state])), 2)
    return hierarchy.with_groups(state, _accepts(log_odds + of_trial - of_state, rng), trial)


def _move_shared(
    hierarchy: Hierarchy,
    state: State,
    gaussian: Gaussian,
    proposals: Proposals,
    jumps: Mixture,
    rng: np.random.Generator,
) -> State:
    of_global, of_local = gaussian.whiten(state.latent)
    current = np.hstack([state.hyper, of_global])
    is_jump = rng.random(len(current)) < _JUMP_SHARE
    walked = current + _walks(proposals.shared_draws[:, None], len(current), rng)[:, 0]
    proposed = np.where(is_jump[:, None], jumps.draw(len(current), rng), walked)
    log_odds = np.where(is_jump, jumps.log_density(current) - jumps.log_density(proposed), 0)

    hyper, proposed_global = np.split(proposed, [state.hyper.shape[1]], axis=1)
    try:
        with np.errstate(all="ignore"):
            moved = Gaussian(hierarchy, proposals.quadratic, hierarchy.values(state.latent, hyper))
    except np.linalg.LinAlgError:  # At sds or noise levels so extreme that the posterior has no weight there.
        return state
    trial = hierarchy.state(moved.unwhiten(proposed_global, of_local), hyper, whole=True)
    log_odds += hierarchy.log_posterior(trial) + moved.log_volume - hierarchy.log_posterior(state) - gaussian.log_volume
    return state.where(_accepts(log_odds, rng), trial)


def move_hyperparameters(hierarchy: Hierarchy, state: State, sds: Array, rng: np.random.Generator) -> State:
    """Return the chains after random steps of each hyperparameter, in proportion to the first of `sds`."""
    chain_count = len(state.hyper)
    for index in range(len(hierarchy.hyper_names)):
        log_density = hierarchy.log_conditional(state, index)
        for shortest, longest in _HYPER_STEPS:
            lengths = sds[index] * shortest * (longest / shortest) ** rng.random(chain_count)
            trial = hierarchy.with_hyper(
                state, index, state.hyper[:, index] + lengths * rng.standard_normal(chain_count)
            )
            of_trial = hierarchy.log_conditional(trial, index)
            is_accepted = _accepts(of_trial - log_density, rng)
            state = hierarchy.with_hyper(
                state, index, np.where(is_accepted, trial.hyper[:, index], state.hyper[:, index])
            )
            log_density = np.where(is_accepted, of_trial, log_density)
    return state


def _walks(draws: Array, count: int, rng: np.random.Generator) -> Array:
    """Return symmetric random steps (count, groups, numbers), from differences of `draws` (draws, groups, numbers)."""
    draw_count, group_count, size = draws.shape
    first, second = draws[rng.integers(draw_count, size=(2, count, group_count)), np.arange(group_count)]
    usual = 2.38 / np.sqrt(2 * size) * _SHORTEST_WALK ** (rng.random((count, group_count, 1)) ** 2)
    shares = np.where(rng.random(usual.shape) < _WHOLE_SHARE, 1.0, usual)
    return np.asarray(shares * (first - second + 0.01 * rng.standard_normal(first.shape)))


def _log_student(noise: Array) -> Array:
    """Return the log-density of a standard Student-t at vectors (…, numbers), up to a constant."""
    exponent = (_DEGREES_OF_FREEDOM + noise.shape[-1]) / 2
    return np.asarray(-exponent * np.log1p(np.sum(noise**2, axis=-1) / _DEGREES_OF_FREEDOM))


def _accepts(log_odds: Array, rng: np.random.Generator) -> Array:
    return np.asarray(-rng.exponential(size=log_odds.shape) < log_odds)
