"""The artifacts that Prefect shows of a campaign's results. Users' names and messages are never read as Markdown."""

import base64
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from calibrant.errors import CalibrantError
from calibrant.model.data.measurements import describe_inputs
from calibrant.report.misfit import misfit_sentences
from calibrant.report.numbers import parameter_table
from calibrant.report.result import Result
from calibrant.report.status import progress
from calibrant.store.attempts import Attempt
from calibrant.store.layout import Layout
from calibrant.store.store import Store

_MAX_NAME_LENGTH = 100
"""How much of a campaign's name goes into the keys of its artifacts."""


class Artifact(NamedTuple):
    """A table, text, image or progress card on the page of a flow run."""

    kind: str
    """Prefect's type for it: "table", "markdown", "image" or "progress"."""
    label: str
    """What follows the campaign's name in its key."""
    data: str | float
    """A table's rows as JSON, Markdown, an image's URL, or a percentage."""
    description: str | None = None


def artifact_key(campaign_name: str, label: str) -> str:
    """Return the key "<campaign>-<label>", in the lower-case letters, digits and dashes that Prefect allows."""
    dashed = re.sub("[^a-z0-9]+", "-", campaign_name.lower()).strip("-")
    prefix = dashed[:_MAX_NAME_LENGTH] or "campaign"
    return f"{prefix}-{label}"


def escape_markdown(text: str) -> str:
    """Return the text with Markdown's special characters as HTML entities, so that it shows as it is."""
    return re.sub(r"[\\`*_\[\]<>|&#~!:@$\n]", lambda match: f"&#{ord(match[0])};", text)


def failures_table(layout: Layout) -> Artifact | None:
    """Return a table of the campaign's failed runs, or None if there are none or the store cannot be read."""
    rows = []
    try:
        for failure in progress(layout)["failures"]:
            first_line = failure["reason"].split("\n")[0]
            rows.append({"run": failure["run"], "reason": first_line, "inputs": describe_inputs(failure["inputs"])})
    except CalibrantError:
        return None

    if not rows:
        return None
    return Artifact("table", "failed-runs", json.dumps(rows))


def result_artifacts(layout: Layout, attempt: Attempt) -> Iterator[Artifact]:
    """Yield the posterior's table, the warnings and the posterior's plot, as far as the store can be read.

    There are none if a later driver has replaced this attempt's results with those of an edited campaign.
    """
    from calibrant.report.charts.posterior import marginals

    with suppress(CalibrantError):
        summary = Store(layout).attributes.get("result", {})
        if summary.get("digest") != attempt.digest:
            return

        header, rows = parameter_table(summary["parameters"])
        records = [dict(zip(header, row, strict=True)) for row in rows]
        yield Artifact("table", "posterior", json.dumps(records))

        paragraphs = [
            f"**{warning['code']}**: {escape_markdown(warning['message'])}" for warning in summary["warnings"]
        ]
        if "misfit" in summary:
            paragraphs.insert(0, escape_markdown(misfit_sentences(summary)))
        yield Artifact("markdown", "verdict", "\n\n".join(paragraphs) or "No warnings.")

        result = Result(layout)
        without_specimens = result.posterior.drop_vars(summary.get("specimens", {}))
        if not without_specimens:
            return
        png = marginals(without_specimens, result.group("prior")).figure().image("png")
        encoded = base64.b64encode(png).decode()
        yield Artifact("image", "posterior-plot", f"data:image/png;base64,{encoded}")
