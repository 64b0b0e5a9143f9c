"""The chains of a prior with specimens: how they start, take a step, and have their proposals fitted anew.

A walker's point holds its latent numbers and then its hyperparameters, as `Hierarchy` lays them out. The draws that are
kept are rows of values, each with a new specimen, and their `log_prior` is in the user's units.
"""

from dataclasses import asdict, dataclass

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.infer.chains import Epoch, warm_up
from calibrant.infer.job import Job
from calibrant.infer.specimens.gaussian import Gaussian, Quadratic, mean_quadratic
from calibrant.infer.specimens.hierarchy import Hierarchy, State
from calibrant.infer.specimens.moves import Proposals, move_hyperparameters, sweep
from calibrant.infer.specimens.optimisation import best_modes
from calibrant.infer.target import Target, Walkers
from calibrant.mixture import Mixture
from calibrant.store.records import Record

# The epochs of the warm-up have so many draws over all the chains, but at least the second number of steps.
_WARM_UP_DRAWS = (100, 200, 400)
_FEWEST_STEPS = 8
# A step of a chain, after which its draw is kept, is so many sweeps.
_SWEEPS_PER_STEP = 2
# Before any run of the chains, the hyperparameters move alone for so many steps of about this length.
_SETTLING_STEPS = 40
_SETTLING_LENGTH = 0.5
_GUESSED_DRAWS = 200
_LINEARISED_DRAWS = 24
_MOST_FITTED_DRAWS = 1000
# A chain is replaced if its mean log-likelihood lies this far below the best one's, plus so many sds within a chain.
_STRAGGLER_MARGIN = 10.0
_STRAGGLER_SDS = 3.0


