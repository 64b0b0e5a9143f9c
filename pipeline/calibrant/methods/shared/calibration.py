"""The record that every method ends with, and the choice of draws at which its predictive is stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.checks.warning import ResultWarning
from calibrant.infer.draws import Posterior
from calibrant.infer.target import Target
from calibrant.learn.problem import Problem
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.store.results import Group

# The posterior predictive is kept for only some of the draws. More give smoother bands, but take room in the store,
# and under `direct` each costs runs. Predictions condition on a discrepancy's draws, so those should be many.
_PREDICTIVE_CHAINS = 4
_PREDICTIVE_ROWS = 400
_PREDICTIVE_ROWS_WITH_DISCREPANCY = 4000
_PREDICTIVE_NUMBERS = 5_000_000  # The most rows × measured values: 40 MB.


@dataclass(frozen=True)
class Calibration:
    """A method's answer. `finishing.publish` *finishes* it with what is the same for all methods, and stores it."""

    posterior: Posterior
    simulated: Mapping[str, Array]
    """Each measured output at `predictive_values`, transformed and without noise: (rows, measured values)."""
    warnings: list[ResultWarning]
    """The method's own warnings; once finished, all of them, in the summary's order."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """The method's own additions to the summary."""
    extra: Mapping[str, Array] = field(default_factory=dict)
    """Further quantities of the posterior, each with the shape (chain, draw)."""
    held: Sequence[str] = ()
    """Parameters that the method did not estimate after all."""
    discrepancy: Mapping[str, Array] = field(default_factory=dict)
    """For each output with a discrepancy, a draw of it for each row of `simulated`."""
    misfit: MisfitDraws | None = None
    """With an allowance for misfit, the means to draw it for each of those rows. `discrepancy` then has that too."""
    groups: Mapping[str, Group] = field(default_factory=dict)
    """The method's own groups of arrays, for the store."""
    unusable_runs: Mapping[int, str] = field(default_factory=dict)
    """By their rows in the ledger, why some finished runs cannot be compared with the measurements."""
    is_clear: bool = True
    """False while an emulator's error dominates the posterior, whose shape then says nothing about the measurements."""
    sampled: Target | None = None
    """What the chains sampled, if that can be climbed to the mode. Otherwise the best draw stands for that."""
    least_squares: Mapping[str, float | None] = field(default_factory=dict)
    """Each parameter's least-squares estimate, where there is one; None if the measurements do not determine it."""
    blind: Sequence[str] = ()
    """Parameters that can change together without changing the measured outputs."""
    modes: Sequence[Array] = ()
    """Once finished, the draws (rows, axes) of each separate mode of the posterior, the largest mode first."""


def predictive_values(problem: Problem, posterior: Posterior) -> Array:
    """Return the posterior's draws at which the predictive is stored, chain after chain, as (rows, axes)."""
    draw_indices = predictive_draws(problem, posterior)

    chains = _PREDICTIVE_CHAINS
    takes_every_draw = len(draw_indices) == posterior.values.shape[1]
    if takes_every_draw and problem.data.models_misfit:  # The chains are short, so more of them fill the rows.
        chains = max(chains, _most_rows(problem) // len(draw_indices))

    values = posterior.values[:chains, draw_indices]
    return np.asarray(values.reshape(-1, values.shape[-1]))


def predictive_draws(problem: Problem, posterior: Posterior) -> Array:
    """Return the indices along a chain of the draws at which the predictive is stored. They are evenly spread."""
    chain_length = posterior.values.shape[1]
    most_per_chain = max(2, _most_rows(problem) // _PREDICTIVE_CHAINS)
    return even_indices(chain_length, most_per_chain)


def _most_rows(problem: Problem) -> int:
    """Return the number of draws that the predictive has room for. It is lower where measurements are very many."""
    wanted = _PREDICTIVE_ROWS_WITH_DISCREPANCY if problem.data.models_misfit else _PREDICTIVE_ROWS
    numbers_per_row = sum(len(measured.values) for _, measured in problem.data.observed)
    return min(wanted, _PREDICTIVE_NUMBERS // numbers_per_row)
