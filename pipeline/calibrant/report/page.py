"""The report: one page that needs nothing else, made from the store alone."""

import base64
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
import numpy as np
import xarray as xr

from calibrant.durations import format_duration
from calibrant.report import decisions
from calibrant.report.charts import fit, methods, posterior, runs, scatter, specimens, studies
from calibrant.report.charts.chart import MOST_PANELS, Chart, Part, Table
from calibrant.report.levels import gaps_table, levels_sentences
from calibrant.report.misfit import as_stated_table, misfit_sentences
from calibrant.report.numbers import (
    estimates_table,
    modes_sentence,
    parameter_table,
    sensitivity_note,
    sensitivity_table,
    shared_parameters,
    specimen_tables,
    validation_table,
)
from calibrant.report.result import Result
from calibrant.report.revisions import EARLIER_ALGORITHM
from calibrant.report.status import progress
from calibrant.report.verdict import verdict
from calibrant.store.attempts import Attempt, attempt_numbers, last_attempt, read_attempt
from calibrant.store.files import read_json
from calibrant.store.layout import Layout
from calibrant.store.ledger import DURATION, PREDICTION, PURPOSE
from calibrant.store.metadata import result_groups
from calibrant.store.store import Store

_MOST_FILES = 20


@np.errstate(all="ignore")
def render(layout: Layout) -> str:
    """Return the report of a store as HTML. A campaign without a posterior gets one too, about its runs."""
    store = Store(layout)
    summary = Result(layout).summary()
    attempt = last_attempt(layout)
    answers = decisions.current_answers(store)
    simulator_inputs = [column.name for column in store.ledger.columns.with_role("input")]

    sections = []
    for title, parts in _sections(store, summary).items():
        if parts:
            sections.append((title, [_for_template(part) for part in parts]))

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(Path(__file__).with_name("page.html.j2").read_text("utf-8"))
    return template.render(
        name=attempt.name if attempt else layout.root.stem,
        owner=quote(os.fsencode(layout.root.stem)),
        file=layout.root.with_suffix(".toml").name,
        summary=summary,
        earlier_algorithm=EARLIER_ALGORITHM,
        questions=decisions.question_cards(answers),
        estimates=Table(*estimates_table(shared_parameters(summary))),
        remarks=_remarks(summary, answers),
        verdicts=verdict(summary, simulator_inputs, _current_study(store, "validation"))
        if summary["parameters"]
        else [],
        sections=sections,
        facts=_facts(store, summary),
        campaign=store.attributes.get("resolved_campaign") or store.attributes.get("campaign", ""),
    )


@np.errstate(all="ignore")
def charts(layout: Layout) -> dict[str, Chart]:
    """Return the charts of a store's report by their names, in its order. None is drawn yet."""
    sections = _sections(Store(layout), Result(layout).summary())
    return {part.name: part for parts in sections.values() for part in parts if isinstance(part, Chart)}


def _sections(store: Store, summary: Mapping[str, Any]) -> dict[str, list[Part]]:
    """Return the tables and charts of each section that the store has the data for, by title and in order."""
    result = Result(store.layout)
    sections = decisions.sections(store)
    if summary["parameters"]:
        sections |= _posterior_sections(result, summary)

    validation = _current_study(store, "validation")
    if validation:
        units = _units(result)
        caption = f"Against the {validation['against']}. Honest intervals give a quantile near 90%, and hold about 95%."
        sections["Validation"] = [Table(*validation_table(validation), caption), studies.validation(validation, units)]

    sensitivity = _current_study(store, "sensitivity")
    if sensitivity and sensitivity["outputs"]:
        sections["Sensitivity"] = [studies.sensitivity(sensitivity)]
        note = sensitivity_note(sensitivity)
        for name, indices in sensitivity["outputs"].items():
            caption = f"{name}. {note}" if note else name
            sections["Sensitivity"].append(Table(*sensitivity_table(indices), caption))

    sections["Runs"] = _runs_section(store, result, summary)
    return sections


def _posterior_sections(result: Result, summary: Mapping[str, Any]) -> dict[str, list[Part]]:
    """Return the sections on the parameters and on the fit, and one for each group that the method added."""
    sections: dict[str, list[Part]] = {}
    draws = result.posterior
    without_specimens = draws.drop_vars(summary.get("specimens", {}))
    sections["Parameters"] = []
    if without_specimens:
        priors = [_optional_group(result, name) for name in ("prior", "prior_density")]
        table = Table(*parameter_table(shared_parameters(summary)))
        sections["Parameters"] = [table, *posterior.charts(without_specimens, *priors)]
    if "misfit" in summary:
        sections["Parameters"].insert(
            1, Table(*as_stated_table(summary), "Means ± sds with the allowance for misfit, and without.")
        )
    if "specimens" in summary:
        sections["Specimens"] = [
            specimens.chart(draws, summary),
            *(Table(*table) for table in specimen_tables(summary)),
        ]

    observed = result.group("observed_data")
    predictive = result.group("posterior_predictive")
    constants = result.group("constant_data")
    sections["Fit"] = list(fit.charts(observed, predictive, constants, _optional_group(result, "discrepancy")))

    if "fidelity" in summary:
        caption = f"{levels_sentences(summary['fidelity'])} The gaps are those of the run nearest to the posterior."
        sections["Levels"] = [Table(*gaps_table(summary["fidelity"]), caption)]

    if "scatter" in summary:
        sections["Scatter"] = [scatter.chart(result.group("scatter"), summary)]

    for group_name, (title, make_charts) in methods.SECTIONS.items():
        group = _optional_group(result, group_name)
        if group is not None:
            sections[title] = list(make_charts(group, summary))
    return sections