@dataclass(frozen=True)
class SpecimenSampler:
    """The `Sampler` of a job whose target has a model with specimens."""

    job: Job
    known: Array | None = None
    """Rows of values from a like posterior, at which the chains start. Without them, modes are searched for."""
    warm_up_draws: tuple[int, ...] = _WARM_UP_DRAWS

    @property
    def warm_up_steps(self) -> list[int]:
        return [max(draws // self.job.settings.chains, _FEWEST_STEPS) for draws in self.warm_up_draws]

    def init(self) -> tuple[Walkers, Proposals]:
        (record,) = self.job.run_tasks("specimens-start", _start, [(self.job.settings.chains, self.known)])
        return _from_record(record)

    @staticmethod
    def step(target: Target, task: tuple[Walkers, Proposals, int], rng: np.random.Generator) -> Record:
        walkers, proposals, steps = task
        hierarchy = Hierarchy.of(target)
        state = _state(hierarchy, walkers)

        draws = []
        log_likelihoods = []
        for _ in range(steps):
            for _ in range(_SWEEPS_PER_STEP):
                state = sweep(hierarchy, state, proposals, rng)
            draws.append(state.values)
            log_likelihoods.append(hierarchy.likelihood.total(state.simulated, state.values))

        by_chain = np.stack(draws, axis=1)
        values = hierarchy.specimens.with_new_specimen(np.vstack(list(by_chain)), rng)
        return {
            "walkers": _walkers(hierarchy, state),
            "points": values.reshape(by_chain.shape),
            "log_prior": hierarchy.specimens.log_density(values).reshape(-1, steps),
            "log_likelihood": np.stack(log_likelihoods, axis=1),
            "counts": vars(hierarchy.counts),
        }

    def retune(self, epoch: Epoch) -> tuple[Walkers, Proposals]:
        task = (epoch.walkers, epoch.gathered("points"), epoch.gathered("log_likelihood"))
        (record,) = self.job.run_tasks(f"{epoch.name}-tune", _retune, [task])
        return _from_record(record)


def rough_draws(job: Job, steps: int, known: Array | None = None) -> Array:
    """Return shuffled draws (rows, columns) of short chains, which start at any `known` rows of a like posterior."""
    sampler = SpecimenSampler(job, known, _WARM_UP_DRAWS[:2] if known is None else _WARM_UP_DRAWS[1:])
    epoch = warm_up(sampler).following("rough")
    epoch.add_segment(steps)
    return np.asarray(job.rng("shuffle").permutation(np.vstack(list(epoch.gathered("points")))))


def _start(target: Target, task: tuple[int, Array | None], rng: np.random.Generator) -> Record:
    """Return the record of so many chains at the best modes, or at known rows of values, with guessed proposals."""
    chain_count, known = task
    hierarchy = Hierarchy.of(target)
    if known is None:
        state = best_modes(hierarchy, target.starts, rng)
    else:
        state = hierarchy.state(*hierarchy.coordinates(known[even_indices(len(known), chain_count)]))
    state = state.take(even_indices(len(state.latent), chain_count))
    quadratic = mean_quadratic(hierarchy, state)
    state = state.take(np.resize(np.arange(len(state.latent)), chain_count))

    settling = []
    for _ in range(_SETTLING_STEPS):
        state = move_hyperparameters(hierarchy, state, np.full(state.hyper.shape[1], _SETTLING_LENGTH), rng)
        settling.append(state.hyper)
    hyper = np.vstack(settling[_SETTLING_STEPS // 2 :])
    hyper = hyper[rng.integers(len(hyper), size=_GUESSED_DRAWS)]
    hyper += 0.01 * rng.standard_normal(hyper.shape)

    whitened = rng.standard_normal((_GUESSED_DRAWS, hierarchy.latent_count))
    shared = np.hstack([hyper, whitened[:, : hierarchy.global_count]])
    return _record(hierarchy, state, Proposals.fit(quadratic, shared, hierarchy.local(whitened), rng))


def _retune(target: Target, task: tuple[Walkers, Array, Array], rng: np.random.Generator) -> Record:
    """Return the record of proposals that are fitted to an epoch's later draws. Chains that lag far are replaced."""
    walkers, draws, log_likelihood = task
    hierarchy = Hierarchy.of(target)
    later = slice(draws.shape[1] // 3, None)

    means = log_likelihood[:, later].mean(axis=1)
    margin = _STRAGGLER_MARGIN + _STRAGGLER_SDS * np.median(log_likelihood[:, later].std(axis=1))
    is_good = means >= means.max() - margin
    chains = np.where(is_good, np.arange(len(means)), np.resize(np.flatnonzero(is_good), len(means)))
    state = _state(hierarchy, walkers.take(chains))

    values = np.vstack(list(draws[is_good, later]))
    values = values[even_indices(len(values), _MOST_FITTED_DRAWS)]
    latent, hyper = hierarchy.coordinates(values)
    linearised = even_indices(len(values), _LINEARISED_DRAWS)
    quadratic = mean_quadratic(hierarchy, hierarchy.state(latent[linearised], hyper[linearised]))
    of_global, of_local = Gaussian(hierarchy, quadratic, values).whiten(latent)
    return _record(hierarchy, state, Proposals.fit(quadratic, np.hstack([hyper, of_global]), of_local, rng))


def _state(hierarchy: Hierarchy, walkers: Walkers) -> State:
    latent, hyper = np.hsplit(walkers.points, [hierarchy.latent_count])
    return hierarchy.state(latent, hyper)


def _walkers(hierarchy: Hierarchy, state: State) -> Walkers:
    log_prior = hierarchy.log_prior(state)
    log_likelihood = hierarchy.likelihood.total(state.simulated, state.values)
    return Walkers(np.hstack([state.latent, state.hyper]), log_prior, log_likelihood, log_prior + log_likelihood)


def _record(hierarchy: Hierarchy, state: State, proposals: Proposals) -> Record:
    """Return some chains and their proposals in a form that a stage can store."""
    jumps = None if proposals.shared_jumps is None else asdict(proposals.shared_jumps)
    fields = vars(proposals) | {"quadratic": list(proposals.quadratic), "shared_jumps": jumps}
    return {"walkers": _walkers(hierarchy, state), "proposals": fields, "counts": vars(hierarchy.counts)}


def _from_record(record: Record) -> tuple[Walkers, Proposals]:
    """Undo `_record`."""
    fields = record["proposals"]
    jumps = Mixture(**fields["shared_jumps"]) if fields["shared_jumps"] else None
    proposals = Proposals(**(fields | {"quadratic": Quadratic(*fields["quadratic"]), "shared_jumps": jumps}))
    return Walkers(*record["walkers"]), proposals
