"""Several campaigns side by side: how their parameters differ, and which explains the same measurements best."""

import math
from collections.abc import Mapping
from typing import Any

CLEARLY = 3.0
"""A difference of this many of its own sds is marked."""


def compare(summaries: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Each later campaign is held against the first."""
    (_, first), *later = summaries.items()
    differences = {
        name: {
            key: _difference(first["parameters"][key], row)
            for key, row in one["parameters"].items()
            if key in first["parameters"]
        }
        for name, one in later
    }
    return {"campaigns": dict(summaries), "differences": differences, "ranking": _ranking(summaries)}


def _difference(before: Mapping[str, float], after: Mapping[str, float]) -> dict[str, Any]:
    change, sd = after["mean"] - before["mean"], math.hypot(before["sd"], after["sd"])
    return {"mean": change, "sd": sd, "clear": abs(change) > CLEARLY * sd}


def _ranking(summaries: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]] | None:
    """By evidence, with equal odds beforehand. None unless all have one, and for the very same measurements."""
    kinds = {one.get("measurements") for one in summaries.values()}
    if len(kinds) > 1 or None in kinds or any(one.get("log_evidence") is None for one in summaries.values()):
        return None
    logs = {name: one["log_evidence"] + one["log_jacobian"] for name, one in summaries.items()}
    odds = {name: math.exp(value - max(logs.values())) for name, value in logs.items()}
    return [
        {"campaign": name, "log_evidence": logs[name], "probability": odds[name] / sum(odds.values())}
        for name in sorted(logs, key=logs.__getitem__, reverse=True)
    ]
