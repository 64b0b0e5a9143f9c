"""The tasks of the sampler for specimens: to start chains, to run them, and to fit their proposals anew.

Each takes the sampler's target, which must have a model. A *trace* holds some chains' "inputs" and "scores"
(chain, draw, numbers), and their "log_likelihood" (chain, draw).
"""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.infer.specimens.by_experiment import ByExperiment
from calibrant.infer.specimens.gaussian import Gaussian, Parabola, mean_parabola
from calibrant.infer.specimens.hierarchy import Hierarchy, State
from calibrant.infer.specimens.moves import Proposals, move_scores, sweep
from calibrant.infer.specimens.start import find_start, without_stragglers
from calibrant.infer.target import Target
from calibrant.mixture import Mixture
from calibrant.store.records import Record

TRACE_KEYS = ("inputs", "scores", "log_likelihood")

_CLIMBS = 8
# A step of a chain, after which its draw is kept, is so many sweeps.
_SWEEPS_PER_STEP = 2
# Before any run of the chains, the scores move alone for so many steps of about this length.
_SETTLING_STEPS = 40
_SETTLING_LENGTH = 0.5
_GUESSED_DRAWS = 200
_LINEARISED_DRAWS = 24
_MOST_FITTED_DRAWS = 1000
# A chain is replaced if its mean log-likelihood lies this far below the best one's, plus so many sds within a chain.
_STRAGGLER_MARGIN = 10.0
_STRAGGLER_SDS = 3.0


def hierarchy_of(target: Target) -> Hierarchy:
    assert target.model is not None
    return Hierarchy(ByExperiment(target.model))


def start(target: Target, item: tuple[int, Array | None], rng: np.random.Generator) -> Record:
    """Start so many chains: at modes that are searched for, or else at given rows of values. See `_record`."""
    chain_count, known = item
    hierarchy = hierarchy_of(target)
    if known is None:
        state = find_start(hierarchy, _CLIMBS, rng)
    else:
        state = hierarchy.state(*hierarchy.numbers_of(known[even_indices(len(known), chain_count)]))
    parabola = mean_parabola(hierarchy, state)
    state = state.take(np.resize(np.arange(len(state.inputs)), chain_count))

    score_draws = []
    for _ in range(_SETTLING_STEPS):
        state = move_scores(hierarchy, state, np.full(state.scores.shape[1], _SETTLING_LENGTH), rng)
        score_draws.append(state.scores)
    scores = np.vstack(score_draws[_SETTLING_STEPS // 2 :])
    scores = scores[rng.integers(len(scores), size=_GUESSED_DRAWS)]
    top = np.hstack(
        [scores + 0.01 * rng.standard_normal(scores.shape), rng.standard_normal((len(scores), hierarchy.global_count))]
    )
    of_local = hierarchy.local(rng.standard_normal((len(scores), hierarchy.input_count)))
    return _record(hierarchy, state, Proposals.fit(parabola, top, of_local, rng))


def run(target: Target, item: tuple[Array, Array, Proposals, int], rng: np.random.Generator) -> Record:
    """Take chains with these inputs and scores so many steps further, and return their trace."""
    inputs, scores, proposals, steps = item
    hierarchy = hierarchy_of(target)
    state = hierarchy.state(inputs, scores)

    draws = []
    for _ in range(steps):
        for _ in range(_SWEEPS_PER_STEP):
            state = sweep(hierarchy, state, proposals, rng)
        draws.append((state.inputs, state.scores, hierarchy.likelihood.total(state.simulated, state.wide)))
    trace = {key: np.stack(arrays, axis=1) for key, arrays in zip(TRACE_KEYS, zip(*draws, strict=True), strict=True)}
    return trace | {"tally": vars(hierarchy.tally)}


def retune(target: Target, trace: Record, rng: np.random.Generator) -> Record:
    """Fit new proposals to the later part of a trace, and replace any chain that lags far behind. See `_record`."""
    hierarchy = hierarchy_of(target)
    inputs, scores, log_likelihood = (trace[key][:, trace[key].shape[1] // 3 :] for key in TRACE_KEYS)
    margin = _STRAGGLER_MARGIN + _STRAGGLER_SDS * np.median(log_likelihood.std(axis=1))
    chains = without_stragglers(log_likelihood.mean(axis=1), margin)
    state = hierarchy.state(inputs[chains, -1], scores[chains, -1])

    input_rows, score_rows = (_rows(array[np.unique(chains)], _MOST_FITTED_DRAWS) for array in (inputs, scores))
    linearised = even_indices(len(input_rows), _LINEARISED_DRAWS)
    parabola = mean_parabola(hierarchy, hierarchy.state(input_rows[linearised], score_rows[linearised]))
    gaussian = Gaussian(hierarchy, parabola, hierarchy.wide(input_rows, score_rows))
    of_global, of_local = gaussian.whiten(input_rows)
    return _record(hierarchy, state, Proposals.fit(parabola, np.hstack([score_rows, of_global]), of_local, rng))


def proposals_from(record: Record) -> Proposals:
    """Return the proposals in the record of `start` or `retune`."""
    fields = record["proposals"]
    jumps = Mixture(**fields["top_jumps"]) if fields["top_jumps"] else None
    return Proposals(**(fields | {"parabola": Parabola(*fields["parabola"]), "top_jumps": jumps}))


def joined_traces(traces: Sequence[Record], axis: int) -> Record:
    """Join traces of different chains along the axis 0, or those of the same chains along the axis 1."""
    return {key: np.concatenate([trace[key] for trace in traces], axis=axis) for key in TRACE_KEYS}


def _rows(draws: Array, most: int) -> Array:
    rows = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    return np.asarray(rows[even_indices(len(rows), most)])


def _record(hierarchy: Hierarchy, state: State, proposals: Proposals) -> Record:
    """Return the chains' "inputs" and "scores", their "proposals" and the "tally"."""
    jumps = None if proposals.top_jumps is None else asdict(proposals.top_jumps)
    fields = vars(proposals) | {"parabola": list(proposals.parabola), "top_jumps": jumps}
    return {"inputs": state.inputs, "scores": state.scores, "proposals": fields, "tally": vars(hierarchy.tally)}
