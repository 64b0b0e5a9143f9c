"""The report's parts on what `answer`, `predict` and `suggest` last found."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from calibrant.config.loading import load
from calibrant.errors import InputError
from calibrant.report import answers
from calibrant.report.charts import studies
from calibrant.report.charts.chart import Part, Table, labelled
from calibrant.report.numbers import rounded
from calibrant.report.verdict import first_sentence
from calibrant.store.store import Store
from calibrant.store.studies import read_study

_MOST_ROWS = 30
_MOST_CANDIDATES = 10
_MOST_SDS = 6

_STATISTICS = ["mean", "sd", "q2.5", "q97.5"]


def current_answers(store: Store) -> dict[str, Any]:
    """Return the answer to each of the campaign's questions as it now stands, or None where there is none."""
    kept: dict[str, Any] = read_study(store, "answers") or {}
    if "result" not in store.attributes:
        return {}
    try:
        questions = load(store.layout.root).questions
    except InputError:  # The store may have travelled alone.
        return kept
    current = {}
    for question in questions:
        answer = kept.get(question.name)
        current[question.name] = answer if answer and answer["digest"] == question.digest else None
    return current


def question_cards(by_name: Mapping[str, Any]) -> list[dict[str, str]]:
    """Return the texts of each question's box on the first screen."""
    cards = []
    for name, answer in by_name.items():
        card = {"name": name, "asked": "", "estimate": "Not answered", "text": "Run `calibrant answer`.", "doubts": ""}
        if answer:
            card["asked"] = answers.asked(answer)
            card["estimate"] = answers.estimate(answer)
            card["text"] = f"{answers.interval(answer)} {answers.chance(answer)} {answers.sources(answer)}"
            card["doubts"] = " ".join(first_sentence(warning["message"]) for warning in answer["warnings"])
        cards.append(card)
    return cards


def sections(store: Store) -> dict[str, list[Part]]:
    """Return a section for each of the three that was run for the present posterior."""
    found: dict[str, list[Part]] = {}
    answered = {name: answer for name, answer in current_answers(store).items() if answer}
    if answered:
        found["Questions"] = [studies.answers(answered)]
    if predictions := read_study(store, "predictions"):
        found["Predictions"] = _predictions(predictions)
    if suggestions := read_study(store, "suggestions"):
        found["Suggested experiments"] = [_suggestions(suggestions)]
    return found


def _predictions(study: Mapping[str, Any]) -> list[Part]:
    """Return a chart of the predictions that run along the coordinate or a control, and a table of the others."""
    table = pd.DataFrame(study["table"])
    units = study["units"]
    asked = list(table.columns[: list(table.columns).index("output")])
    controls = [name for name in asked if name not in study["coordinates"]]
    # A scalar is the same all along a curve.
    is_repeat = table.duplicated([*controls, "output", *_STATISTICS], keep=False)
    scalars = table[is_repeat].drop_duplicates([*controls, "output", *_STATISTICS])
    scalars = scalars.astype(dict.fromkeys(asked, object)).assign(
        **{name: "" for name in asked if name not in controls}
    )

    parts: list[Part] = []
    chart = studies.predictions(table[~is_repeat], asked, study["coordinates"], units)
    listed = scalars if chart else pd.concat([table[~is_repeat], scalars])
    if chart:
        parts.append(chart)
        asked = controls

    rows = []
    for point in listed.head(_MOST_ROWS).to_dict("records"):
        cells = [point[name] if isinstance(point[name], str) else f"{point[name]:g}" for name in asked]
        estimates = [rounded(point[key], point["sd"]) for key in _STATISTICS]
        rows.append([labelled(point["output"], units.get(point["output"])), *cells, *estimates])
    caption = f"The real system, without noise, at the points that were last asked for. {study['remark']}"
    if len(listed) > _MOST_ROWS:
        caption += f" The first {_MOST_ROWS} of {len(listed)} rows are shown."
    if rows or study["remark"]:
        header = ["output", *(labelled(name, units.get(name)) for name in asked), "mean", "sd", "2.5%", "97.5%"]
        parts.append(Table(header, rows, caption))
    return parts


def _suggestions(study: Mapping[str, Any]) -> Table:
    """Return the best candidates, under a row with the sds as they are now."""
    table = study["table"]
    now = {f"sd_{name}": sd for name, sd in study["now"].items()}
    changes = {name: min(table[name]) / sd if sd else 1 for name, sd in now.items()}
    shown_sds = sorted(now, key=lambda name: (name != f"sd_{study['for']}", changes[name]))[:_MOST_SDS]
    names = [*(name for name in table if name not in now), *shown_sds]

    rows = [["now", *(f"{now[name]:.3g}" if name in now else "" for name in names[1:])]]
    for row in list(zip(*(table[name] for name in names), strict=True))[:_MOST_CANDIDATES]:
        rows.append([f"{cell:.3g}" if isinstance(cell, float) else str(cell or "") for cell in row])
    units = {"gain": "nats", "total_gain": "nats", **study["units"]}
    titles = {"gain_per_cost": "gain per cost", "total_gain": "gain in all"}
    titles |= {f"sd_{name}": f"sd of {name}" for name in study["now"]}
    header = [labelled(titles.get(name, name), units.get(name.removeprefix("sd_"))) for name in names]

    order = "Each is the best after those above it" if study["is_set"] else "Each by itself, the best first"
    caption = (
        f"{order}, for {study['for'] or 'the parameters'}, with the sds expected afterwards. A gain of 0.7 nats is as "
        f"much as halving one sd. {study['remark']}"
    )
    return Table(header, rows, caption)
