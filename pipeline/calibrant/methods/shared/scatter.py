"""What the methods that learn from stored runs say of scatter: its size where it is declared, or else a warning."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.checks.noisy_simulator import MakeRuns, among_near_runs, noise_sds, noisy_if_confirmed
from calibrant.checks.warning import ResultWarning
from calibrant.learn.design.nearness import nearest_first
from calibrant.learn.design.regions import parameter_region
from calibrant.learn.design.sets import Sets
from calibrant.learn.stored_sets import StoredSets
from calibrant.store.ledger import Ledger
from calibrant.store.results import Group, Variable

NEAR_RUNS = 30
"""The scatter is measured on the runs near the posterior, and on at least so many."""

_MOST_SETS_READ = 200
_MOST_STORED_POINTS = 500


class Sizes(NamedTuple):
    """Three sds near the posterior at some of an output's values, on the scale where its noise applies."""

    output: str
    coordinates: Array | None
    scatter: Array
    noise: Array
    emulator: Array
    """That of the error that is left in the mean over seeds."""


def scatter_report(meaning: str, all_sizes: Iterable[Sizes]) -> tuple[dict[str, Any], Group]:
    """Return the summary's entry and the store's group, with the root mean square of the sds at each coordinate."""
    by_output: dict[str, list[Sizes]] = {}
    for sizes in all_sizes:
        by_output.setdefault(sizes.output, []).append(sizes)

    summary: dict[str, dict[str, float]] = {}
    columns: dict[str, list[Any]] = {name: [] for name in ("output", "coordinate", "scatter", "noise", "emulator")}
    for output, parts in by_output.items():
        places = [np.full(len(part.noise), np.nan) if part.coordinates is None else part.coordinates for part in parts]
        coordinates, point_of_value = np.unique(np.concatenate(places), return_inverse=True)
        shown = even_indices(len(coordinates), _MOST_STORED_POINTS)
        columns["output"] += [output] * len(shown)
        columns["coordinate"] += coordinates[shown].tolist()

        summary[output] = {}
        for name in ("scatter", "noise", "emulator"):
            variances = np.concatenate([getattr(part, name) for part in parts]) ** 2
            summary[output][name] = float(np.sqrt(variances.mean()))
            by_point = np.bincount(point_of_value, variances) / np.bincount(point_of_value)
            columns[name] += np.sqrt(by_point[shown]).tolist()

    group = {name: Variable(("value",), np.array(values)) for name, values in columns.items()}
    return {"meaning": meaning, "outputs": summary}, group


def undeclared_in_sets(
    stored_sets: StoredSets, ledger: Ledger, draws: Array, make_runs: MakeRuns
) -> list[ResultWarning]:
    """Warn `noisy-simulator` if the parameter sets nearest to the posterior's `draws` (rows) scatter."""
    campaign = stored_sets.problem
    if campaign.stochastic:
        return []
    sets = Sets.read(campaign, ledger)
    region = parameter_region(campaign)
    all_x = region.to_unit(sets.values)
    whole = np.flatnonzero(sets.has_status(ledger, "done").all(axis=1) & np.isfinite(all_x).all(axis=1))
    whole = whole[nearest_first(region, all_x[whole], draws)[:_MOST_SETS_READ]]

    simulated, reasons = stored_sets.simulated(ledger, sets.rows[whole])
    is_usable = np.array([not reason for reason in reasons], dtype=bool)
    sds: Mapping[str, Array] = noise_sds(campaign, np.median(draws, axis=0))
    findings = []
    for name, curves in simulated.items():
        findings += among_near_runs(name, region, all_x[whole][is_usable], curves[is_usable] / sds[name], draws)
    return noisy_if_confirmed(campaign, ledger, findings, draws, make_runs)
