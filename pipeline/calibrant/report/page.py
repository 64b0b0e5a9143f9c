"""The report: one page that needs nothing else, made from the store alone."""

import base64
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jinja2
import numpy as np
import xarray as xr

from calibrant.durations import spoken
from calibrant.report.charts import fit, methods, posterior, runs
from calibrant.report.charts.chart import MOST_PANELS, Chart
from calibrant.report.numbers import parameter_table, sensitivity_table, validation_table
from calibrant.report.result import Result
from calibrant.report.status import progress
from calibrant.report.verdict import verdict
from calibrant.store.attempts import attempt_numbers, last_attempt, read_attempt
from calibrant.store.files import read_json
from calibrant.store.layout import Layout
from calibrant.store.ledger import DURATION
from calibrant.store.store import Store


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    caption: str = ""


@np.errstate(all="ignore")
def render(layout: Layout) -> str:
    store, summary, attempt = Store(layout), Result(layout).summary(), last_attempt(layout)
    simulator_inputs = [column.name for column in store.ledger.columns.having("input")]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string(Path(__file__).with_name("page.html.j2").read_text("utf-8")).render(
        name=attempt.name if attempt else layout.root.stem,
        owner=quote(os.fsencode(layout.root.stem)),
        file=layout.root.with_suffix(".toml").name,
        summary=summary,
        answers=verdict(summary, simulator_inputs) if summary["parameters"] else [],
        sections=[(title, own) for title, parts in _sections(store, summary) if (own := list(map(_shown, parts)))],
        facts=_facts(store, summary),
        campaign=store.attributes.get("campaign", ""),
    )


def _sections(store: Store, summary: Mapping[str, Any]) -> Iterator[tuple[str, Iterable[Table | Chart]]]:
    result, attributes = Result(store.layout), store.attributes

    def group(name: str) -> xr.Dataset | None:
        return result.group(name) if summary["parameters"] and (result.path / name).exists() else None

    def current(name: str) -> Any:
        """What a command has left for the campaign as it was last run."""
        found = attributes.get(name)
        return found if found and found["digest"] == attributes.get("digest", found["digest"]) else None

    if summary["parameters"]:
        yield (
            "Parameters",
            [Table(*parameter_table(summary["parameters"])), *posterior.charts(result.posterior, group("prior"))],
        )
        observed, predictive, constants = map(result.group, ("observed_data", "posterior_predictive", "constant_data"))
        yield "Fit", fit.charts(observed, predictive, constants, group("discrepancy"))
    if (own := group("surrogate")) is not None:
        yield "The likelihood's surrogate", methods.surrogate(own, summary)
    if (own := group("conditional")) is not None:
        yield "Upstream parameters", methods.conditional(own, summary)
    if found := current("validation"):
        caption = f"Against the {found['against']}. Honest intervals give a quantile near 90%, and hold about 95%."
        yield "Validation", [Table(*validation_table(found), caption), *methods.validation(found)]
    if (found := current("sensitivity")) and found["outputs"]:
        tables = [Table(*sensitivity_table(one["parameters"]), name) for name, one in found["outputs"].items()]
        yield "Sensitivity", [*methods.sensitivity(found), *tables]
    failures = [[reason, str(count)] for reason, count in progress(store.layout)["failure_counts"].items()]
    yield (
        "Runs",
        [
            *runs.rounds(store.ledger, summary["parameters"]),
            *[Table(["why runs failed", "runs"], failures)] * bool(failures),
            *(() if (own := group("leave_one_out")) is None else runs.leave_one_out(own)),
        ],
    )


def _shown(part: Table | Chart) -> dict[str, Any]:
    if isinstance(part, Table):
        return part._asdict()
    cut = f" The first {MOST_PANELS} of {len(part.panels)} are shown." * (len(part.panels) > MOST_PANELS)
    return {"title": part.title, "caption": part.caption + cut, "svg": base64.b64encode(part.image("svg")).decode()}


def _facts(store: Store, summary: Mapping[str, Any]) -> dict[str, str]:
    layout, counts = store.layout, summary["runs"]
    cores = (read_json(layout.place) or {}).get("cores_per_run", 1)
    attempts = filter(None, (read_attempt(layout, number) for number in attempt_numbers(layout)))
    hours = float(np.nansum(store.ledger[DURATION])) * cores / 3600
    facts = {
        "Method": summary["method"],
        "Stored runs": f"{counts['done']:,} done, {counts['failed']:,} failed",
        "From a table": summary.get("imported"),
        "Likelihood evaluations, not stored": summary.get("evaluations"),
        "Core-hours of the stored runs": _hours(hours),
        "Time with a driver": spoken(sum(one.updated - one.started for one in attempts)),
        "Log evidence": None if (evidence := summary.get("log_evidence")) is None else f"{evidence:.1f}",
        "Seed": summary.get("seed"),
        "Versions": ", ".join(" ".join(pair) for pair in store.attributes.get("versions", {}).items()),
    }
    return {key: str(value) for key, value in facts.items() if value is not None}


def _hours(hours: float) -> str:
    if hours >= 100:
        return f"{hours:,.0f}"
    return f"{hours:.2g}" if hours >= 0.001 else "under 0.001"
