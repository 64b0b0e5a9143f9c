"""The flow of `transposition`: emulators for each experiment, then a posterior that allows for the model's error."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.methods import TRANSPOSITION
from calibrant.hashing import generator
from calibrant.infer.draws import spread_draws
from calibrant.infer.posterior import sample
from calibrant.infer.tmcmc import temper
from calibrant.learn.emulator.sizes import emulator_sizes
from calibrant.learn.emulator.survey import Survey
from calibrant.learn.sampling import generous_settings
from calibrant.methods.shared.emulated.result import conclude, simulate_predictive
from calibrant.methods.transposition.folds import TransposedFolds
from calibrant.methods.transposition.result import Outcome, treatment_outcome
from calibrant.methods.transposition.treatment import Treatment, scattered, with_alpha
from calibrant.model.data.measurements import Output
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.studies.prediction.by_emulator import emulator_drawer, is_emulable
from calibrant.studies.prediction.points import Drawer, Points, Setting
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods.shared import emulation
from calibrant_flows.methods.shared.flow import Flow, drawer_by_runs, few_draws
from calibrant_flows.session import STARTING_DRAWS, Session

_FOLD_DRAWS = 2000


def calibrate(session: Session) -> None:
    """Train emulators in rounds of runs, sample under the chosen treatment of the model's error, and publish."""
    campaign = session.identify_errors()
    survey = emulation.emulate(session)
    treatment = Treatment(campaign, replace(survey.fitted.model, power=survey.power))
    settings = generous_settings(campaign, mixes_slowly=treatment.kind == "embedded")
    emulators_digest = survey.fitted.digest

    def draw_posterior(trial: Treatment, iteration: int) -> Array:
        """Draw roughly from the posterior at one trial value of the hierarchical prior's hyperparameters α."""
        job = session.sampling(trial.target(f"{emulators_digest} {iteration}"), settings)
        return trial.prior.values(temper(job).walkers.points)

    with session.stage("hyperparameters"):
        treatment, alpha_estimate = with_alpha(treatment, draw_posterior)
    with session.stage("sample"):
        job = session.sampling(treatment.target(emulators_digest), settings)
        posterior = sample(job, treatment.points_near(survey.values))
        outcome = treatment_outcome(treatment, alpha_estimate, posterior)
    with session.stage("predict"):
        simulated = _simulate_predictive(session, survey, outcome)

    # A poor fit is judged on this treatment's own draws, which may reach less far than the survey's.
    calibration = conclude(campaign, session.store, survey, outcome.posterior, simulated, judge_fit=False)
    calibration = replace(
        calibration,
        cautions=[*outcome.cautions, *calibration.cautions],
        details={**calibration.details, **outcome.details},
        extra=outcome.extra,
        held=campaign.prior.with_role("model-error") if treatment.kind == "none" else [],
    )
    session.publish(calibration, survey.fitted.target(), judge_fit=survey.is_clear)


def simulator_values(campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
    """Turn the posterior's variables into draws (chain, draw, quantity) of what the simulator is given.

    A parameter that was held, and so is not in the posterior, takes the middle of its range. With an embedded
    error, each draw is also scattered at random by its own spreads.
    """
    shape = next(iter(posterior.values())).shape
    columns = []
    for axis in campaign.prior.axes:
        if axis.name in posterior:
            columns.append(posterior[axis.name])
        else:
            columns.append(np.full(shape, (axis.prior.lower + axis.prior.upper) / 2))
    centres = np.stack(columns, axis=-1)
    if campaign.options.error != "embedded":
        return centres

    spreads = np.stack([posterior[f"spread_{name}"] for name in campaign.prior.parameters], axis=-1)
    return scattered(centres, spreads, generator(campaign.seed, "embedded"))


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

    def draw(setting: Setting, output: Output) -> Iterator[Array]:
        if setting.place in emulated_places:
            return by_emulator(setting, output)
        return by_runs(setting, output)

    return draw


def folds(session: Session) -> Folds:
    """Return the means to leave out an experiment through the campaign's emulators, starting from its posterior."""
    campaign = session.campaign
    fitted, of_outputs = emulation.stored_emulators(session)
    treatment = Treatment(campaign, fitted.model)

    posterior = session.posterior()
    if treatment.kind == "embedded":
        # The store has each spread itself. The sampler has it as a share of the distance to the nearer bound.
        centres = np.stack([posterior[name] for name in campaign.prior.parameters], axis=-1)
        rooms = treatment.room(centres)
        for index, name in enumerate(campaign.prior.parameters):
            posterior[f"spread_{name}"] = posterior[f"spread_{name}"] / rooms[..., index]
    values = np.stack([posterior[name] for name in treatment.prior.names], axis=-1)
    draws = spread_draws(values, STARTING_DRAWS)

    alpha_by_name = session.store.attributes["result"]["transposition"].get("alpha")
    alpha = np.array(list(alpha_by_name.values())) if alpha_by_name else None
    return TransposedFolds(fitted.model, of_outputs, draws, _FOLD_DRAWS, campaign, alpha)


def _simulate_predictive(session: Session, survey: Survey, outcome: Outcome) -> dict[str, Array]:
    """Emulate each measured output at the posterior's draws, scattered if the model's error is embedded."""
    campaign = session.campaign
    variables = {name: outcome.posterior.values[..., index] for index, name in enumerate(campaign.prior.names)}
    values = simulator_values(campaign, variables | dict(outcome.extra))
    posterior = replace(outcome.posterior, values=values)
    return simulate_predictive(campaign, survey.fitted, posterior, session.stages)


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
