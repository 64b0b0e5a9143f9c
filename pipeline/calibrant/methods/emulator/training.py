"""The finished runs as an emulator's training data."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case, Measured, Output, describe
from calibrant.design.selection import Selection, compatible, started
from calibrant.emulators.region import Region
from calibrant.methods.emulator.cheap_model import baseline, coordinates_for
from calibrant.methods.shared.rounds import TooFewRuns
from calibrant.simulators.outputs import RunFailure
from calibrant.store.ledger import REASON, STATUS, Ledger


@dataclass(frozen=True)
class Training:
    """One output in one case, on its transformed scale."""

    output: Output
    case: Case
    region: Region
    rows: Array
    x: Array
    coordinates: Array | None
    curves: Array
    """Less the cheap model, if there is one."""
    scale: Array
    """The size of the noise at each coordinate, up to a factor."""
    left_out: dict[int, str]
    """Finished runs that cannot give this output, and why."""

    @property
    def is_enough(self) -> bool:
        return len(self.x) >= fewest_runs(self.region) and bool(np.ptp(self.x, axis=0).all())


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
    def read(cls, campaign: Campaign, ledger: Ledger, case: Case, screened: bool = False) -> "CaseRuns":
        runs = compatible(campaign, ledger, case, screened)
        done, failed = (runs.where(ledger[STATUS][runs.rows] == status) for status in ("done", "failed"))
        reasons = ledger[REASON][failed.rows].tolist()
        return cls(campaign, case, done, list(ledger.outputs(done.rows)), failed, reasons, started(ledger))

    def only(self, kept: Array) -> "CaseRuns":
        """With just those of the finished runs."""
        return replace(self, done=self.done.where(kept), outputs=list(compress(self.outputs, kept)))

    def for_measurements(self, output: Output, measured: Measured, positions: Array) -> Training:
        """At the coordinates of some measured values. Raises `TooFewRuns` if no emulator can be fitted."""
        where = np.zeros(len(positions)) if measured.coordinate is None else measured.coordinate[positions]
        coordinates, column = np.unique(where, return_inverse=True)
        training = self.training(output, None if measured.coordinate is None else coordinates)
        if not training.is_enough:
            raise self._too_few(output, training)
        # Each experiment's own factor is divided out, so that separable noise gives exactly its pattern.
        logs, experiment = np.log(measured.noise.sd[positions]), measured.experiment[positions]
        logs -= (np.bincount(experiment, logs) / np.maximum(np.bincount(experiment), 1))[experiment]
        return replace(training, scale=np.exp(np.bincount(column, logs) / np.bincount(column)))

    def training(self, output: Output, coordinates: Array | None) -> Training:
        curves, left_out, experiment = [], {}, self._typical_experiment(output)
        for row, values in zip(self.done.rows.tolist(), self.outputs, strict=True):
            try:
                curve = output.observe(values, self.campaign.coordinate, coordinates, experiment)
                output.require_logarithm(curve)
                curves.append(curve)
            except RunFailure as failure:
                left_out[row] = str(failure)
        usable = self.done.where(~np.isin(self.done.rows, list(left_out)))
        inputs = [usable.region.inputs(values) for values in usable.values] if self.campaign.cheap_model else []
        given = coordinates_for(self.campaign, self.case, coordinates)
        differences = np.array(curves) - baseline(self.campaign, output, inputs, given, coordinates, experiment)
        scale = np.ones(1 if coordinates is None else len(coordinates))
        return Training(
            output, self.case, usable.region, usable.rows, usable.unit, coordinates, differences, scale, left_out
        )

    def _typical_experiment(self, output: Output) -> int:
        """One of the case's that has each signal; they all have them at the same times."""
        members = self.campaign.cases.get(self.case, [0])
        for part in (one for one in getattr(output, "parts", [output]) if one.spectrum):
            members = [index for index in members if len(part.spectrum.times[index])]
        return members[0]

    def _too_few(self, output: Output, training: Training) -> "TooFewRuns":
        names, x = training.region.names, training.x
        where = f" for {describe(dict(self.case))}" if self.case else ""
        if len(x) < (fewest := fewest_runs(training.region)):
            unusable = [*self.reasons, *training.left_out.values()]
            causes = [f"{len(unusable)} failed or unusable: {unusable[0].splitlines()[0]}"] if unusable else []
            if (other := self.spent - len(x) - len(unusable)) > 0:
                causes.append(f"{other} made with other inputs or fixed values")
            problem = f"only {len(x)} runs{where} give '{output.name}', and an emulator needs {fewest}"
            problem += f" ({'; '.join(causes)})" if causes else ""
        else:
            problem = f"'{names[int(np.ptp(x, axis=0).argmin())]}' has the same value in every run{where}"
        mend = "Raise the budget, or start again with `calibrant run --fresh`."
        if not self.campaign.simulator.exists:
            held = describe({k: v for k, v in training.region.held.items() if not isinstance(v, str)})
            mend = f"Add runs{f' at {held}' * bool(held)} to the table, or hold such a parameter fixed."
            return TooFewRuns(self.campaign.source.error(["simulator", "table"], f"{problem}. {mend}"))
        return TooFewRuns(self.campaign.source.error(["method", "budget"], f"{problem}. {mend}"))


def fewest_runs(region: Region) -> int:
    """A linear trend's terms, and enough beyond them to estimate a variance."""
    return len(region.names) + 4
