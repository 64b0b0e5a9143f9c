"""The flow of `transposition`: emulators for each experiment, then a posterior that allows for the model's error."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.config.methods import TRANSPOSITION
from calibrant.hashing import digest, generator
from calibrant.infer.draws import spread_draws
from calibrant.infer.posterior import sample
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import temper
from calibrant.learn.emulator.shift import estimate_shift
from calibrant.learn.emulator.sizes import emulator_sizes
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.sampling import generous_settings
from calibrant.methods.shared.emulated.result import conclude, simulate_predictive
from calibrant.methods.transposition.embedded import largest_spreads, scattered
from calibrant.methods.transposition.result import treatment_outcome
from calibrant.methods.transposition.treatments import VERSION, TreatedFolds, held_at_middle, treated
from calibrant.model.data.measurements import Output
from calibrant.model.model import Model
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.studies.prediction.by_emulator import emulator_drawer, is_emulable
from calibrant.studies.prediction.points import Block, Drawer, Points, Setting
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods.shared import emulation
from calibrant_flows.methods.shared.flow import Flow, drawer_by_runs, few_draws
from calibrant_flows.session import STARTING_DRAWS, Session

_FOLD_DRAWS = 2000
_FOLD_DRAWS_WITH_DISCREPANCY = 400
_JUDGED_DRAWS = 256


def calibrate(session: Session) -> None:
    """Train emulators in rounds of runs, sample under the chosen treatment of the model's error, and publish."""
    campaign = session.identify_errors()
    survey = emulation.emulate(session)
    has_settled = survey.is_settled
    error = campaign.options.error
    settings = generous_settings(campaign, mixes_slowly=error == "embedded")

    def draw_roughly(model: Model) -> Array:
        job = session.sampling(_target(survey, model), settings)
        return model.prior.values(temper(job).walkers.points)

    with session.stage("hyperparameters"):
        model, estimate = treated(replace(survey.fitted.model, power=survey.power), campaign.options, draw_roughly)
    with session.stage("sample"):
        if survey.fitted.is_through_mean and error not in ("uniform", "embedded"):
            survey = _judged_again(session, survey, draw_roughly(model))
            model = replace(model, power=survey.power, anchor=survey.best)
        target = _target(survey, model)
        if error == "embedded":  # Its modes are broad, and no least-squares fits.
            target = replace(target, model=None)
        else:
            target = replace(target, starts=model.prior.points(survey.fitted.best_runs()).clip(*model.prior.bounds()))
        outcome = treatment_outcome(campaign, sample(session.sampling(target, settings)), estimate)
    with session.stage("predict"):
        variables = dict(zip(campaign.prior.names, np.moveaxis(outcome.posterior.values, -1, 0), strict=True))
        to_simulate = replace(outcome.posterior, values=simulator_values(campaign, {**variables, **outcome.extra}))
        simulated = simulate_predictive(campaign, survey.fitted, to_simulate, session.stages)

    # A poor fit is judged on this treatment's own draws, which may reach less far than the survey's.
    calibration = conclude(
        campaign, session.store, survey, outcome.posterior, simulated, session.confirm_scatter, judge_fit=False
    )
    warnings = [*outcome.warnings, *calibration.warnings]
    if has_settled and survey.shift.max() > survey.limits.warn:
        message = "The rounds stopped for the posterior under uniform priors. Set `initial` above the runs made so far."
        warnings.append(ResultWarning("emulator-error", message))
    calibration = replace(
        calibration,
        warnings=warnings,
        details={**calibration.details, "transposition": {"error": error, **outcome.details}},
        extra=outcome.extra,
        held=campaign.prior.with_role("model-error") if error == "none" else [],
    )
    session.publish(calibration, survey.fitted.target(), judge_fit=survey.is_clear)


def _target(survey: Survey, model: Model) -> Target:
    """Return the posterior of a treated model through the survey's emulators."""
    return Target.of(model, digest(VERSION, survey.fitted.digest, model.prior, model.power))


