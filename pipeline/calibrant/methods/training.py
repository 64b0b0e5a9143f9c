"""The finished runs as an emulator's training data."""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.observations import Case, Output, describe
from calibrant.design.selection import Selection, compatible, started
from calibrant.emulators.region import Region
from calibrant.simulators.outputs import RunFailure, at
from calibrant.store.ledger import REASON, STATUS, Ledger


@dataclass(frozen=True)
class Training:
    """One output in one case, on its transformed scale."""

    region: Region
    rows: Array
    x: Array
    coordinates: Array | None
    curves: Array
    left_out: dict[int, str]
    """Finished runs that cannot give this output, and why."""


@dataclass(frozen=True)
class CaseRuns:
    """A case's runs that have ended."""

    campaign: Campaign
    case: Case
    done: Selection
    outputs: list[dict[str, Array]]
    failed: Selection
    reasons: list[str]
    spent: int

    @classmethod
    def read(cls, campaign: Campaign, ledger: Ledger, case: Case) -> "CaseRuns":
        runs = compatible(campaign, ledger, case)
        done, failed = (runs.where(ledger[STATUS][runs.rows] == status) for status in ("done", "failed"))
        reasons = ledger[REASON][failed.rows].tolist()
        return cls(campaign, case, done, list(ledger.outputs(done.rows)), failed, reasons, started(ledger))

    def training(self, output: Output, coordinates: Array | None, check: bool = True) -> Training:
        curves, left_out = [], {}
        for row, values in zip(self.done.rows.tolist(), self.outputs, strict=True):
            try:
                curve = output.forward(at(values, output.name, self.campaign.coordinate, coordinates))
                if not np.isfinite(curve).all():
                    raise RunFailure(f"'{output.name}' is not positive, so it has no logarithm")
                curves.append(curve)
            except RunFailure as failure:
                left_out[row] = str(failure)
        usable = self.done.where(~np.isin(self.done.rows, list(left_out)))
        training = Training(usable.region, usable.rows, usable.unit, coordinates, np.array(curves), left_out)
        if check:
            self._require_enough(output, training)
        return training

    def _require_enough(self, output: Output, training: Training) -> None:
        names, x = training.region.names, training.x
        where = f" for {describe(dict(self.case))}" if self.case else ""
        if len(x) < (fewest := fewest_runs(training.region)):
            unusable = [*self.reasons, *training.left_out.values()]
            causes = [f"{len(unusable)} failed or unusable: {unusable[0].splitlines()[0]}"] if unusable else []
            if not self.case and (other := self.spent - len(x) - len(unusable)) > 0:
                causes.append(f"{other} made with other inputs or fixed values")
            problem = f"only {len(x)} runs{where} give '{output.name}', and an emulator needs {fewest}"
            problem += f" ({'; '.join(causes)})" if causes else ""
        elif (still := np.flatnonzero(np.ptp(x, axis=0) == 0)).size:
            problem = f"'{names[still[0]]}' has the same value in every run{where}"
        else:
            return
        raise self.campaign.source.error(
            ["method", "budget"], f"{problem}. Raise the budget, or start again with `calibrant run --fresh`."
        )


def fewest_runs(region: Region) -> int:
    """A linear trend's terms, and enough beyond them to estimate a variance."""
    return len(region.names) + 4
