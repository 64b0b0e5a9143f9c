"""The stored check of an emulator: how well it predicts each of its runs from the others."""

from collections.abc import Iterable

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.store.results import Group, Variable

# So many values are kept of each output. A sample serves the report's chart, and all of them would swell the store.
_MOST_VALUES = 1000


def left_out_group(checks: Iterable[tuple[str, Array, Array, Array]]) -> Group:
    """Return the store's group `leave_one_out`: a random sample of simulated values, with their predictions and sds.

    Each check is an output's name and three arrays of one shape: the simulated values, those less their predictions
    from the other runs, and the predictions' variances. Checks with the same name are pooled.
    """
    rng = generator(0, "left out")
    samples_by_name: dict[str, list[Array]] = {}
    for name, simulated, errors, variances in checks:
        chosen = rng.choice(simulated.size, min(simulated.size, _MOST_VALUES), replace=False)
        sample = np.column_stack([array.ravel()[chosen] for array in (simulated, errors, variances)])
        samples_by_name.setdefault(name, []).append(sample)

    pooled = [rng.permutation(np.vstack(samples))[:_MOST_VALUES] for samples in samples_by_name.values()]
    names = np.repeat(list(samples_by_name), [len(sample) for sample in pooled])
    simulated, errors, variances = np.vstack(pooled).T

    dimensions = ("value",)
    return {
        "simulated": Variable(dimensions, simulated),
        "predicted": Variable(dimensions, simulated - errors),
        "sd": Variable(dimensions, np.sqrt(variances)),
        "output": Variable(dimensions, names),
    }
