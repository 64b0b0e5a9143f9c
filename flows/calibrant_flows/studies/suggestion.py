"""`calibrant suggest`: rank the experiments that could be made next."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant import spelling
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError, suggest
from calibrant.hashing import generator
from calibrant.model.data.measurements import Output
from calibrant.store.studies import save_study
from calibrant.studies.aimed.choice import campaign_emulators_or_reason, doubt_of
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.fitting import Unreached
from calibrant.studies.aimed.goal import Goal
from calibrant.studies.questions.goal import QuestionGoal
from calibrant.studies.questions.quantity import Quantity
from calibrant.studies.questions.response import Response
from calibrant.studies.suggestion.candidates import read_candidates
from calibrant.studies.suggestion.goal import candidates_goals
from calibrant.studies.suggestion.ranking import Ranking, learnable
from calibrant_flows.opening import opened
from calibrant_flows.options import Options
from calibrant_flows.session import Session
from calibrant_flows.studies.aimed import EMULATED_DRAWS, learn_all
from calibrant_flows.studies.posterior import scalar_outputs
from calibrant_flows.studies.questions import drawn_posterior

log = logging.getLogger(__name__)

# A declared discrepancy costs a factorisation for each of the posterior's draws.
_DRAWS_WITH_DISCREPANCY = 1000

# The emulators' error is warned of from so many times what the runs aim for.
_WARNING_DOUBT = 5


def suggest_experiments(
    campaign: Campaign,
    table: Path | pd.DataFrame,
    target: str | None,
    count: int | None,
    budget: int | None,
    options: Options,
) -> pd.DataFrame:
    """Return the ranking of a table's candidates for a `target`, and leave it in the store for the report."""
    campaign, error = drawn_posterior(
        campaign, _DRAWS_WITH_DISCREPANCY if campaign.data.has_discrepancy else EMULATED_DRAWS
    )
    targets = [*learnable(campaign), *(question.name for question in campaign.questions)]
    if target is not None and target not in targets:
        raise InputError(
            f"{spelling.option('for')} {target}: this is no question or parameter. {suggest(target, targets)}"
        )

    # A candidate is made on another specimen than the one that a question is about.
    values = campaign.prior.specimens.with_new_specimen(error.values, generator(campaign.seed, "candidate"))
    candidates = read_candidates(campaign, table, np.tile(values, (error.repeats, 1)), scalar_outputs(campaign))
    if count is not None and not 1 <= count <= len(candidates):
        raise InputError(f"{spelling.option('count')} must be from 1 to the {len(candidates)} candidates, not {count}.")

    without_limits = [replace(question, above=None, below=None) for question in campaign.questions]
    of_questions = [QuestionGoal(Quantity(campaign, question), error) for question in without_limits]
    of_candidates = candidates_goals(error, candidates)
    with opened(campaign, options) as session:
        of_questions = [goal for goal in of_questions if _is_kept(session, goal, target)]
        goals: list[Goal] = [*of_questions, *of_candidates]
        fitted = [learnt.emulators for learnt in learn_all(session, goals, budget, "Suggesting")]
        responses = {}
        for goal, emulators in zip(of_questions, fitted, strict=False):
            responses[goal.quantity.question.name] = Response(goal.quantity, error, emulators)
        by_place: dict[str, Emulators] = {}
        for of_case, emulators in zip(of_candidates, fitted[len(of_questions) :], strict=True):
            by_place |= {trial.setting.place: emulators for trial in of_case.trials}

        with session.stage("rank"):
            ranking = Ranking(error, by_place, responses, target)
            ranked = ranking.table(candidates, count)
            is_rough = any(doubt_of(*pair).size > _WARNING_DOUBT for pair in zip(goals, fitted, strict=True))

        outputs_by_name: dict[str, Output] = {}
        for aimed in goals:
            outputs_by_name |= {output.name: output for output in aimed.aim.outputs}
        remarks = [error.unknown_in(list(outputs_by_name.values()))]
        if is_rough:
            mend = f"Raise {spelling.option('budget')}." if campaign.simulator.exists else "Add runs to the table."
            remarks.append(f"The emulator's error could change these gains and sds, and so their order. {mend}")
        for remark in filter(None, remarks):
            log.warning("%s", remark)
        study = {
            "table": ranked.astype(object).where(ranked.notna(), None).to_dict("list"),
            "for": target,
            "is_set": count is not None,
            "now": ranking.present_sds,
            "units": {name: campaign.unit_of(name) for name in campaign.input_names},
            "remark": " ".join(remarks).strip(),
        }
        save_study(session.store, "suggestions", study)
    return ranked


def _is_kept(session: Session, goal: QuestionGoal, target: str | None) -> bool:
    """Say whether a question gets a column. One that a table of runs does not reach has none, but for the target."""
    name = goal.quantity.question.name
    if session.campaign.simulator.exists or not goal.aim.outputs or name == target:
        return True
    emulators = campaign_emulators_or_reason(goal.aim, session.store, session.stages)
    if isinstance(emulators, Unreached):
        log.warning("There is no column sd_%s. %s", name, emulators)
    return not isinstance(emulators, Unreached)
