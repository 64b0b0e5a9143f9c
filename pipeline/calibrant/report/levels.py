"""A simulator's levels in words and tables, from the summary's `fidelity`."""

from collections.abc import Mapping
from typing import Any


def levels_sentences(fidelity: Mapping[str, Any]) -> str:
    """Say whose posterior it is, what the runs cost, and which levels were dropped."""
    finest = list(fidelity["runs"])[-1]
    counts = ", ".join(f"{count:,} at {level}" for level, count in fidelity["runs"].items())
    sentences = [
        f"This is the posterior for {fidelity['name']} = {finest}.",
        f"Its runs ({counts}) cost as much as {fidelity['cost']:,.1f} at {finest}.",
    ]
    sentences += [f"The level {level} was dropped: {reason}." for level, reason in fidelity["dropped"].items()]
    return " ".join(sentences)


def gaps_table(fidelity: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """Return the header and a row for each cheap level and output, with how far that lies from the finest level's."""
    finest = list(fidelity["runs"])[-1]
    rows = []
    for level, gaps in fidelity["gaps"].items():
        for output, gap in gaps.items():
            in_noise = f"{gap['noise_sds']:,.1f}" if "noise_sds" in gap else ""
            difference = f"{gap['value'] - gap['finest']:+.3g}"
            rows.append([output, level, f"{gap['value']:.5g}", f"{gap['finest']:.5g}", difference, in_noise])
    return ["output", fidelity["name"], "gives", f"{finest} gives", "largest gap", "typical gap, in noise sds"], rows
