"""Several campaigns side by side: how their parameters differ, and which explains the same measurements best."""

import math
from collections.abc import Mapping
from typing import Any

CLEARLY = 3.0
"""A difference of this many of its own sds is marked. Chance gives one for about one parameter in 400."""


def compare(summaries: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Return how each later campaign's estimates differ from the first's, and their ranking by evidence."""
    first_name, *later_names = summaries
    first = summaries[first_name]["parameters"]
    differences = {}
    for name in later_names:
        later = summaries[name]["parameters"]
        shared = [parameter for parameter in later if parameter in first]
        differences[name] = {parameter: _difference(first[parameter], later[parameter]) for parameter in shared}
    return {"campaigns": dict(summaries), "differences": differences, "ranking": _ranking(summaries)}


def _difference(before: Mapping[str, float], after: Mapping[str, float]) -> dict[str, Any]:
    """Return the change of a parameter's mean, its sd if the two estimates are independent, and whether it is clear."""
    change = after["mean"] - before["mean"]
    sd = math.hypot(before["sd"], after["sd"])
    return {"mean": change, "sd": sd, "clear": abs(change) > CLEARLY * sd}


def _ranking(summaries: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]] | None:
    """Return the campaigns from the most probable down, given equal odds beforehand.

    It is None unless all have an evidence, and for the very same measurements.
    """
    measurement_hashes = {summary.get("measurements") for summary in summaries.values()}
    if len(measurement_hashes) > 1 or None in measurement_hashes:
        return None
    if any(summary.get("log_evidence") is None for summary in summaries.values()):
        return None

    # The Jacobian takes an evidence for logarithms back to the measured values themselves.
    log_evidences = {name: summary["log_evidence"] + summary["log_jacobian"] for name, summary in summaries.items()}
    highest = max(log_evidences.values())
    odds = {name: math.exp(log_evidence - highest) for name, log_evidence in log_evidences.items()}
    total = sum(odds.values())
    ranked = sorted(log_evidences, key=lambda name: log_evidences[name], reverse=True)
    return [
        {"campaign": name, "log_evidence": log_evidences[name], "probability": odds[name] / total} for name in ranked
    ]
