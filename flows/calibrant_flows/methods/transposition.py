"""The flow of `transposition`."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import generator
from calibrant.methods.emulator import fitting as emulator
from calibrant.methods.emulator import prediction as emulator_prediction
from calibrant.methods.emulator.result import conclude
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.sampling import generous_settings
from calibrant.methods.transposition import treatment as transposition
from calibrant.methods.transposition.folds import TransposedFolds
from calibrant.methods.transposition.result import treatment_outcome
from calibrant.methods.transposition.treatment import Treatment
from calibrant.samplers.posterior import sample, spread_draws
from calibrant.samplers.tmcmc import temper
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant.studies.prediction.points import Drawer, Points
from calibrant.studies.validation.folds import Folds
from calibrant_flows.methods import direct
from calibrant_flows.methods import emulator as emulated
from calibrant_flows.session import Session

draws_wanted, expected_runs, first_run = emulated.draws_wanted, emulated.expected_runs, emulated.first_run


def flow(session: Session) -> None:
    campaign, found = session.with_error_model(), emulated.emulate(session)
    settings, name = generous_settings(campaign), found.fitted.digest
    treatment = Treatment(campaign, replace(found.fitted.likelihood, power=found.power))

    def explore(trial: Treatment, turn: int) -> Array:
        return trial.space.values(temper(session.sampling(trial.target(f"{name} {turn}"), settings)).walkers.points)

    with session.stage("hyperparameters"):
        treatment, estimate = transposition.with_alpha(treatment, explore)
    with session.stage("sample"):
        posterior = sample(session.sampling(treatment.target(name), settings), treatment.points_near(found.values))
        outcome = treatment_outcome(treatment, estimate, posterior)
    with session.stage("predict"):
        given = replace(
            outcome.posterior,
            values=simulator_values(campaign, _named(campaign, outcome.posterior.values) | dict(outcome.extra)),
        )
        simulated = emulator.simulate_predictive(campaign, found.fitted, given, session.stages)
    # A poor fit is judged on this treatment's own draws, which may reach less far than the survey's.
    found = replace(found, misfit=None)
    calibration: Calibration = conclude(campaign, session.store, found, outcome.posterior, simulated)
    calibration = replace(
        calibration,
        cautions=[*outcome.cautions, *calibration.cautions],
        details={**calibration.details, **outcome.details},
        extra=outcome.extra,
        held=campaign.with_role("model-error") if treatment.kind == "none" else [],
    )
    session.publish(calibration, found.fitted.target(), judge_fit=bool(found.shift.max() < 1))


def simulator_values(campaign: Campaign, posterior: Mapping[str, Array]) -> Array:
    shape, middles = (
        next(iter(posterior.values())).shape,
        {a.name: (a.prior.lower + a.prior.upper) / 2 for a in campaign.space.axes},
    )
    centres = np.stack(
        [posterior[name] if name in posterior else np.full(shape, middles[name]) for name in campaign.space.names],
        axis=-1,
    )
    if campaign.keys.method.error != "embedded":
        return centres
    spreads = np.stack([posterior[f"spread_{name}"] for name in campaign.space.parameters], axis=-1)
    return transposition.scattered(centres, spreads, generator(campaign.keys.seed, "embedded"))


def drawer(campaign: Campaign, points: Points, session: Callable[[], Session]) -> Drawer:
    """Through emulators where the store has runs at a setting, and through new runs elsewhere."""
    store = Store(Layout(campaign.store_path))
    known = [emulator_prediction.is_emulable(campaign, store.ledger, one) for one in points.settings]
    old = [one for one, is_known in zip(points.settings, known, strict=True) if is_known]
    new = [
        replace(one, values=spread_draws(one.values, 200))
        for one, is_known in zip(points.settings, known, strict=True)
        if not is_known
    ]
    by_emulator = emulator_prediction.predictor(campaign, replace(points, settings=old), store)
    by_runs = direct.drawer(campaign, replace(points, settings=new), session) if new else by_emulator
    places = {one.place for one in old}
    return lambda setting, output: (by_emulator if setting.place in places else by_runs)(setting, output)


def folds(session: Session) -> Folds:
    campaign, result = session.campaign, session.store.attributes["result"]
    likelihood, of_outputs = emulator.likelihoods(campaign, session.ledger, session.stages, result["emulator"]["power"])
    treatment, posterior = Treatment(campaign, likelihood), session.posterior()
    if treatment.kind == "embedded":
        centres = np.stack([posterior[name] for name in campaign.space.parameters], axis=-1)
        for name, room in zip(campaign.space.parameters, np.moveaxis(treatment.room(centres), -1, 0), strict=True):
            posterior[f"spread_{name}"] = posterior[f"spread_{name}"] / room
    values = spread_draws(np.stack([posterior[name] for name in treatment.space.names], axis=-1), 1500)
    alpha = result["transposition"].get("alpha")
    return TransposedFolds(
        campaign, treatment.space.points(values), likelihood, of_outputs, alpha and np.array(list(alpha.values()))
    )


def _named(campaign: Campaign, values: Array) -> dict[str, Array]:
    return dict(zip(campaign.space.names, np.moveaxis(values, -1, 0), strict=True))
