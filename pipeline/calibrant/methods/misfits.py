"""Reducing each parameter set's stored curves to its misfits, on the workers, and those to a log-likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.sets import Sets
from calibrant.errors import InputError
from calibrant.hashing import digest
from calibrant.likelihoods.comparison import Comparison
from calibrant.likelihoods.noise import log_normaliser
from calibrant.simulators.outputs import RunFailure
from calibrant.store.layout import Layout
from calibrant.store.ledger import CHECKSUM, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1
_RUNS_A_TASK = 1000


class _Unseen(InputError):
    """The workers' nodes cannot see the store."""


@dataclass(frozen=True)
class Reducer:
    campaign: Campaign
    comparison: Comparison
    layout: Layout

    @classmethod
    def of(cls, campaign: Campaign, layout: Layout) -> "Reducer":
        return cls(campaign, Comparison(campaign, on_grids=True), layout)

    def ledger(self) -> Ledger:
        """A worker's own view of the runs."""
        if not self.layout.exists:
            raise _Unseen(f"the workers cannot see {self.layout.root}, whose runs this needs. Use local workers.")
        return Ledger(self.layout, writable=False)

    def on_workers(
        self, stages: Stages, name: str, depends: Sequence[Any], function: Callable[..., Record], items: Sequence[Any]
    ) -> list[Record]:
        """Or in the driver, a task at a time, if they cannot see the store."""
        try:
            return stages.keyed(name, depends, function, self, items)
        except _Unseen:
            return Stages(stages.folder).keyed(name, depends, function, self, items)

    def squares(self, sets: Sets, chosen: Array, ledger: Ledger, stages: Stages) -> tuple[Array, list[str]]:
        """The whitened residuals' sums of squares (chosen sets, measured outputs); and why a set has none."""
        size = max(1, _RUNS_A_TASK // sets.rows.shape[1])
        # Cut by batch, so that a later round finds the earlier rounds' stages.
        batches = np.split(chosen, np.flatnonzero(np.diff(sets.batch[chosen])) + 1)
        groups = [sets.rows[own[start : start + size]] for own in batches for start in range(0, len(own), size)]
        about = digest(VERSION, self.campaign.experiments, self.campaign.measured)
        depends = [(about, rows, ledger[CHECKSUM][rows]) for rows in groups]
        results = self.on_workers(stages, "misfits", depends, _squares, groups)
        squares = np.vstack([np.empty((0, len(self.campaign.measured))), *(result["squares"] for result in results)])
        return squares, [reason for result in results for reason in result["reasons"]]

    def simulated(self, ledger: Ledger, rows: Array) -> tuple[dict[str, Array], list[str]]:
        """Each measured output for some sets' rows (sets, settings); and for each set, why not."""
        sweep, reasons = self.comparison.sweep, [""] * len(rows)
        simulated, order = np.empty((len(rows), sweep.size)), np.argsort(rows.ravel())
        for place, run in zip(order.tolist(), ledger.outputs(rows.ravel()[order]), strict=True):
            one, setting = divmod(place, rows.shape[1])
            try:
                sweep.settings[setting].read(run, simulated[one])
            except RunFailure as failure:
                reasons[one] = str(failure)
        simulated[[bool(reason) for reason in reasons]] = np.nan
        return self.comparison.by_output(simulated), reasons


def _squares(reducer: Reducer, rows: Array) -> Record:
    simulated, reasons = reducer.simulated(reducer.ledger(), rows)
    with np.errstate(over="ignore"):
        squares = np.column_stack([np.sum(own**2, axis=1) for own in reducer.comparison.residuals(simulated)])
    is_finite = np.isfinite(squares).all(axis=1)
    reasons = [
        "" if fine else reason or "an output has no logarithm" for fine, reason in zip(is_finite, reasons, strict=True)
    ]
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
