"""The warning `failed-runs`: how many runs failed, why, where, and whether that touches the posterior."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.caution import Caution
from calibrant.emulators.kernels import squared_distances


def failed_runs(count: int, total: int, reasons: Sequence[str], where: str, nearness: str) -> Caution:
    common = Counter(reason.split("\n")[0] for reason in reasons).most_common(1)
    why = f" The commonest reason: {common[0][0].rstrip('.')}." if common else ""
    return Caution("failed-runs", f"{count} of {total} simulator runs failed{where}.{why} {nearness}")


def nearness_to_failures(draws: Array, runs: Array, failed: Array) -> str:
    """The posterior is near failures where a failed run is the nearest one, in the parameters."""
    if (share := failed[squared_distances(draws, runs).argmin(axis=1)].mean()) <= 0.05:
        return "The emulator leaves them out, and the posterior lies away from them."
    return (
        f"The posterior lies near failures: for {share:.0%} of it the nearest run is a failed one, so "
        "the emulator is guessing there. Mend the simulator, or rule that region out with `constraints`."
    )


def whereabouts(names: Sequence[str], values: Array, failed: Array) -> str:
    """The one threshold on one input that best parts failed rows from the others, if it parts them well."""
    best, text = 0.6, ""
    for name, column in zip(names, values.T, strict=True):
        for sign, relation in ((1, "<"), (-1, ">")):
            order = np.argsort(sign * column)
            caught = np.cumsum(failed[order])[:-1]
            if not caught.size:
                continue
            # The share of failures among those rows, together with the share of all failures that they hold.
            scores = 2 * caught / (np.arange(1, len(order)) + failed.sum())
            cut = int(scores.argmax())
            if scores[cut] > best and caught[cut] >= 3 and caught[cut] / (cut + 1) > 1.25 * failed.mean():
                edge = column[order[cut : cut + 2]].mean()
                best = scores[cut]
                text = f", {'all' if caught[cut] == failed.sum() else 'mostly'} where {name} {relation} {edge:.3g}"
    return text
