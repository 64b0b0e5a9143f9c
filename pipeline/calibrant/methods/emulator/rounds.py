"""The rounds of `emulator`: look where the posterior is, judge the emulators there, and pick the next runs.

A round depends on the ledger alone, so a resumed campaign takes up at its last one.
"""

from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case
from calibrant.checks.residuals import misfit
from calibrant.hashing import digest, generator
from calibrant.methods.emulator import fitting as emulator
from calibrant.methods.emulator import other_modes
from calibrant.methods.emulator import trust as emulator_trust
from calibrant.methods.emulator.fitting import Fitted
from calibrant.methods.emulator.sizes import emulator_sizes
from calibrant.methods.emulator.training import CaseRuns
from calibrant.methods.shared.rounds import TooFewRuns
from calibrant.methods.shared.sampling import is_long_with_discrepancy
from calibrant.samplers import job as sampling
from calibrant.samplers.diagnostics import effective_share
from calibrant.samplers.job import Job, Settings
from calibrant.samplers.posterior import explore
from calibrant.samplers.target import Target
from calibrant.store.ledger import BATCH, PICK, PROBE, PURPOSE, Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

# Where the emulator's error dominates, its Gaussian model claims about this many times the information that
# it has: real errors resemble a change of the parameters more than it allows.
OVERCONFIDENCE = 2.2
STOP_SHIFT, STOP_MOVED = 0.05, 0.4
_JUDGED_DRAWS = 128
_FOCUS_TRIES, _SAME_POSTERIOR = 4, 0.8


@dataclass(frozen=True)
class Survey:
    fitted: Fitted
    values: Array
    """Draws of the posterior, as rows."""
    best: Array
    broad: Array
    """Draws of the prior, and from a third of the way to that posterior."""
    modes_to_visit: Array
    """Optima elsewhere that deserve a run."""
    close_modes: Array
    shift: Array
    """For each parameter, how far the emulators' error may move its mean, in exact sds; surprise included."""
    surprise: float | None
    """How many times the last batch's errors exceeded their predicted size. None unless they were picks."""
    moved: float | None
    """How far learning from that batch moved the answer, in the units of `shift`."""
    misfit: str | None

    @property
    def power(self) -> float:
        """On the likelihood: 1 where the emulators' error is negligible, 1 / OVERCONFIDENCE where it dominates."""
        share = 1 - 1 / (1 + float(self.shift.max()) ** 4)
        return round(1 / (1 + (OVERCONFIDENCE - 1) * share), 2)

    @property
    def is_clear(self) -> bool:
        """Whether the emulators' error moves no parameter by a whole sd, so that the fit can be judged."""
        return bool(self.shift.max() < 1)

    @property
    def is_settled(self) -> bool:
        """More runs here would not change the answer, and runs made here have borne that out."""
        is_still = self.moved is not None and self.moved < STOP_MOVED
        return is_still and bool(self.shift.max() < STOP_SHIFT) and not len(self.modes_to_visit)


def survey(campaign: Campaign, ledger: Ledger, stages: Stages) -> Survey:
    runs = {case: CaseRuns.read(campaign, ledger, case) for case in campaign.cases}
    fitted = emulator.fit(campaign, runs, stages)
    found = _explored(campaign, fitted, 1.0, stages)
    rng = generator(campaign.keys.seed, "shift")
    values = found["values"][:_JUDGED_DRAWS]
    # The posterior favours places where the emulators are sure, so judge them around it as well as on it.
    around = emulator_trust.Sensitivity(fitted.likelihood, values[::2]).scattered(rng)
    sensitivity = emulator_trust.Sensitivity(fitted.likelihood, np.vstack([values[1::2], around]))
    shift, surprise, moved = sensitivity.expected_shift(rng), None, None
    if before := _before_last_round(campaign, ledger, fitted, stages):
        surprise = emulator_trust.surprise(before, fitted)
        moved = float(sensitivity.shift_from(before.likelihood).max())
        shift = shift * max(surprise, 1)
    elif (
        shift.max() < 1 and not fitted.is_large and (fewer := _without_nearest(campaign, fitted, found["best"], stages))
    ):
        # No pick has tested the emulators here, and a run that fell on the posterior by luck proves no slope.
        shift = np.maximum(shift, emulator_trust.Sensitivity(fewer.likelihood, around).expected_shift(rng) / 3)
    # While the posterior itself is in doubt, neither its fit nor other modes mean much.
    is_clear = shift.max() < 1
    # A discrepancy is there to take up the misfit.
    plain = {
        name: mean for name, mean in fitted.likelihood.means(values).items() if name not in fitted.likelihood.fields
    }
    sentence = misfit(campaign, plain) if is_clear else None
    peaks = found["peaks"] if is_clear else []
    others, misfits = other_modes.find_other_modes(campaign, fitted.likelihood, peaks, found["values"], found["best"])
    close = others[misfits < other_modes.CLOSE]
    wanted = others[misfits < other_modes.DISTANT] if shift.max() < STOP_SHIFT else close
    return Survey(
        fitted, found["values"], found["best"], found["broad"], wanted, close, shift, surprise, moved, sentence
    )


