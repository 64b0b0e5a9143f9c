"""Deciding whether the residuals reject the stated errors, and finding the allowance if they do."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.infer.misfit.averaging import averaged
from calibrant.infer.misfit.candidates import candidates
from calibrant.infer.misfit.chain import Chain, State, sizes_by_name
from calibrant.infer.misfit.linearised import Linearised, summary_count
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.model import Model

VERSION = 1

# The stated errors stand if the chain adds nothing in this share of its sweeps. That is a log Bayes factor of 3, below
# which always allowing for misfit would widen right answers for no gain.
_STATED_STANDS = 0.05
LIKELY_ENOUGH = 0.3
"""A kind of term is added to an output only from this probability on. Its prior alone may give it a quarter."""
_WARM_UP_SWEEPS = 50
_SWEEPS = 320
_COMPONENTS = 64
# The simulator is linearised anew, up to so many times, while that would move the fit by over so many stated sds.
_MOST_MOVES = 3
_LEAST_MOVE = 3.0
_FRACTIONS = (1.0, 0.5, 0.25, 0.1)
# An output with more summaries is left as it is stated, since the evidence would take too long. From the second figure
# on, the chain is shorter.
_MOST_SUMMARIES = 1000
_MANY_SUMMARIES = 300


def enlargeable(model: Model) -> list[str]:
    """Return the outputs whose errors can be enlarged."""
    if model.prior.populations or model.errors.has_scatter:
        return []

    names = []
    for output, measured in model.data.measured:
        ties_experiments = any(np.ptp(measured.experiment[positions]) for positions, _ in measured.noise.blocks)
        is_too_large = summary_count(measured, len(model.prior.parameters)) > _MOST_SUMMARIES
        if output is not model.data.identified and not ties_experiments and not is_too_large:
            names.append(output.name)
    return names


def estimate_allowance(
    model: Model,
    names: Collection[str],
    draws: Array,
    stated_draws: Array,
    rng: np.random.Generator,
    is_rejected: bool = False,
) -> Allowance | None:
    """Return what to add to the errors of the outputs with these `names`, or None if the stated errors stand.

    `model` has the stated errors, and `stated_draws` (rows) are of its posterior. The search begins amid
    `draws`, which are the same or those under an earlier allowance. With `is_rejected` they cannot stand, and
    None means only that a run has failed.
    """
    prior = model.prior
    size = len(prior.parameters)
    values = _middle(model, draws)
    values[0, size:] = np.median(stated_draws[:, size:], axis=0)
    steps = np.minimum(1e-3, 0.3 * prior.points(draws).std(axis=0) + 1e-9)[:size]
    linearised = Linearised.at(model, values, steps, names, rng)
    share = np.inf if is_rejected else _STATED_STANDS
    if linearised is None:
        return None

    chain = Chain(linearised, candidates(linearised, stated_draws), rng)
    for move in range(_MOST_MOVES + 1):
        step = _warm_up(chain, share)
        if step is None:
            return None
        moved = _moved(linearised, step) if move < _MOST_MOVES else None
        further = None if moved is None else Linearised.at(model, moved, steps, names, rng)
        if further is None:
            break
        linearised = further
        earlier = chain
        chain = Chain(linearised, candidates(linearised, stated_draws), rng)
        chain.take_up(earlier)

    states = _sample(chain, linearised, share)
    if states is None:
        return None
    states = _without_unlikely_kinds(chain, states)
    components = [chain.component(states[index]) for index in even_indices(len(states), _COMPONENTS)]
    estimates = dict(zip(prior.names, stated_draws.T, strict=True)) | sizes_by_name(chain, states)
    return averaged(linearised, components, estimates)


def _middle(model: Model, draws: Array) -> Array:
    """Return, as one row, the draw that lies nearest to the median of all."""
    points = model.prior.points(draws)[:, : len(model.prior.parameters)]
    distances = np.sum(((points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-300)) ** 2, axis=1)
    return np.array(draws[[distances.argmin()]])


def _warm_up(chain: Chain, share: float) -> Array | None:
    """Return the parameters' mean step under the terms that a chain finds, or None if twice this `share` have none."""
    steps = []
    sweeps_without = 0
    for _ in range(_WARM_UP_SWEEPS):
        chain.sweep()
        steps.append(chain.fit.step)
        sweeps_without += chain.adds_nothing
        if sweeps_without > 2 * share * _WARM_UP_SWEEPS:
            return None
    return np.asarray(np.median(steps[_WARM_UP_SWEEPS // 2 :], axis=0))


def _sample(chain: Chain, linearised: Linearised, share: float) -> list[State] | None:
    """Return a chain's next states, or None if over this `share` of them add nothing."""
    largest = max(len(covariances.summaries.experiment) for covariances in linearised.covariances.values())
    count = max(int(_SWEEPS * min(_MANY_SUMMARIES / largest, 1) ** 2), _COMPONENTS)
    states = []
    sweeps_without = 0
    for _ in range(count):
        chain.sweep()
        states.append(chain.state)
        sweeps_without += chain.adds_nothing
        if sweeps_without > share * count:
            return None
    return states


def _without_unlikely_kinds(chain: Chain, states: list[State]) -> list[State]:
    """Return the states less those with a kind of term that few have, unless that would leave few.

    The residuals do not call for such a kind. It is there by its prior, in a form that they cannot see, and would
    widen the intervals for nothing. That is Occam's window, of Madigan and Raftery, "Model selection and accounting
    for model uncertainty in graphical models using Occam's window".
    """
    kinds = [{(term.output, term.pattern.kind) for term in chain.component(state)} for state in states]
    counts = Counter(kind for of_state in kinds for kind in of_state)
    unlikely = {kind for kind, count in counts.items() if count < LIKELY_ENOUGH * len(states)}
    kept = [state for state, of_state in zip(states, kinds, strict=True) if not of_state & unlikely]
    return kept if len(kept) >= _COMPONENTS else states


def _moved(linearised: Linearised, step: Array) -> Array | None:
    """Return a row of values as far along a step as the linearisation holds, or None if no move is worth making."""
    model = linearised.model
    prior = model.prior
    lower, upper = prior.bounds()[:, : len(step)] * (1 - 1e-6)
    for fraction in _FRACTIONS:
        centre = np.clip(linearised.centre + fraction * step, lower, upper)
        values = linearised.values.copy()
        values[0, : len(step)] = prior.of_parameters().values(centre)
        if not prior.feasible(values)[0] or not model.forward.covers(values)[0]:
            continue

        outputs = model.forward.mean(values)
        expected = []
        missed = []
        for name, covariances in linearised.covariances.items():
            change = linearised.slopes[name] @ (centre - linearised.centre)
            expected.append(change @ covariances.summaries.weights)
            missed.append((outputs[name][0] - linearised.fit[name] - change) @ covariances.summaries.weights)
        length = np.linalg.norm(np.concatenate(expected))
        if length < _LEAST_MOVE:
            return None
        if np.linalg.norm(np.concatenate(missed)) < length:
            return values
    return None
