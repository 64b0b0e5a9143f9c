"""Cutting emulators of many runs down to the runs that matter near the posterior, which makes sampling far quicker."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.emulators.active_set import runs_that_matter
from calibrant.forward.emulators.kriging import Hyperparameters, Kriging
from calibrant.forward.link import Link
from calibrant.hashing import digest
from calibrant.learn.emulator import fitting
from calibrant.learn.emulator.fitting import Fitted
from calibrant.store.records import Record
from calibrant.store.stages import Stages

# The runs are chosen for up to this many draws. More would cover the posterior better, and slow each choice.
_MOST_DRAWS = 600


class _ActiveSetTask(NamedTuple):
    """One kriging model, and where it must stay good. The arrays hold the emulator's inputs as rows."""

    hyperparameters: Hyperparameters
    x: Array
    """The inputs of all its runs."""
    near: Array
    far: Array


def on_active_sets(fitted: Fitted, near: Array, far: Array, stages: Stages) -> Fitted:
    """Return the emulators with only the runs that keep them as good at the draws `near`, and roughly so at `far`.

    Both hold draws as rows. The hyperparameters stay as they were fitted to all the runs.
    """
    tasks = []
    for link in fitted.links:
        near_inputs = _inputs_at(link, near)
        far_inputs = _inputs_at(link, far)
        for part in link.emulator.parts:
            tasks.append(_ActiveSetTask(part.kriging.hyperparameters, part.kriging.x, near_inputs, far_inputs))
    depends = digest(fitting.VERSION, fitted.digest, near, far)
    records = iter(stages.each("active-set", depends, _choose_runs_on_worker, None, tasks))

    links = []
    for link in fitted.links:
        parts = []
        for part in link.emulator.parts:
            kept_runs = next(records)["runs"]
            parts.append(replace(part, kriging=part.kriging.on_runs(kept_runs)))
        emulator = replace(link.emulator, parts=tuple(parts))
        links.append(replace(link, emulator=emulator))

    return replace(fitted.with_links(links), digest=depends)


def _inputs_at(link: Link, draws: Array) -> Array:
    """Return an emulator's inputs for some evenly spread draws, each at one of its sites (settings of the controls)."""
    count = min(len(draws), _MOST_DRAWS)
    draws = draws[np.linspace(0, len(draws) - 1, count).astype(int)]

    # The sites take turns by pairs, since the even rows choose the runs and the odd ones judge the choice.
    rows = np.arange(count)
    site_of_row = (rows // 2) % len(link.sites)
    return np.asarray(link.inputs(draws)[rows, site_of_row])


def _choose_runs_on_worker(_: None, task: _ActiveSetTask) -> Record:
    """Return the indices of the runs that one kriging model keeps."""
    # Only variances matter here, and they do not depend on the runs' results, so any column can stand in for those.
    kriging = Kriging.condition(task.hyperparameters, task.x, task.x[:, :1])
    return {"runs": runs_that_matter(kriging, task.near, task.far)}