def _runs_section(store: Store, result: Result, summary: Mapping[str, Any]) -> list[Part]:
    """Return the charts of where the runs went and of an emulator's accuracy, and the reasons why runs failed."""
    of_new_specimens = {name: population["new"] for name, population in summary.get("specimens", {}).items()}
    parts: list[Part] = list(runs.rounds(store.ledger, summary["parameters"] | of_new_specimens, _units(result)))
    failure_counts = progress(store.layout)["failure_counts"]
    if failure_counts:
        rows = [[reason, str(count)] for reason, count in failure_counts.items()]
        parts.append(Table(["why runs failed", "runs"], rows))
    if summary["parameters"]:
        left_out = _optional_group(result, "leave_one_out")
        if left_out is not None:
            parts.append(runs.leave_one_out(left_out, _units(result)))
    return parts


def _remarks(summary: Mapping[str, Any], answers: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return in full, each under a title, what the first screen says in a sentence."""
    remarks = []
    if "misfit" in summary:
        remarks.append(("Misfit", misfit_sentences(summary)))
    if summary.get("modes"):
        remarks.append(("Modes", modes_sentence(summary)))
    remarks += [(warning["code"], warning["message"]) for warning in summary["warnings"]]
    for name, answer in answers.items():
        remarks += [(f"{name}: {one['code']}", one["message"]) for one in (answer or {}).get("warnings", [])]
    return remarks


def _units(result: Result) -> dict[str, str]:
    """Return the units of the measured outputs and of the controls."""
    groups = [_optional_group(result, name) for name in ("observed_data", "constant_data")]
    return {str(name): values.attrs.get("unit", "") for group in groups if group for name, values in group.items()}


def _optional_group(result: Result, name: str) -> xr.Dataset | None:
    """Return a group that only some campaigns have, or None."""
    return result.group(name) if name in result_groups(Layout(result.path)) else None


def _current_study(store: Store, name: str) -> Any:
    """Return what `validate` or `sensitivity` left in the store, if it is for the campaign as that was last run."""
    study = store.attributes.get(name)
    if not study:
        return None
    # A campaign that was only screened, and never run, has no digest in the store.
    last_run = store.attributes.get("digest", study["digest"])
    return study if study["digest"] == last_run else None


def _for_template(part: Part) -> dict[str, Any]:
    """Return a table or a chart as the values that the page's template reads. A chart is drawn here."""
    if isinstance(part, Table):
        return part._asdict()
    caption = part.caption
    if len(part.panels) > MOST_PANELS:
        caption += f" The first {MOST_PANELS} of {len(part.panels)} are shown."
    return {"title": part.title, "caption": caption, "svg": base64.b64encode(part.figure().image("svg")).decode()}


def _facts(store: Store, summary: Mapping[str, Any]) -> dict[str, str]:
    """Return the rows of the closing table, on what the campaign cost and where it comes from."""
    layout = store.layout
    place = read_json(layout.place) or {}
    core_hours = float(np.nansum(store.ledger[DURATION])) * place.get("cores_per_run", 1) / 3600
    attempts = [read_attempt(layout, number) for number in attempt_numbers(layout)]
    driver_seconds = sum(attempt.updated - attempt.started for attempt in attempts if attempt)
    log_evidence = summary.get("log_evidence")
    versions = store.attributes.get("versions", {})

    facts = {
        "Method": summary["method"],
        "Stored runs": f"{summary['runs']['done']:,} done, {summary['runs']['failed']:,} failed",
        "Runs for predictions and questions": int(np.sum(store.ledger[PURPOSE] == PREDICTION)) or None,
        "Simulator's files, with their hashes": _describe_files(store),
        "From a table": summary.get("imported"),
        "Likelihood evaluations, not stored": summary.get("evaluations"),
        "Core-hours of the stored runs": _format_hours(core_hours),
        "Slots busy": _describe_use([attempt for attempt in attempts if attempt]),
        "Time with a driver": format_duration(driver_seconds),
        "Log evidence": None if log_evidence is None else f"{log_evidence:.1f}",
        "Seed": summary.get("seed"),
        "Versions": ", ".join(f"{library} {version}" for library, version in versions.items()),
    }
    return {title: str(value) for title, value in facts.items() if value is not None}


def _describe_files(store: Store) -> str | None:
    simulator = store.attributes.get("simulator", {})
    files = {**simulator.get("code", {}), **simulator.get("case_files", {})}
    return ", ".join(f"{name} ({digest[:8]})" for name, digest in list(files.items())[:_MOST_FILES]) or None


def _describe_use(attempts: list[Attempt]) -> str | None:
    """Return for how much of the time that workers were held they had a task, or None if that was not recorded."""
    seconds: Counter[str] = Counter()
    for attempt in attempts:
        seconds.update(attempt.slot_seconds)
    if not seconds["held"]:
        return None
    runs = seconds["runs"] / seconds["held"]
    stages = seconds["stages"] / seconds["held"]
    return (
        f"{runs + stages:.0%} of the time that they were held: {runs:.0%} with runs, {stages:.0%} with fits and chains"
    )


def _format_hours(hours: float) -> str:
    """Return a number of hours, written whole if it is large, and otherwise to two digits."""
    if hours >= 100:
        return f"{hours:,.0f}"
    if hours >= 0.001:
        return f"{hours:.2g}"
    return "under 0.001"
