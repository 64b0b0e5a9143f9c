"""`calibrant validate`: leave out one experiment at a time, and score its prediction.

A *point* is one known value to predict, and a *setting* is the rows of a table of true values that share their
controls.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import thinned
from calibrant.config.campaign import Campaign
from calibrant.hashing import digest
from calibrant.model.errors.discrepancy import Place
from calibrant.model.misfit.draws import MisfitDraws
from calibrant.report.result import stored_misfit
from calibrant.store.records import Record
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.prediction.points import Setting
from calibrant.studies.validation import accuracy, folds
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.session import Session

_DRAWS_OF_MISFIT = 2000

_POINTS_KEPT = 400
"""Of each output's scored points, so many are stored for the report's chart."""


def cross_validate(session: Session, truth: Path | None) -> dict[str, Any]:
    """Score each experiment's prediction from all the others, and leave the scores in the store for the report.

    The predictions are held against the experiment's measurements, or against the table of true values `truth`.
    """
    campaign = session.identify_errors()
    misfit = stored_misfit(session.store.layout, campaign.data)
    if misfit:
        session.campaign = campaign.with_allowance(misfit.allowance)
    if len(campaign.data.experiments) < 2:
        message = "there is one experiment, so none can be left out. Split it with `experiment`."
        raise campaign.error(["observations"], message)

    scores_by_output = _score_against_truth(session, truth) if truth else _score_against_measurements(session)

    summary = {
        "against": "truth" if truth else "measurements",
        "outputs": {name: accuracy.summarised(scores) for name, scores in scores_by_output.items()},
    }
    chart_points = {name: _points_to_chart(scores) for name, scores in scores_by_output.items()}
    session.store.annotate(validation=summary | {"digest": campaign.digest, "points": chart_points})
    return summary


def _run_folds(session: Session, places: list[list[Place]]) -> list[Record]:
    """Calibrate without each experiment in turn, on the workers, and return one record for each such fold.

    A record has the fold's draws, `values`, and the `scores` of the experiment's measurements. Under `elsewhere` it has
    the discrepancies at that experiment's `places`, which are pairs of controls and coordinates.
    """
    with session.stage("prepare"):
        shared = (session.campaign, flow_of(session.campaign).folds(session), accuracy.score)
    with session.stage("folds") as stage:
        items = list(enumerate(places))
        posterior_digest = digest(folds.VERSION, session.store.attributes["result"])
        depends = [(posterior_digest, item) for item in items]
        records = session.stages.keyed("fold", depends, folds.run_fold, shared, items)
        stage.note = f"{len(records)} experiments"
    return records


def _score_against_measurements(session: Session) -> dict[str, list[Record]]:
    """Return for each measured output the scores of each experiment that has measured it."""
    campaign = session.campaign
    records = _run_folds(session, places=[[] for _ in campaign.data.experiments])
    scores_by_output = {}
    for output, _ in campaign.data.observed:
        name = output.name
        scores_by_output[name] = [record["scores"][name] for record in records if name in record["scores"]]
    return scores_by_output


def _score_against_truth(session: Session, path: Path) -> dict[str, list[Record]]:
    """Predict each row of a table of true values from the fold without its experiment, and score each output."""
    campaign = session.campaign
    points, experiments, true_columns = accuracy.read_truth(campaign, path)
    places: list[list[Place]] = [[] for _ in campaign.data.experiments]
    if campaign.data.has_discrepancy:
        for setting, experiment in zip(points.settings, experiments, strict=True):
            places[experiment].append((setting.controls, setting.coordinates))
    records = _run_folds(session, places)

    with session.stage("predict"):
        flow = flow_of(campaign)
        count = flow.draws_wanted(campaign)
        errors = [_error_in_fold(campaign, experiment, records[experiment], count) for experiment in experiments]
        settings = []
        for setting, experiment, error in zip(points.settings, experiments, errors, strict=True):
            settings.append(error.with_probes(_with_fold_draws(setting, records[experiment], count)))
        drawer = flow.drawer(campaign, replace(points, settings=settings), lambda: session)
        at_probes = partial(Setting.at_probes, draw=drawer)
        for index, error in enumerate(errors):
            (settings[index],) = error.added_to([settings[index]], points.outputs, at_probes)

        scores_by_output: dict[str, list[Record]] = {}
        for output in campaign.data.outputs:
            if output.name not in true_columns:
                continue
            for setting in settings:
                true_values = true_columns[output.name][setting.rows]
                is_given = ~np.isnan(true_values)
                if not is_given.any():
                    continue
                draws = np.hstack([block.draws for block in setting.blocks(output, drawer)])
                draws = np.broadcast_to(draws, (len(draws), len(true_values)))  # A scalar holds for all its rows.
                scores = accuracy.score(draws[:, is_given], true_values[is_given])
                scores_by_output.setdefault(output.name, []).append(scores)
    return scores_by_output


def _with_fold_draws(setting: Setting, fold: Record, count: int) -> Setting:
    """Give a setting of the controls the first `count` of a fold's draws, and of its first place's discrepancies."""
    discrepancies = fold["elsewhere"][0] if fold["elsewhere"] else {}
    discrepancies = {name: draws[:count] for name, draws in discrepancies.items()}
    return replace(setting, values=fold["values"][:count], discrepancy=discrepancies)


def _error_in_fold(campaign: Campaign, experiment: int, fold: Record, count: int) -> ModelError:
    """Return any allowance that the fold without an experiment has found, at the first `count` of its draws."""
    values = fold["values"][:count]
    if not fold["misfit"]:
        return ModelError(campaign, values)
    misfit = MisfitDraws.from_record(campaign.as_stated().data.without(experiment), fold["misfit"])
    return ModelError(campaign, values, misfit.take(np.arange(len(values)))).filling(_DRAWS_OF_MISFIT)


def _points_to_chart(scores: list[Record]) -> dict[str, list[float]]:
    """Join the experiments' known values, predicted means and interval ends, thinned out for a chart."""
    points = {}
    for key in ("value", "mean", "low", "high"):
        joined = np.concatenate([experiment_scores[key] for experiment_scores in scores])
        points[key] = thinned(joined, _POINTS_KEPT).tolist()
    return points
