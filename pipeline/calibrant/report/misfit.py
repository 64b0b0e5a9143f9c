"""What the console and the report say of an allowance for misfit."""

from collections.abc import Mapping
from typing import Any

from calibrant.report.numbers import TextTable, rounded

# Of the kinds that the summary has, a sentence names those of this probability, or else the likeliest.
_LIKELY = 0.5
_MOST_OUTPUTS = 4
_WORDS = {
    "noise": "further noise",
    "growing_noise": "noise that grows with the signal",
    "drift": "a drift in each experiment",
    "shared_discrepancy": "a discrepancy that the experiments share",
}
_BIAS = (
    "If the simulator lacks a mechanism, that may bias the parameters by more than their intervals show, though the "
    "predictions of the measured outputs allow for it."
)


def misfit_sentences(summary: Mapping[str, Any]) -> str:
    """Return a sentence on what was added to the stated errors, and another if that may leave the parameters biased."""
    misfit = summary["misfit"]
    highest = max(entry["probability"] for kinds in misfit.values() for entry in kinds.values())
    likely = {}
    for name, kinds in misfit.items():
        likely[name] = {kind: entry for kind, entry in kinds.items() if entry["probability"] >= min(_LIKELY, highest)}

    parts = [_of_specimens(kinds["specimens"]) for kinds in likely.values() if "specimens" in kinds][:1]
    of_outputs = []
    for name, kinds in likely.items():
        phrases = [_phrase(kind, entry) for kind, entry in kinds.items() if kind != "specimens"]
        if phrases:
            of_outputs.append(f"in '{name}', {' and '.join(phrases)}")
    parts += of_outputs[:_MOST_OUTPUTS]
    if len(of_outputs) > _MOST_OUTPUTS:
        parts.append(f"and the like in {len(of_outputs) - _MOST_OUTPUTS} more outputs")

    sentence = f"The residuals reject the stated errors, so this answer also allows for: {'; '.join(parts)}."
    return f"{sentence} {_BIAS}" if may_bias(summary) else sentence


def may_bias(summary: Mapping[str, Any]) -> bool:
    """Say whether the misfit may be one that the experiments share, which the parameters can take up."""
    return any(map(_may_be_shared, summary["misfit"].values()))


def _may_be_shared(kinds: Mapping[str, Any]) -> bool:
    shared = kinds.get("shared_discrepancy", {}).get("probability", 0)
    follow_controls = kinds.get("specimens", {}).get("follow_controls", 0)
    return bool(shared > _LIKELY / 2 or follow_controls > _LIKELY)


def as_stated_table(summary: Mapping[str, Any]) -> TextTable:
    """Return each parameter's mean ± sd with the allowance, and under the stated errors alone."""
    rows = []
    for name, as_stated in summary["as_stated"].items():
        pair = (summary["parameters"][name], as_stated)
        rows.append([name, *(f"{rounded(one['mean'], one['sd'])} ± {rounded(one['sd'], one['sd'])}" for one in pair)])
    return ["parameter", "with the misfit", "as stated"], rows


def _of_specimens(entry: Mapping[str, Any]) -> str:
    sds = ", ".join(f"{name} by {sd:.2g}" for name, sd in entry["sds"].items())
    return f"parameters that differ between experiments ({sds})"


def _phrase(kind: str, entry: Mapping[str, Any]) -> str:
    if kind != "outliers":
        return f"{_WORDS[kind]} (sd {entry['size']:.2g})"
    counted = "an outlier" if entry["count"] == 1 else f"{entry['count']} outliers"
    where = f": {entry['where']}" if entry["where"] else ""
    return f"{counted} (up to {entry['size']:.2g} off{where})"
