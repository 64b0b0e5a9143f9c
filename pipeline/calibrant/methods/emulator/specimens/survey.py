"""The survey of a campaign with specimens, which always goes through the emulators' mean. Values are wide rows."""

import numpy as np

from calibrant.campaign.campaign import Campaign
from calibrant.checks.fit.residuals import describe_misfit
from calibrant.hashing import digest
from calibrant.likelihoods.by_experiment import AllMeans
from calibrant.methods.emulator.fitting import Fitted, fit
from calibrant.methods.emulator.rounds import Survey
from calibrant.methods.emulator.shift import CLEAR_SHIFT, estimate_shift, limits_of
from calibrant.methods.emulator.training import CaseRuns
from calibrant.methods.shared.specimens import rough_settings, specimen_target
from calibrant.samplers.job import VERSION as SAMPLER_VERSION
from calibrant.samplers.job import Job
from calibrant.samplers.specimens.chains import rough_draws
from calibrant.samplers.target import Target
from calibrant.store.ledger import Ledger
from calibrant.store.records import Record
from calibrant.store.stages import Stages

VERSION = 1

_CHAINS = 24
_STEPS = 12


def survey_specimens(campaign: Campaign, ledger: Ledger, stages: Stages) -> Survey:
    """Fit the emulators to the ledger's runs, draw roughly from the posterior through them, and judge it."""
    runs = {case: CaseRuns.read(campaign, ledger, case) for case in campaign.cases}
    fitted = fit(campaign, runs, stages)
    target = target_through(campaign, fitted)
    seed = campaign.keys.seed
    depends = digest(VERSION, SAMPLER_VERSION, target.digest, seed)
    (record,) = stages.each("specimen-survey", depends, _draw_on_worker, seed, [target])

    draws = record["values"]
    estimate = estimate_shift(campaign, ledger, fitted, draws, draws[0], stages)
    means = fitted.likelihood.means(draws) if estimate.shift.max() < CLEAR_SHIFT else {}
    no_modes = np.empty((0, draws.shape[1]))
    return Survey(
        fitted,
        draws,
        broad=draws,
        best=draws[0],
        modes_to_visit=no_modes,
        close_modes=no_modes,
        shift=estimate.shift,
        surprise=estimate.surprise,
        moved=estimate.moved,
        misfit=describe_misfit(campaign, means, draws),
        may_be_wrong_mode=False,
        limits=limits_of(campaign),
        is_widened=False,
    )


def target_through(campaign: Campaign, fitted: Fitted) -> Target:
    """Return what the sampler for specimens samples through some emulators."""
    return specimen_target(campaign, AllMeans(fitted.likelihood.means), digest(fitted.digest, campaign.specimens))


def _draw_on_worker(seed: int, target: Target) -> Record:
    return {"values": rough_draws(Job(target, rough_settings(_CHAINS), seed), _STEPS)}
