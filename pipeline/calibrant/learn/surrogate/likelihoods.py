"""Each parameter set's log-likelihood, from its outputs, with what is estimated of the errors integrated out."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.hashing import digest, generator
from calibrant.learn.design.sets import Sets
from calibrant.learn.stored_sets import StoredSets
from calibrant.model.errors.errors import Errors, estimated_quantities
from calibrant.model.errors.integration import integrate_errors
from calibrant.store.ledger import CHECKSUM, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 2

# Larger tasks make fewer stages to store, but each holds more curves in memory, and takes longer with a discrepancy.
_RUNS_PER_TASK = 1000
SETS_PER_TASK = 16
_ERROR_DRAWS = 256


class Likelihoods(NamedTuple):
    """What the measurements say of each of some parameter sets."""

    log_likelihoods: Array
    """(sets,)"""
    error_draws: Array
    """Draws (sets, draws, quantities) of what is estimated of the errors, given each set."""

    def take(self, sets: Array) -> "Likelihoods":
        return Likelihoods(self.log_likelihoods[sets], self.error_draws[sets])

    @classmethod
    def joined(cls, records: Sequence[Record]) -> "Likelihoods":
        """Return the sets of several stored records, one after another."""
        return cls(*(np.concatenate([record[name] for record in records]) for name in cls._fields))


def likelihoods_of(errors: Errors, compared: Mapping[str, Array], draw_count: int = _ERROR_DRAWS) -> Likelihoods:
    """Return the likelihoods of sets whose outputs (sets, measured values) are `compared` with the errors' data."""
    prior = errors.prior
    set_count = len(next(iter(compared.values())))
    rng = generator(0, "errors")
    # A quantity on which no measurement bears, as in a fold, keeps these draws of its prior.
    of_prior = np.column_stack([axis.prior.quantile(rng.random(draw_count)) for axis in prior.axes])
    values = np.tile(of_prior, (set_count, 1, 1))

    log_likelihoods = np.zeros(set_count) + errors.log_coupling(compared)
    for output, measured in errors.data.measured:
        output_errors = errors.by_output[output.name]
        axes = [prior.names.index(name) for name in estimated_quantities(output, measured)]
        if not axes:
            with np.errstate(over="ignore"):
                log_likelihoods += output_errors.log_density(compared[output.name], values[:, 0])
            continue
        for index, simulated in enumerate(compared[output.name]):
            posterior = integrate_errors(output_errors, prior, axes, simulated)
            log_likelihoods[index] += posterior.log_marginal
            values[index][:, axes] = rng.permutation(posterior.draws(draw_count))
    return Likelihoods(log_likelihoods, values[..., len(prior.parameters) :])


def stored_likelihoods(
    stored_sets: StoredSets, sets: Sets, chosen: Array, ledger: Ledger, stages: Stages
) -> tuple[list[Record], list[str]]:
    """Return the records of the `chosen` sets' likelihoods, and for each set the reason why it has none, or ""."""
    problem = stored_sets.problem
    sets_per_task = int(np.clip(_RUNS_PER_TASK // sets.rows.shape[1], 1, SETS_PER_TASK))

    # Cut by batch, so that a later round finds the earlier rounds' stages.
    batch_starts = np.flatnonzero(np.diff(sets.batch[chosen])) + 1
    rows_by_task = []
    for batch in np.split(chosen, batch_starts):
        for start in range(0, len(batch), sets_per_task):
            rows_by_task.append(sets.rows[batch[start : start + sets_per_task]])

    error_axes = problem.prior.axes[len(problem.prior.parameters) :]
    errors_digest = digest(VERSION, problem.data.experiments, problem.data.measured, error_axes)
    depends = [(errors_digest, rows, ledger[CHECKSUM][rows]) for rows in rows_by_task]
    records = stored_sets.on_workers(stages, "likelihoods", depends, _likelihoods_task, rows_by_task)
    return records, [reason for record in records for reason in record["reasons"]]


def _likelihoods_task(stored_sets: StoredSets, rows: Array) -> Record:
    """Compute, on a worker, the likelihoods of the sets whose runs have these rows (sets, settings) in the ledger."""
    problem = stored_sets.problem
    simulated, reasons = stored_sets.simulated(stored_sets.ledger(), rows)
    likelihoods = likelihoods_of(problem.model.errors, stored_sets.comparison.compared(simulated))
    for index in np.flatnonzero(~np.isfinite(likelihoods.log_likelihoods)):
        reasons[index] = reasons[index] or "an output is too large to compare with the measurements"
    return {**likelihoods._asdict(), "reasons": reasons}
