"""Reducing each parameter set's stored curves to its misfits, on the workers, and those to a log-likelihood."""

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.sets import Sets
from calibrant.hashing import digest
from calibrant.likelihoods.errors.noise import log_normaliser
from calibrant.methods.shared.stored_sets import StoredSets
from calibrant.store.ledger import CHECKSUM, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_RUNS_A_TASK = 1000


def sums_of_squares(
    stored_sets: StoredSets, sets: Sets, chosen: Array, ledger: Ledger, stages: Stages
) -> tuple[Array, list[str]]:
    """The whitened residuals' sums of squares (chosen sets, measured outputs); and why a set has none."""
    size = max(1, _RUNS_A_TASK // sets.rows.shape[1])
    # Cut by batch, so that a later round finds the earlier rounds' stages.
    batches = np.split(chosen, np.flatnonzero(np.diff(sets.batch[chosen])) + 1)
    groups = [sets.rows[own[start : start + size]] for own in batches for start in range(0, len(own), size)]
    about = digest(VERSION, stored_sets.campaign.experiments, stored_sets.campaign.measured)
    depends = [(about, rows, ledger[CHECKSUM][rows]) for rows in groups]
    results = stored_sets.on_workers(stages, "misfits", depends, _squares, groups)
    squares = np.vstack([np.empty((0, len(stored_sets.campaign.measured))), *(result["squares"] for result in results)])
    return squares, [reason for result in results for reason in result["reasons"]]


def _squares(stored_sets: StoredSets, rows: Array) -> Record:
    simulated, reasons = stored_sets.simulated(stored_sets.ledger(), rows)
    with np.errstate(over="ignore"):
        squares = np.column_stack([np.sum(own**2, axis=1) for own in stored_sets.comparison.residuals(simulated)])
    for index in np.flatnonzero(~np.isfinite(squares).all(axis=1)):
        reasons[index] = reasons[index] or "an output is too large to compare with the measurements"
    return {"squares": squares, "reasons": reasons}


def log_likelihoods(campaign: Campaign, squares: Array) -> Array:
    """With any estimated noise levels integrated out."""
    total = np.zeros(len(squares))
    for (_, measured), own in zip(campaign.measured, squares.T, strict=True):
        total += log_normaliser(measured.noise)
        if measured.noise.estimated is None:
            total -= own / 2
        else:
            total += special.logsumexp(
                noise_posterior(campaign, measured.noise.estimated, len(measured.values), own)[1], axis=1
            )
    return total


def noise_posterior(campaign: Campaign, name: str, count: int, squares: Array) -> tuple[Array, Array]:
    """A quadrature over a noise level, for each sum of squares: its nodes, and the logarithms of its terms."""
    prior = campaign.space.axes[campaign.space.names.index(name)].prior
    low, high = np.log(np.maximum(prior.quantile(np.array([1e-9, 1 - 1e-9])), 1e-300))
    ends = np.tile([low, high], (len(squares), 1))
    for _ in range(4):  # Each pass closes in on where the last one found the mass.
        step = np.diff(ends) / 200
        logs = ends[:, :1] + step * (np.arange(200) + 0.5)
        with np.errstate(over="ignore"):
            terms = prior.log_density(np.exp(logs)) + (1 - count) * logs - squares[:, None] / 2 * np.exp(-2 * logs)
        matters = terms >= terms.max(axis=1, keepdims=True) - 25
        edges = np.column_stack([matters.argmax(axis=1) - 1, 201 - matters[:, ::-1].argmax(axis=1)])
        ends = ends[:, :1] + step * edges.clip(0, 200)
    return np.exp(logs), terms + np.log(step)
