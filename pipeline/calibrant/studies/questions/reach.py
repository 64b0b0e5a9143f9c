"""Whether the runs reach a question's limit. An emulator may be sure of itself beyond them, and wrong."""

import numpy as np

from calibrant.arrays import Array, batches, even_indices
from calibrant.studies.questions.tail import Population, Tail

# An emulator is believed in the tail only once so many runs lie there.
_FEWEST_RUNS = 3

# The tail begins where this share of it is still to come.
_START = 0.1

_SAMPLES_AT_ONCE = 2048


def is_beyond_runs(tail: Tail, population: Population) -> Array:
    """Return a mask of the samples that lie beyond the runs, in any way in which nearly all of the tail does.

    That may be in the question's value by the simulator alone, or in one of the inputs.
    """
    response = tail.response
    is_beyond = np.zeros(len(population.weights), dtype=bool)
    if not response.emulators:
        return is_beyond

    runs = next(iter(response.emulators.values())).run_inputs
    inputs = response.inputs(population.samples)
    in_tail = inputs[population.in_tail]
    in_tail = in_tail[even_indices(len(in_tail), _SAMPLES_AT_ONCE)]

    varies = np.ptp(inputs, axis=0) > 0
    for side in (1, -1):
        furthest = np.max(side * runs, axis=0)
        is_unreached = varies & (np.quantile(side * in_tail, _START, axis=0) > furthest)
        is_beyond |= np.any((side * inputs > furthest) & is_unreached, axis=1)

    def towards_limit(rows: Array) -> Array:
        values = [response.simulated(rows[batch]) for batch in batches(len(rows), _SAMPLES_AT_ONCE)]
        return np.asarray(np.nan_to_num(tail.side * np.concatenate(values), nan=-np.inf))

    reach = np.sort(towards_limit(runs))[-_FEWEST_RUNS:][0]
    if reach < np.quantile(towards_limit(in_tail), _START):
        is_beyond |= towards_limit(inputs) > reach
    return is_beyond
