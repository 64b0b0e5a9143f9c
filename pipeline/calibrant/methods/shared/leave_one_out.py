"""The stored check of an emulator: how well it predicts each of its runs from the others."""

from collections.abc import Iterable

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import generator
from calibrant.store.store import Group, Variable

_LEFT_OUT = 1000


def left_out_group(checks: Iterable[tuple[str, Array, Array, Array]]) -> Group:
    """From names with simulated values, their leave-one-out errors and those errors' variances: some of each name's."""
    rng, found = generator(0, "left out"), dict[str, list[Array]]()
    for name, *arrays in checks:
        chosen = rng.choice(arrays[0].size, min(arrays[0].size, _LEFT_OUT), replace=False)
        found.setdefault(name, []).append(np.column_stack([one.ravel()[chosen] for one in arrays]))
    kept = {name: rng.permutation(np.vstack(own))[:_LEFT_OUT] for name, own in found.items()}
    simulated, errors, variances = np.vstack(list(kept.values())).T
    columns = {"simulated": simulated, "predicted": simulated - errors, "sd": np.sqrt(variances)}
    columns["output"] = np.repeat(list(kept), [len(own) for own in kept.values()])
    return {key: Variable(("value",), own) for key, own in columns.items()}