def _judged_again(session: Session, survey: Survey, draws: Array) -> Survey:
    """Return the survey with the emulators' error judged at the `draws` of a treated model too.

    The rounds have followed the posterior under uniform priors, from which another prior may lead away.
    """
    draws = draws[:_JUDGED_DRAWS]
    best = draws[survey.fitted.model.log_likelihood(draws).argmax()]
    shift = estimate_shift(session.campaign, session.ledger, survey.fitted, draws, best, session.stages).shift
    return replace(survey, fitted=survey.fitted.through_mean(best), best=best, shift=np.maximum(survey.shift, shift))


def simulator_values(campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
    """Turn the posterior's variables into draws (chain, draw, quantity) of what the simulator is given.

    A parameter that was held, and so is not in the posterior, takes the middle of its range. With an embedded
    error, each draw is also scattered at random by its own spreads.
    """
    shape = next(iter(posterior.values())).shape
    medians = zip(campaign.prior.names, campaign.prior.medians(), strict=True)
    centres = np.stack([posterior.get(name, np.full(shape, median)) for name, median in medians], axis=-1)
    if campaign.options.error != "embedded":
        return centres
    return scattered(centres, _spreads(campaign, posterior), generator(campaign.seed, "embedded"))


def _spreads(campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
    return np.stack([posterior[f"spread_{name}"] for name in campaign.prior.parameters], axis=-1)


def drawer(campaign: Campaign, points: Points, open_session: Callable[[], Session]) -> Drawer:
    """Return a function that draws outputs from emulators at settings that have runs, and from new runs elsewhere."""
    store = Store(Layout(campaign.store_path))
    with_runs = []
    without_runs = []
    for setting in points.settings:
        if is_emulable(campaign, store.ledger, setting):
            with_runs.append(setting)
        else:
            affordable_values = spread_draws(setting.values, few_draws(campaign))
            without_runs.append(replace(setting, values=affordable_values))

    by_emulator = emulator_drawer(campaign, replace(points, settings=with_runs), store)
    if not without_runs:
        return by_emulator
    by_runs = drawer_by_runs(campaign, replace(points, settings=without_runs), open_session)
    emulated_places = {setting.place for setting in with_runs}

    def draw(setting: Setting, output: Output) -> Iterator[Block]:
        if setting.place in emulated_places:
            return by_emulator(setting, output)
        return by_runs(setting, output)

    return draw


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment through the campaign's emulators, starting from its posterior."""
    campaign = session.campaign
    fitted, of_outputs = emulation.stored_emulators(session)
    stored = session.posterior()
    posterior = dict(zip(stored, spread_draws(np.stack(list(stored.values()), axis=-1), STARTING_DRAWS).T, strict=True))

    # A held parameter is not stored, and keeps these draws of its narrow prior.
    held = held_at_middle(campaign.prior) if campaign.options.error == "none" else campaign.prior
    draws = held.values(held.draw(len(next(iter(posterior.values()))), generator(campaign.seed, "held")))
    for column, name in enumerate(campaign.prior.names):
        draws[:, column] = posterior.get(name, draws[:, column])
    if campaign.options.error == "embedded":
        draws = np.hstack([draws, _spreads(campaign, posterior) / largest_spreads(campaign.prior, draws)])

    alpha_by_name = session.store.attributes["result"]["transposition"].get("alpha")
    alpha = np.array(list(alpha_by_name.values())) if alpha_by_name else None
    count = _FOLD_DRAWS_WITH_DISCREPANCY if campaign.data.has_discrepancy else _FOLD_DRAWS
    return TreatedFolds(fitted.model, of_outputs, draws, count, campaign.options, alpha)


FLOW = Flow(
    method=TRANSPOSITION,
    calibrate=calibrate,
    expected_runs=emulation.expected_runs,
    first_run=emulation.first_run,
    round_sizes=emulator_sizes,
    folds=folds,
    draws_wanted=emulation.draws_wanted,
    simulator_values=simulator_values,
    drawer=drawer,
)
