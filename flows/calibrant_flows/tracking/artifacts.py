"""What Prefect shows of a campaign's results. Users' names and messages stay text."""

import base64
import json
import re
from collections.abc import Iterator
from contextlib import suppress

from calibrant.campaign.measurements.observations import describe
from calibrant.errors import CalibrantError
from calibrant.report.numbers import parameter_table
from calibrant.report.result import Result
from calibrant.report.status import progress
from calibrant.store.attempts import Attempt
from calibrant.store.layout import Layout
from calibrant.store.store import Store


def key(campaign: str, what: str) -> str:
    """Prefect allows lower-case letters, digits and dashes."""
    return f"{re.sub('[^a-z0-9]+', '-', campaign.lower()).strip('-')[:100] or 'campaign'}-{what}"


def escaped(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[\\`*_\[\]<>|&#~!:@$\n]", lambda found: f"&#{ord(found[0])};", text)


def failures(layout: Layout) -> str | None:
    with suppress(CalibrantError):
        rows = [
            {"run": one["run"], "reason": one["reason"].split("\n")[0], "inputs": describe(one["inputs"])}
            for one in progress(layout)["failures"]
        ]
        return json.dumps(rows) if rows else None
    return None


def results(layout: Layout, attempt: Attempt) -> Iterator[tuple[str, str, str]]:
    """Each artifact's type, key and data. None if a later driver has replaced this one's results."""
    from calibrant.report.charts.posterior import marginals

    with suppress(CalibrantError):
        result = Store(layout).attributes.get("result", {})
        if result.get("digest") != attempt.digest:
            return
        header, rows = parameter_table(result["parameters"])
        yield "table", "posterior", json.dumps([dict(zip(header, row, strict=True)) for row in rows])
        notes = [f"**{warning['code']}**: {escaped(warning['message'])}" for warning in result["warnings"]]
        yield "markdown", "verdict", "\n\n".join(notes) or "No warnings."
        stored = Result(layout)
        image = base64.b64encode(marginals(stored.posterior, stored.group("prior")).image("png")).decode()
        yield "image", "posterior-plot", f"data:image/png;base64,{image}"
