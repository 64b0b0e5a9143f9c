"""`calibrant answer`: make the runs that a campaign's questions need, and answer them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from calibrant.config.campaign import Campaign
from calibrant.errors import InputError, suggest
from calibrant.model.question import Question
from calibrant.store.studies import read_study, save_study
from calibrant.studies.prediction.model_error import ModelError
from calibrant.studies.questions.answer import answer_of
from calibrant.studies.questions.goal import QuestionGoal
from calibrant.studies.questions.quantity import Quantity
from calibrant_flows.session import Session
from calibrant_flows.studies.aimed import EMULATED_DRAWS, learn_all
from calibrant_flows.studies.posterior import stored_posterior

# A posterior with one of these warnings is sound all the same, and so is an answer from it.
_HARMLESS_WARNINGS = ("not-identified", "failed-runs")


def questions_named(campaign: Campaign, names: Sequence[str]) -> list[Question]:
    """Return the questions with some names, or else all. Raises `InputError` if that is none, or a name is unknown."""
    by_name = {question.name: question for question in campaign.questions}
    if not by_name:
        raise InputError(f'{campaign.path}: it has no question. Add one like [questions.peak] with value = "max(y)".')
    for name in names:
        if name not in by_name:
            raise InputError(f"{campaign.path}: no question is called '{name}'. {suggest(name, by_name)}")
    return [by_name[name] for name in dict.fromkeys(names or by_name)]


def drawn_posterior(campaign: Campaign, count: int = EMULATED_DRAWS) -> tuple[Campaign, ModelError]:
    """Return the campaign with any allowance, and its draws. A cheap model would be too slow at so many."""
    campaign, error = stored_posterior(campaign, count)
    error = replace(error, problem=replace(campaign, cheap_model=None))
    if campaign.stochastic == "physical":
        return campaign, replace(error, repeats=max(EMULATED_DRAWS // len(error.values), 1))
    return campaign, error.filling(EMULATED_DRAWS)


def answer_questions(session: Session, questions: Sequence[Question], budget: int | None) -> dict[str, Any]:
    """Return each question's answer by its name, and leave the answers in the store for the report."""
    campaign, error = drawn_posterior(session.campaign)
    # Those with a limit come last, to get what the others leave of the budget.
    in_order = sorted(questions, key=lambda question: question.limit is not None)
    goals = [QuestionGoal(Quantity(campaign, question), error) for question in in_order]
    learnt = learn_all(session, goals, budget, "Answering")

    result = session.store.attributes["result"]
    effective_draws = min(len(error.values), *(one["ess_bulk"] or 1 for one in result["parameters"].values()))
    inherited = [
        {"code": warning["code"], "message": f"Of the posterior: {warning['message']}"}
        for warning in result["warnings"]
        if warning["code"] not in _HARMLESS_WARNINGS
    ]
    answers = {}
    kept = read_study(session.store, "answers") or {}
    for question, goal, (emulators, _) in zip(in_order, goals, learnt, strict=True):
        with session.stage(f"answer {question.name}"):
            answer = answer_of(goal, emulators, session.ledger, effective_draws)
        answer["warnings"] += inherited
        kept[question.name] = answer | {"digest": question.digest}
        answers[question.name] = {key: value for key, value in answer.items() if key != "histogram"}
    save_study(session.store, "answers", kept)
    return {question.name: answers[question.name] for question in questions}