def final_target(campaign: Campaign, found: Survey, stages: Stages) -> Target:
    """Large emulators are cut down to the runs that matter, if a trial shows that the posterior stays the same."""
    whole, near = found.fitted.target(found.power), found.values
    for _ in range(_FOCUS_TRIES * found.fitted.is_large):
        fewer = emulator.focused(campaign, found.fitted, near, found.broad, stages)
        drawn = _explored(campaign, fewer, found.power, stages)["values"]
        target, known = fewer.target(found.power), found.values[: len(drawn) // 4]
        forth, back = (whole.likelihood(values) - target.likelihood(values) for values in (drawn, known))
        if min(effective_share(forth), effective_share(-back)) > _SAME_POSTERIOR:
            return target
        near = generator(campaign.keys.seed, "focus").permutation(np.vstack([near, drawn]))
    return whole


def next_purpose(campaign: Campaign, ledger: Ledger, found: Survey) -> str | None:
    """What the next round is for; None if there is no point in one.

    A posterior that has settled on a poor fit may be the wrong mode. It is believed only after as many runs
    again as the first design have looked elsewhere.
    """
    if found.misfit and np.sum(ledger[PURPOSE] == PROBE) < emulator_sizes(campaign).initial:
        return PROBE
    return None if found.is_settled else PICK


def rounds(ledger: Ledger) -> int:
    return len(np.unique(ledger[BATCH][_in_rounds(ledger)]))


def _explored(campaign: Campaign, fitted: Fitted, power: float, stages: Stages) -> Record:
    is_slow = fitted.is_large or is_long_with_discrepancy(campaign)
    particles = int(np.clip((60 if is_slow else 120) * len(campaign.space.axes), 500, 2000))
    item = Settings(particles, 1, (1, 2) if campaign.cheap_model or is_slow else (2, 4)), campaign.keys.seed
    target = fitted.target(power)
    return stages.each("survey", digest(VERSION, sampling.VERSION, target.digest, item), _explore, target, [item])[0]


def _explore(target: Target, item: tuple[Settings, int]) -> Record:
    found = explore(Job(target, *item))
    drawn = target.space.values(found.walkers.points)
    best = drawn[np.argmax(target.space.log_density(drawn) + found.walkers.log_likelihood)]
    broad = target.space.values(np.vstack([found.trail[0], found.trail[len(found.trail) // 3]]))
    return {"values": drawn, "best": best, "broad": broad, "peaks": found.peaks}


def _before_last_round(campaign: Campaign, ledger: Ledger, fitted: Fitted, stages: Stages) -> Fitted | None:
    """The emulators before the last batch, if that was picked at the posterior. Their fits are stored stages."""
    rows = np.concatenate([training.rows for training in fitted.trainings])
    if ledger[PURPOSE][rows.max()] != PICK:
        return None
    first = int(np.flatnonzero(ledger[BATCH] == ledger[BATCH][rows.max()])[0])
    return _fit_on(campaign, {case: runs.only(runs.done.rows < first) for case, runs in fitted.runs.items()}, stages)


def _without_nearest(campaign: Campaign, fitted: Fitted, best: Array, stages: Stages) -> Fitted | None:
    """The emulators without each case's run nearest to the posterior."""
    fewer = {}
    for case, runs in fitted.runs.items():
        size = runs.done.region.parameters
        distances = np.sum((runs.done.unit[:, :size] - runs.done.region.to_unit(best[:size])) ** 2, axis=1)
        fewer[case] = runs.only(np.arange(len(distances)) != distances.argmin())
    return _fit_on(campaign, fewer, stages)


def _fit_on(campaign: Campaign, runs: dict[Case, CaseRuns], stages: Stages) -> Fitted | None:
    try:
        return emulator.fit(campaign, runs, stages)
    except TooFewRuns:
        return None


def _in_rounds(ledger: Ledger) -> Array:
    return np.asarray((ledger[PURPOSE] == PICK) | (ledger[PURPOSE] == PROBE))
