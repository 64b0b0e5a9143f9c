"""The rounds of `emulator`: look where the posterior is, judge the emulators there, and pick the next runs.

A round depends on the ledger alone, so a resumed campaign takes up at its last one.
"""

from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.design.selection import started
from calibrant.hashing import digest, generator
from calibrant.methods import emulator, emulator_trust
from calibrant.methods.calibration import Calibration
from calibrant.methods.emulator import Fitted
from calibrant.methods.training import CaseRuns, TooFewRuns
from calibrant.samplers import job as sampling
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.posterior import Posterior, explore
from calibrant.samplers.target import Target
from calibrant.store.ledger import BATCH, PURPOSE, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

PICK, PROBE = "pick", "probe"
"""The purposes of a round's runs: at the posterior, and away from it in search of a better fit."""

# Where the emulator's error dominates, its Gaussian model claims about this many times the information that
# it has: real errors resemble a change of the parameters more than it allows.
OVERCONFIDENCE = 2.2
STOP_SHIFT, STOP_MOVED = 0.05, 0.4
_JUDGED_DRAWS = 128


@dataclass(frozen=True)
class Survey:
    fitted: Fitted
    values: Array
    """Draws of the posterior, as rows."""
    best: Array
    broad: Array
    """Draws from about halfway between the prior and that posterior."""
    shift: Array
    """For each parameter, how far the emulators' error may move its mean, in exact sds; surprise included."""
    surprise: float | None
    """How many times the last batch's errors exceeded their predicted size. None before any round."""
    moved: float | None
    """How far learning from that batch moved the answer, in the units of `shift`."""
    misfit: str | None

    @property
    def power(self) -> float:
        """On the likelihood: 1 where the emulators' error is negligible, 1 / OVERCONFIDENCE where it dominates."""
        share = 1 - 1 / (1 + float(self.shift.max()) ** 4)
        return round(1 / (1 + (OVERCONFIDENCE - 1) * share), 2)

    @property
    def is_settled(self) -> bool:
        """More runs here would not change the answer, and runs made here have borne that out."""
        return self.moved is not None and self.moved < STOP_MOVED and bool(self.shift.max() < STOP_SHIFT)

    def __str__(self) -> str:
        return f"emulator error {self.shift.max():.2g} sd"


def survey(campaign: Campaign, ledger: Ledger, stages: Stages) -> Survey:
    runs = {case: CaseRuns.read(campaign, ledger, case) for case in campaign.cases}
    fitted = emulator.fit(campaign, runs, stages)
    target = fitted.target()
    particles = int(np.clip(120 * len(campaign.space.axes), 500, 2000))
    item = Settings(particles, 1, (1, 2) if campaign.cheap_model else (2, 4), 0, 0, 0, 0), campaign.keys.seed
    (found,) = stages.each("survey", digest(sampling.VERSION, target.digest, item), _explore, target, [item])
    rng = generator(campaign.keys.seed, "shift")
    values = found["values"][:_JUDGED_DRAWS]
    sensitivity = emulator_trust.Sensitivity(fitted.likelihood, values)
    shift, surprise, moved = sensitivity.expected_shift(rng), None, None
    if before := _before_last_round(campaign, ledger, fitted, stages):
        surprise = emulator_trust.surprise(before, fitted)
        moved = float(sensitivity.shift_from(before.likelihood).max())
        shift = shift * np.clip(surprise, 1, 10)
    misfit = emulator_trust.misfit(campaign, fitted, values)
    return Survey(fitted, found["values"], found["best"], found["broad"], shift, surprise, moved, misfit)


def next_purpose(campaign: Campaign, ledger: Ledger, found: Survey) -> str | None:
    """What the next round is for; None if there is no point in one.

    A posterior that has settled on a poor fit may be the wrong mode. It is believed only after as many runs
    again as the first design have looked elsewhere.
    """
    if found.misfit and found.shift.max() < 1 and np.sum(ledger[PURPOSE] == PROBE) < emulator.sizes(campaign).initial:
        return PROBE
    return None if found.is_settled else PICK


def rounds(ledger: Ledger) -> int:
    return len(np.unique(ledger[BATCH][_in_rounds(ledger)]))


def conclude(
    campaign: Campaign, ledger: Ledger, found: Survey, posterior: Posterior, simulated: dict[str, Array]
) -> Calibration:
    cautions = emulator_trust.error_cautions(campaign, found.fitted, posterior.values, found.shift, found.misfit)
    cautions += emulator_trust.failure_cautions(campaign, found.fitted, posterior.values)
    shifts = dict(zip(campaign.space.parameters, found.shift.tolist(), strict=True))
    details = {
        "rounds": rounds(ledger),
        "stopped_early": found.is_settled and started(ledger) < emulator.sizes(campaign).budget,
        "shift": shifts,
        "variance_share": {name: shift**2 / (1 + shift**2) for name, shift in shifts.items()},
        "surprise": found.surprise,
        "power": found.power,
    }
    if found.power < 1:  # A likelihood raised to a power gives no evidence that could be compared.
        posterior = replace(posterior, log_evidence=None)
    return Calibration(posterior, simulated, cautions, {"emulator": details})


def _explore(target: Target, item: tuple[Settings, int]) -> Record:
    found = explore(Job(target, *item))
    drawn = target.space.values(found.walkers.points)
    log_prior = sum(axis.prior.log_density(drawn[:, index]) for index, axis in enumerate(target.space.axes))
    best = drawn[np.argmax(log_prior + found.walkers.log_likelihood)]
    return {"values": drawn, "best": best, "broad": target.space.values(found.trail[len(found.trail) // 3])}


def _before_last_round(campaign: Campaign, ledger: Ledger, fitted: Fitted, stages: Stages) -> Fitted | None:
    """The emulators as they were then. Their fits are stored stages."""
    rows = np.concatenate([training.rows for training in fitted.trainings])
    if not (picked := rows[_in_rounds(ledger)[rows]]).size:
        return None
    first = int(np.flatnonzero(ledger[BATCH] == ledger[BATCH][picked].max())[0])
    try:
        return emulator.fit(campaign, {case: runs.before(first) for case, runs in fitted.runs.items()}, stages)
    except TooFewRuns:
        return None


def _in_rounds(ledger: Ledger) -> Array:
    return np.asarray((ledger[PURPOSE] == PICK) | (ledger[PURPOSE] == PROBE))
