"""`calibrant validate`: leave out one experiment at a time, and score its prediction."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.arrays import Array, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.hashing import digest
from calibrant.store.records import Record
from calibrant.studies.prediction.points import Points
from calibrant.studies.validation import accuracy as scores
from calibrant.studies.validation import folds
from calibrant_flows.methods.catalogue import flow_of
from calibrant_flows.session import Session

_POINTS_KEPT = 400


def validate(session: Session, truth: Path | None) -> dict[str, Any]:
    """The scores, which are also left in the store for the report."""
    campaign = session.with_error_model()
    if len(campaign.experiments) < 2:
        raise campaign.source.error(
            ["observations"], "there is one experiment, so none can be left out. Split it with `experiment`."
        )
    points, owners, columns = scores.read_truth(campaign, truth) if truth else (Points({}, []), [], {})
    with session.stage("prepare"):
        shared = flow_of(campaign).folds(session), scores.score
    with session.stage("folds") as stage:
        needs_places = any(output.discrepancy for output in campaign.outputs)
        items = [
            (
                index,
                [
                    (one.controls, one.coordinates)
                    for one, owner in zip(points.settings, owners, strict=True)
                    if owner == index and needs_places
                ],
            )
            for index in range(len(campaign.experiments))
        ]
        about = digest(folds.VERSION, session.store.attributes["result"])
        results = session.stages.keyed("fold", [(about, item) for item in items], folds.fold, shared, items)
        stage.note = f"{len(results)} experiments"
    if truth:
        with session.stage("predict"):
            by_output = _against_truth(session, campaign, points, [results[owner] for owner in owners], columns)
    else:
        by_output = {
            one.name: [r["scores"][one.name] for r in results if one.name in r["scores"]]
            for one, _ in campaign.observed
        }
    found = {
        "against": "truth" if truth else "measurements",
        "outputs": {name: scores.summarised(own) for name, own in by_output.items()},
    }
    shown = {name: _points(own) for name, own in by_output.items()}
    session.store.annotate(validation=found | {"digest": campaign.digest, "points": shown})
    return found


def _against_truth(
    session: Session, campaign: Campaign, points: Points, results: list[Record], columns: dict[str, Array]
) -> dict[str, list[Record]]:
    flow = flow_of(campaign)
    count = flow.draws_wanted(campaign)
    settings = [
        replace(
            one,
            values=result["values"][:count],
            discrepancy={k: v[:count] for k, v in next(iter(result["elsewhere"]), {}).items()},
        )
        for one, result in zip(points.settings, results, strict=True)
    ]
    draw = flow.drawer(campaign, replace(points, settings=settings), lambda: session)
    by_output: dict[str, list[Record]] = {}
    for output in (one for one in campaign.outputs if one.name in columns):
        for setting in settings:
            if (present := ~np.isnan(values := columns[output.name][setting.rows])).any():
                draws = np.hstack(list(setting.draws(output, draw)))
                by_output.setdefault(output.name, []).append(
                    scores.score(np.broadcast_to(draws, (len(draws), len(values)))[:, present], values[present])
                )
    return by_output


def _points(scored: list[Record]) -> dict[str, list[float]]:
    joined = {key: np.concatenate([one[key] for one in scored]) for key in ("value", "mean", "low", "high")}
    return {key: thinned(values, _POINTS_KEPT).tolist() for key, values in joined.items()}
