"""What the rounds do otherwise with specimens: how they explore the posterior, and where their picks may go."""

from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.link import Link
from calibrant.hashing import generator
from calibrant.infer.job import Job, Settings
from calibrant.infer.specimens.hierarchy import Hierarchy
from calibrant.infer.specimens.optimisation import APART, conditional_mode, local_optima
from calibrant.infer.specimens.sampler import rough_draws
from calibrant.infer.target import Target
from calibrant.model.priors.specimens import Specimens
from calibrant.store.records import Record

_CHAINS = 24
_STEPS = 12
# Runs that look for a better fit give half their attention to this best share of the prior's draws.
_PROMISING_SHARE = 0.25
# This share of the draws has new specimens in every experiment, so that those can be predicted too.
_NEW_SHARE = 0.1


def explore_specimens(target: Target, seed: int) -> Record:
    """Return a survey's rough "values" of the posterior, its "best" row, "broad" draws, and the "peaks" of other modes.

    The best row is a mode, since in many dimensions even the best draw fits far worse than that. A likelihood that is
    anchored there would take the difference for noise.
    """
    prior = target.prior
    hierarchy = Hierarchy.of(target)
    values = rough_draws(Job(target, Settings(chains=_CHAINS, chain_tasks=1), seed), _STEPS)
    best = conditional_mode(hierarchy, values[np.argmax(target.likelihood(values))])
    best[: len(prior.axes)] = prior.specimens.of_experiments(best)[0]

    of_prior = prior.specimens.all_alike(prior.values(prior.draw(len(values), generator(seed, "broad"))))
    promising = np.argsort(-target.likelihood(of_prior))[: int(_PROMISING_SHARE * len(of_prior))]
    broad = np.vstack([of_prior, np.resize(of_prior[promising], of_prior.shape)])

    peaks = [{"values": row} for row in _other_optima(target, hierarchy, values, best)]
    return {"values": values, "best": best, "broad": broad, "peaks": peaks}


def _other_optima(target: Target, hierarchy: Hierarchy, draws: Array, best: Array) -> Array:
    """Return the optima, as rows, that lie away from the posterior's `draws`: those of all specimens, or of one.

    In place of a new specimen, each has the values of the first experiment that differs from `best`.
    """
    assert target.model is not None
    if target.starts is None or not len(target.starts) or target.model.data.has_discrepancy:
        return draws[:0]  # Under a discrepancy, a misfit says nothing against a mode.
    specimens = target.prior.specimens
    of_all, of_one = local_optima(hierarchy, target.starts, best)

    # The first were found in wide populations, which let specimens stray that the posterior holds together.
    mean_of_draws = specimens.of_experiments(draws).mean(axis=1)
    of_all = of_all[_is_apart(specimens.of_experiments(of_all).mean(axis=1), mean_of_draws)]
    first_specimen = len(target.prior.axes) + len(specimens.hyperpriors)
    of_one = of_one[_is_apart(of_one[:, first_specimen:], draws[:, first_specimen:])]

    optima = np.vstack([of_all, of_one])
    first_moved = moved_experiments(specimens, optima, best).argmax(axis=1)
    optima[:, : len(target.prior.axes)] = specimens.of_experiments(optima)[np.arange(len(optima)), first_moved]
    return np.asarray(optima[target.prior.allows(optima[:, : len(target.prior.axes)])])


def _is_apart(rows: Array, draws: Array) -> Array:
    """Return whether each row lies, in some column, further from the draws than a mode of theirs could."""
    margins = (np.sqrt(APART) - 3) * draws.std(axis=0)  # The draws themselves reach about 3 sds.
    return np.asarray(((rows < draws.min(axis=0) - margins) | (rows > draws.max(axis=0) + margins)).any(axis=1))


def moved_experiments(specimens: Specimens, rows: Array, best: Array) -> Array:
    """Return a mask (rows, experiments) of where some rows of values differ from `best`. One column may serve all."""
    return np.asarray(~np.isclose(specimens.of_experiments(rows), specimens.of_experiments(best), 1e-9, 0).all(axis=2))


def pushed_specimens(specimens: Specimens, draws: Array, push: Array | float, rng: np.random.Generator) -> Array:
    """Return the draws, each pushed away from a random other, in the columns whose priors allow it."""
    pushed = draws + push * (draws - rng.permutation(draws))
    for axis in specimens.prior.axes:
        columns = specimens.columns.get(axis.name, [specimens.names.index(axis.name)])
        is_inside = (pushed[:, columns] > axis.prior.lower) & (pushed[:, columns] < axis.prior.upper)
        pushed[:, columns] = np.where(is_inside, pushed[:, columns], draws[:, columns])
    return np.asarray(pushed)


def with_new_specimens(specimens: Specimens, draws: Array, rng: np.random.Generator) -> Array:
    """Return a few of the draws, with a new specimen in every experiment; or none, if there are no specimens."""
    count = int(_NEW_SHARE * len(draws)) if specimens.populations else 0
    with_new = draws[:count].copy()
    for name, columns in specimens.columns.items():
        index = specimens.names.index(name)
        lowest, highest = specimens.prior.design_range(specimens.prior.axes[index])
        with_new[:, columns] = rng.choice(draws[:, index], with_new[:, columns].shape).clip(lowest, highest)
    return with_new


def candidates_for_specimens(links: Sequence[Link], draws: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` points of the unit cube, each that of a random experiment at a random one of the draws."""
    chosen = draws[rng.integers(len(draws), size=count)]
    by_link = [link.inputs_at(chosen, rng.integers(len(link.sites), size=count)) for link in links]
    return np.asarray(np.array(by_link)[rng.integers(len(links), size=count), np.arange(count)])
