"""The warning `failed-runs`: given when any run failed. It says why, where, and whether that touches the posterior."""

from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from calibrant.arrays import Array, even_indices
from calibrant.checks.warning import ResultWarning
from calibrant.kernels import squared_distances
from calibrant.simulators.reasons import count_reasons

# The posterior lies away from the failures if no more than this share of it, a mere tail, is nearest to one.
_TOLERATED_SHARE = 0.05

# A threshold on an input is named only if its side of the runs has this F-score for the failures, holds this many of
# them, and fails this many times as often as all runs do. Lower values would name more patterns that are only chance.
_LEAST_SCORE = 0.6
_FEWEST_FAILURES = 3
_LEAST_ENRICHMENT = 1.25


# Failures depend on the inputs if fewer than this share of shuffles among the runs place them as oddly.
# Many failures that did would stand out far more, so for those no shuffle may.
_CHANCE = 0.02
_MANY_FAILURES = 10
_SHUFFLES = 999
_MOST_JUDGED_RUNS = 1000
_NEIGHBOURS = 3

# Among fewer runs than this, the test is too weak to clear failures that are over this share of them.
_ENOUGH_RUNS = 60
_LARGE_SHARE = 0.3

# Fewer failures than this may well depend on the inputs without showing it.
_FEWEST_BY_CHANCE = 4

MEND = "Mend the simulator, or rule that region out with `constraints`."
RETRIES_ADVICE = "Give the simulator `retries = 2`, and `calibrant resume --retry-failed` makes those runs again."


def failed_runs(count: int, total: int, reasons: Sequence[str], where: str, nearness: str) -> ResultWarning:
    """Return the warning that `count` of `total` runs failed, with the commonest of their `reasons`.

    `where` is a clause from `where_runs_fail`, or empty. `nearness` says in sentences how the posterior is affected.
    """
    why = ""
    if len(reasons) > 0:
        commonest = next(iter(count_reasons(reasons)))
        why = f" The commonest reason: {commonest.rstrip('.')}."
    return ResultWarning("failed-runs", f"{count} of {total} simulator runs failed{where}.{why} {nearness}")


def depend_on_inputs(runs: Array, failed: Array) -> bool:
    """Say whether the failed runs may lie towards an end of some input, or beside each other, more than by chance.

    `runs` are rows of inputs, and `failed` is a mask of them. It is a permutation test on the inputs' ranks.
    """
    if not failed.any():
        return False
    if failed.all() or (failed.mean() > _LARGE_SHARE and len(failed) < _ENOUGH_RUNS):
        return True
    judged = even_indices(len(runs), _MOST_JUDGED_RUNS)
    runs = runs[judged]
    shuffled = np.random.default_rng(0).permuted(np.tile(failed[judged], (1 + _SHUFFLES, 1)), axis=1).astype(float)
    shuffled[0] = failed[judged]

    scores = special.ndtri(stats.rankdata(runs, axis=0) / (len(runs) + 1))
    squares = scores**2
    distances = squared_distances(scores, scores) + np.diag(np.full(len(runs), np.inf))
    neighbours = np.argsort(distances, axis=1)[:, : min(_NEIGHBOURS, len(runs) - 1)]
    failed_neighbours = np.sum(shuffled * shuffled[:, neighbours].sum(axis=2), axis=1)
    statistics = np.column_stack([np.abs(shuffled @ scores), shuffled @ squares, failed_neighbours])

    oddness = (statistics - statistics.mean(axis=0)) / (statistics.std(axis=0) + 1e-12)
    oddest = oddness.max(axis=1)
    as_odd = np.mean(oddest[1:] >= oddest[0] - 1e-9)
    return bool(as_odd == 0 or (as_odd < _CHANCE and failed.sum() < _MANY_FAILURES))


def by_chance(runs: Array, failed: Array) -> str:
    """Return sentences saying that the failures do not depend on the inputs, and the mend; or else an empty text."""
    if failed.sum() < _FEWEST_BY_CHANCE or depend_on_inputs(runs, failed):
        return ""
    return f"They do not depend on the inputs, so leaving them out biases nothing. {RETRIES_ADVICE}"


def nearness_to_failures(draws: Array, runs: Array, failed: Array) -> str:
    """Return a sentence on whether the posterior lies near failures. See `share_near_failures`."""
    return describe_nearness(share_near_failures(draws, runs, failed), "The posterior")


def share_near_failures(draws: Array, runs: Array, failed: Array) -> float:
    """Return the share of the draws to which the nearest run is a failed one.

    `draws` and `runs` are rows of parameters in the unit cube, and `failed` is a mask of the runs. Where a threshold
    on one parameter parts the failures from the rest, nearness in that one alone counts too.
    """
    column_sets = [np.arange(runs.shape[1])]
    if _FEWEST_FAILURES <= failed.sum() < len(failed):
        fails_above = runs[failed].min(axis=0) > runs[~failed].max(axis=0)
        fails_below = runs[failed].max(axis=0) < runs[~failed].min(axis=0)
        column_sets += list(np.flatnonzero(fails_above | fails_below)[:, None])
    nearest_runs = [squared_distances(draws[:, columns], runs[:, columns]).argmin(axis=1) for columns in column_sets]
    return float(failed[nearest_runs].mean(axis=1).max())


def describe_nearness(share: float, subject: str) -> str:
    """Return what it means that this share of a posterior is near failures, in a sentence about the `subject`."""
    if share <= _TOLERATED_SHARE:
        return "The emulator leaves them out, and the posterior lies away from them."
    return (
        f"{subject} lies near failures: for {share:.0%} of it the nearest run is a failed one, so "
        f"the emulator is guessing there. {MEND}"
    )


def where_runs_fail(names: Sequence[str], values: Array, failed: Array) -> str:
    """Return a clause such as ", mostly where a > 2.5", for the threshold that best separates the failed runs.

    `values` holds the runs' inputs (runs, names), and `failed` is a mask of the runs. The clause is empty if no one
    threshold on one input separates them well.
    """
    if len(values) < 2:
        return ""

    failure_count = failed.sum()
    best_score = _LEAST_SCORE
    clause = ""
    for name, column in zip(names, values.T, strict=True):
        for sign, relation in ((1, "<"), (-1, ">")):
            # Each cut lies between two neighbours in this order, and takes in all the runs before it.
            order = np.argsort(sign * column)
            runs_inside = np.arange(1, len(order))
            failures_inside = np.cumsum(failed[order])[:-1]

            # The F-score: the harmonic mean of the share of failures among those runs, and their share of all failures.
            scores = 2 * failures_inside / (runs_inside + failure_count)
            cut = int(scores.argmax())
            is_enriched = failures_inside[cut] / runs_inside[cut] > _LEAST_ENRICHMENT * failed.mean()

            if scores[cut] > best_score and failures_inside[cut] >= _FEWEST_FAILURES and is_enriched:
                best_score = scores[cut]
                threshold = column[order[cut : cut + 2]].mean()
                extent = "all" if failures_inside[cut] == failure_count else "mostly"
                clause = f", {extent} where {name} {relation} {threshold:.3g}"
    return clause
