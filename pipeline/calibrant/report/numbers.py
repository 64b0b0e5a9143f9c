"""The tables and sentences that the console, the report and Prefect's artifacts share."""

import math
from collections.abc import Mapping
from typing import Any

ROUGH = "These runs are few or crowd at the posterior, so HSIC may miss a parameter. `--sets 50` makes more."

LEAST_SHARE_SHOWN = 0.001
"""A smaller share of a variance is shown as this, since "at most 0.0%" would claim that there is none."""

TextTable = tuple[list[str], list[list[str]]]
"""A header, and rows of cells."""

_INDEX_TITLES = {"hsic": "HSIC", "p_value": "p-value", "first_order": "Sobol, first order", "total": "Sobol, total"}


def parameter_table(parameters: Mapping[str, Mapping[str, Any]]) -> TextTable:
    """Return a table of a summary's parameters, with the digits that their sds support, and no empty column."""
    header = ["parameter", "mean", "sd", "2.5%", "50%", "97.5%", "mode", "R-hat", "ESS", "least squares", "unit"]
    rows = []
    for name, statistics in parameters.items():
        sd = statistics["sd"]
        estimates = [rounded(statistics[key], sd) for key in ("mean", "sd", "q2.5", "q50", "q97.5")]
        r_hat = "inf" if statistics["r_hat"] is None else f"{statistics['r_hat']:.3f}"
        ess = f"{statistics['ess_bulk']:.0f}"
        mode = rounded(statistics["mode"], sd) if "mode" in statistics else ""
        least_squares = ""
        if "least_squares" in statistics:
            is_determined = statistics["least_squares"] is not None
            least_squares = rounded(statistics["least_squares"], sd) if is_determined else "not determined"
        rows.append([name, *estimates, mode, r_hat, ess, least_squares, statistics.get("unit", "")])

    kept = [index for index in range(len(header)) if any(row[index] for row in rows)]
    kept_header = [header[index] for index in kept]
    kept_rows = [[row[index] for index in kept] for row in rows]
    return kept_header, kept_rows


def estimates_table(parameters: Mapping[str, Mapping[str, Any]]) -> TextTable:
    """Return a brief table of the parameters, for the top of the report."""
    rows = []
    for name, statistics in parameters.items():
        mean, sd, low, high = (rounded(statistics[key], statistics["sd"]) for key in ("mean", "sd", "q2.5", "q97.5"))
        rows.append([name, f"{mean} ± {sd}", f"{low} to {high}", statistics.get("unit", "")])
    width = 4 if any(row[-1] for row in rows) else 3
    return ["parameter", "mean ± sd", "95% interval", "unit"][:width], [row[:width] for row in rows]


def shared_parameters(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return a summary's parameters without the specimens' own values."""
    populations = summary.get("specimens", {})
    of_specimens = {f"{name}[{label}]" for name, population in populations.items() for label in population["labels"]}
    return {name: statistics for name, statistics in summary["parameters"].items() if name not in of_specimens}


def specimen_tables(summary: Mapping[str, Any], most_rows: int | None = None) -> list[TextTable]:
    """Return a table of the specimens' means ± sds for each `per`. Its last row is a new specimen's interval."""
    names_by_per: dict[str, list[str]] = {}
    for name, population in summary.get("specimens", {}).items():
        names_by_per.setdefault(population["per"], []).append(name)

    tables = []
    for per, names in names_by_per.items():
        labels = summary["specimens"][names[0]]["labels"]
        rows = []
        for label in labels[:most_rows]:
            entries = [summary["parameters"][f"{name}[{label}]"] for name in names]
            rows.append(
                [label, *(f"{rounded(one['mean'], one['sd'])} ± {rounded(one['sd'], one['sd'])}" for one in entries)]
            )
        if len(rows) < len(labels):
            rows.append([f"{len(labels) - len(rows)} more", *["…"] * len(names)])

        of_new = [summary["specimens"][name]["new"] for name in names]
        intervals = [
            " to ".join(rounded(new[key], new["q97.5"] - new["q2.5"]) for key in ("q2.5", "q97.5")) for new in of_new
        ]
        tables.append(([per, *names], [*rows, ["a new one, 95%", *intervals]]))
    return tables


def validation_table(validation: Mapping[str, Any]) -> TextTable:
    """Return a table of the scores that `validate` gives, with a row for each output."""
    header = ["output", "points", "RMS error", "RMS relative error", "0.9 quantile of levels", "95% intervals hold"]
    rows = []
    for name, scores in validation["outputs"].items():
        shares = [scores["rmsre"], scores["level_q90"], scores["coverage"]]
        percentages = ["" if share is None else f"{share:.1%}" for share in shares]
        rows.append([name, str(scores["points"]), f"{scores['rmse']:.3g}", *percentages])
    return header, rows


def sensitivity_note(sensitivity: Mapping[str, Any]) -> str:
    """Return what must be said of indices from a cheap level, and of parameters with a joint prior. It may be empty."""
    sentences = []
    if "level" in sensitivity:
        sentences.append(f"These indices are those of the level {sensitivity['level']}, whose runs fill the prior.")
    if "dependent" in sensitivity:
        sentences.append(
            f"{', '.join(sensitivity['dependent'])} have a joint prior, so each inherits the HSIC of those that it is "
            "correlated with. One may rank high and have no effect of its own."
        )
    return " ".join(sentences)


def sensitivity_table(indices: Mapping[str, Any]) -> TextTable:
    """Return a table of one output's indices, the most influential parameter first. Those with no rank come last."""
    parameters = indices["parameters"]
    keys = [key for key in _INDEX_TITLES if key in next(iter(parameters.values()))]
    ranks = {name: str(rank) for rank, name in enumerate(indices.get("ranking", []), 1)}
    rows = []
    for name in {**ranks, **parameters}:
        rows.append([name, ranks.get(name, "none"), *(f"{parameters[name][key]:.3f}" for key in keys)])
    return ["parameter", "rank", *(_INDEX_TITLES[key] for key in keys)], rows


def ranking_sentences(sensitivity: Mapping[str, Any]) -> str:
    """Return the parameters' order over all the outputs, and those that have none."""
    sentences = []
    if sensitivity["ranking"]:
        sentences.append(f"From the most influential to the least: {', '.join(sensitivity['ranking'])}.")
    if sensitivity.get("unranked"):
        sentences.append(f"These runs show no influence of {', '.join(sensitivity['unranked'])}, and so no order.")
    return " ".join(sentences)


def rounded(value: float | None, sd: float | None) -> str:
    """Return a value as text, to the place of its sd's third digit. A summary has None for what is not finite."""
    if value is None:
        return "inf"
    if not value or not sd:
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 3
    digits = min(max(digits, 2), 17)  # A double has no more.
    # "#" keeps trailing zeros, but also a decimal point with nothing after it.
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def modes_sentence(summary: Mapping[str, Any]) -> str:
    """Return a sentence that lists the posterior's separate modes, or an empty one if it has a single mode."""
    descriptions = []
    for mode in summary.get("modes", ()):
        place = ", ".join(f"{name} = {value:.4g}" for name, value in mode["median"].items())
        descriptions.append(f"{mode['weight']:.0%} near {place}")
    if not descriptions:
        return ""
    return f"The posterior has separate modes, which its means and sds mix: {'; '.join(descriptions)}."
