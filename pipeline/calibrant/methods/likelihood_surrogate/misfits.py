"""From each parameter set's stored curves to its misfits, on the workers, and from those to its log-likelihood.

A parameter set is one value for each parameter, run on every experiment. Its misfit to a measured output is the sum of
the squared residuals, once they are whitened: made independent and of unit variance by the output's noise. Where
that is not plain and normal, it is −2 × the log-likelihood, with what is estimated of the errors integrated out. The
*ledger*, the store's list of runs, has a row for each set at each *setting*, or choice of the controls. A *stage* is a
computation whose result is stored.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.hashing import digest
from calibrant.learn.design.sets import Sets
from calibrant.learn.problem import Problem
from calibrant.learn.stored_sets import StoredSets
from calibrant.model.errors.catalogue import errors_of
from calibrant.model.errors.integration import integrate_shapes
from calibrant.model.errors.noise import log_normaliser
from calibrant.store.ledger import CHECKSUM, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

# Larger tasks make fewer stages to store, but each holds more curves in memory.
_RUNS_PER_TASK = 1000

# The quadrature over a noise level. Each pass spends its nodes where the pass before found the mass.
_PASSES = 4
_NODES = 200
# A term this far below the largest, in logarithms, is about 1e-11 of it.
_NEGLIGIBLE = 25


def stored_misfits(
    stored_sets: StoredSets, sets: Sets, chosen: Array, ledger: Ledger, stages: Stages
) -> tuple[Array, list[str]]:
    """Return the misfits (chosen sets, measured outputs) of the sets whose indices are `chosen`.

    Also returns, for each of them, the reason why it has no misfit, or an empty string. `sets` says which rows of the
    ledger each set has, while `stored_sets` reads those runs' outputs.
    """
    problem = stored_sets.problem
    sets_per_task = max(1, _RUNS_PER_TASK // sets.rows.shape[1])

    # Cut by batch, so that a later round finds the earlier rounds' stages.
    batch_starts = np.flatnonzero(np.diff(sets.batch[chosen])) + 1
    rows_by_task = []
    for batch in np.split(chosen, batch_starts):
        for start in range(0, len(batch), sets_per_task):
            rows_by_task.append(sets.rows[batch[start : start + sets_per_task]])

    measurements_digest = digest(VERSION, problem.data.experiments, problem.data.measured)
    if not all(measured.is_plain for _, measured in problem.data.measured):
        measurements_digest = digest(measurements_digest, problem.prior.axes[len(problem.prior.parameters) :])
    depends = [(measurements_digest, rows, ledger[CHECKSUM][rows]) for rows in rows_by_task]
    results = stored_sets.on_workers(stages, "misfits", depends, _misfits_task, rows_by_task)

    squares = [np.empty((0, len(problem.data.measured)))]
    reasons = []
    for result in results:
        squares.append(result["squares"])
        reasons += result["reasons"]
    return np.vstack(squares), reasons


def _misfits_task(stored_sets: StoredSets, rows: Array) -> Record:
    """Compute, on a worker, the misfits of the sets whose runs have these rows (sets, settings) in the ledger."""
    simulated, reasons = stored_sets.simulated(stored_sets.ledger(), rows)
    squares = misfits_of(stored_sets.problem, stored_sets.comparison.compared(simulated))

    is_finite = np.isfinite(squares).all(axis=1)
    for index in np.flatnonzero(~is_finite):
        if not reasons[index]:
            reasons[index] = "an output is too large to compare with the measurements"
    return {"squares": squares, "reasons": reasons}


def misfits_of(problem: Problem, compared: Mapping[str, Array]) -> Array:
    """Return the misfits (sets, measured outputs) of each measured output's values (sets, measured values)."""
    columns = []
    for output, measured in problem.data.measured:
        errors = errors_of(measured, problem.prior)
        curves = compared[output.name]
        values = np.repeat(errors.typical_values(), len(curves), axis=0)
        if measured.is_plain:
            with np.errstate(over="ignore"):
                columns.append(np.sum(errors.residuals(curves, values) ** 2, axis=1))
        elif errors.shape_axes:
            columns.append(-2 * np.array([integrate_shapes(errors, curve).log_marginal for curve in curves]))
        else:
            columns.append(-2 * errors.log_density(curves, values))
    return np.column_stack(columns)


def log_likelihoods(problem: Problem, squares: Array) -> Array:
    """Return each set's log-likelihood from its misfits (sets, measured outputs).

    A noise level that the campaign estimates is integrated out over its prior.
    """
    total = np.zeros(len(squares))
    for (_, measured), output_squares in zip(problem.data.measured, squares.T, strict=True):
        if not measured.is_plain:
            total -= output_squares / 2
            continue
        total += log_normaliser(measured.noise)
        level_name = measured.noise.estimated
        if level_name is None:
            total -= output_squares / 2
        else:
            _, log_terms = noise_quadrature(problem, level_name, len(measured.values), output_squares)
            total += special.logsumexp(log_terms, axis=1)
    return total


def noise_quadrature(problem: Problem, name: str, value_count: int, squares: Array) -> tuple[Array, Array]:
    """Return the nodes, and the logarithms of the terms, of a quadrature over the noise level called `name`.

    For n measured values whose misfit is S, it is the midpoint rule in log σ for ∫ prior(σ) σ⁻ⁿ exp(−S / 2σ²) dσ.
    So the terms, once normalised, are the posterior of the level σ. `squares` holds an S for each set, and both
    results have the shape (sets, nodes).
    """
    prior = problem.prior.axes[problem.prior.names.index(name)].prior
    prior_range = prior.quantile(np.array([1e-9, 1 - 1e-9]))
    log_ends = np.tile(np.log(np.maximum(prior_range, 1e-300)), (len(squares), 1))

    for _ in range(_PASSES):
        step = np.diff(log_ends) / _NODES
        log_levels = log_ends[:, :1] + step * (np.arange(_NODES) + 0.5)
        with np.errstate(over="ignore"):
            log_prior = prior.log_density(np.exp(log_levels))
            exponent = squares[:, None] / 2 * np.exp(-2 * log_levels)
            log_terms = log_prior + (1 - value_count) * log_levels - exponent  # The 1 is from dσ = σ d(log σ).

        # Close in on the cells that matter, with one to spare on each side.
        matters = log_terms >= log_terms.max(axis=1, keepdims=True) - _NEGLIGIBLE
        first_cell = matters.argmax(axis=1)
        past_last_cell = _NODES - matters[:, ::-1].argmax(axis=1)
        edges = np.column_stack([first_cell - 1, past_last_cell + 1])
        log_ends = log_ends[:, :1] + step * edges.clip(0, _NODES)
    return np.exp(log_levels), log_terms + np.log(step)
