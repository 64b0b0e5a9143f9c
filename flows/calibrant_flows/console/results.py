"""What `summary` prints, for one campaign or for several side by side."""

from collections.abc import Mapping
from typing import Any

from calibrant.model.data.measurements import describe_inputs
from calibrant.report.comparison import CLEARLY
from calibrant.report.display import OUTDATED, SPECIMENS_SHOWN, headline
from calibrant.report.levels import gaps_table, levels_sentences
from calibrant.report.misfit import as_stated_table, misfit_sentences
from calibrant.report.numbers import (
    LEAST_SHARE_SHOWN,
    modes_sentence,
    parameter_table,
    rounded,
    shared_parameters,
    specimen_tables,
)
from calibrant.report.revisions import EARLIER_ALGORITHM
from calibrant_flows.console.tables import console, show_table

# Above this share of a variance, the emulator's error is too large for its own estimate to be trusted.
_DOMINANT_SHARE = 0.5


def show_summary(summary: Mapping[str, Any]) -> None:
    """Print the posterior's table, the method's own findings, and the warnings."""
    out = console()
    cost = f", {summary['evaluations']} likelihood evaluations" if "evaluations" in summary else ""
    out.print(headline(summary) + cost)
    if not summary["parameters"]:
        out.print("There is no posterior yet.")
        return

    header, rows = parameter_table(shared_parameters(summary))
    end_of_numbers = header.index("unit") if "unit" in header else len(header)
    if rows:
        out.print()
        show_table(header, rows, numeric=range(1, end_of_numbers))
    for header, rows in specimen_tables(summary, SPECIMENS_SHOWN):
        out.print()
        show_table(header, rows, numeric=range(1, len(header)))
    if "misfit" in summary:
        out.print(f"\n{misfit_sentences(summary)}\n")
        show_table(*as_stated_table(summary), numeric=range(1, 3))
    if "fidelity" in summary:
        out.print(f"\n{levels_sentences(summary['fidelity'])}")
        header, rows = gaps_table(summary["fidelity"])
        if rows:
            out.print()
            show_table(header, rows, numeric=range(2, len(header)))

    out.print()
    for sentence in _findings(summary):
        out.print(sentence)

    if summary.get("outdated"):
        out.print(OUTDATED, style="bold yellow")
    if summary.get("earlier_algorithm"):
        out.print(EARLIER_ALGORITHM, style="bold yellow")
    for warning in summary["warnings"]:
        out.print(f"warning, {warning['code']}: {warning['message']}", style="yellow")
    if not summary["warnings"] and not summary.get("outdated") and not summary.get("earlier_algorithm"):
        out.print("No warnings.")


def show_comparison(comparison: Mapping[str, Any]) -> None:
    """Print several campaigns' estimates side by side, their ranking by evidence, and their warnings."""
    out = console()
    _show_estimates(comparison["campaigns"], comparison["differences"])
    out.print(f"\nMeans ± sds. A * marks a difference from the first campaign of over {CLEARLY:g} sds.\n")

    if comparison["ranking"]:
        rows = []
        for entry in comparison["ranking"]:
            rows.append([entry["campaign"], f"{entry['log_evidence']:.1f}", f"{entry['probability']:.1%}"])
        show_table(["campaign", "log evidence", "probability"], rows, numeric=range(1, 3))
    else:
        out.print("They are not ranked: that takes the same measurements, and an evidence for each.")

    for name, summary in comparison["campaigns"].items():
        if summary.get("outdated") or not summary["parameters"]:
            out.print(f"{name}: its posterior is missing or out of date. Run it.", style="bold yellow")
        if summary.get("earlier_algorithm"):
            out.print(f"{name}: {EARLIER_ALGORITHM}", style="bold yellow")
        if "misfit" in summary:
            out.print(f"{name}: {misfit_sentences(summary)}")
        for warning in summary["warnings"]:
            out.print(f"{name}: warning, {warning['code']}: {warning['message']}", style="yellow")


def _findings(summary: Mapping[str, Any]) -> list[str]:
    """Return a sentence for each optional part that the summary has: separate modes, and the methods' details."""
    sentences = []
    if summary.get("modes"):
        sentences.append(modes_sentence(summary))

    for name, sizes in summary.get("scatter", {}).get("outputs", {}).items():
        sentences.append(
            f"Near the posterior, a run's '{name}' scatters by {sizes['scatter']:.2g}, against a noise of "
            f"{sizes['noise']:.2g}. Its mean over seeds is known to about {sizes['emulator']:.2g}."
        )

    emulator = summary.get("emulator")
    if emulator:
        shares = emulator["variance_share"]
        worst = max(shares, key=shares.get)
        share = max(shares[worst], LEAST_SHARE_SHOWN)
        sentence = f"Emulator error: at most {share:.1%} of a parameter's variance ({worst})."
        if shares[worst] > _DOMINANT_SHARE:
            sentence = f"Emulator error: most of a parameter's variance ({worst})."
        if emulator["stopped_early"]:
            sentence += " More runs would not change the answer, so the campaign stopped early."
        sentences.append(sentence)

    conditional = summary.get("conditional")
    if conditional:
        agreement = conditional["compensation"]
        sentences.append(f"Compensation: {agreement:.0%} of predictions agree between upstream points.")

    transposition = summary.get("transposition", {})
    if transposition.get("alpha"):
        alpha = describe_inputs(transposition["alpha"])
        confidence = transposition["confidence"]
        sentences.append(
            f"MAP of the hyperparameters: {alpha}; within 5% of the best with confidence {confidence:.0%}."
        )
    return sentences


def _show_estimates(summaries: Mapping[str, Any], differences: Mapping[str, Any]) -> None:
    """Print a row for each parameter and a column for each campaign, followed by its difference from the first."""
    titles = []
    columns = []
    for name, summary in summaries.items():
        titles.append(name)
        columns.append(summary["parameters"])
        if name in differences:
            titles.append("difference")
            columns.append(differences[name])

    parameters = dict.fromkeys(name for summary in summaries.values() for name in summary["parameters"])
    rows = []
    for name in parameters:
        cells = [_estimate_cell(column.get(name)) for column in columns]
        rows.append([name, *cells])
    show_table(["parameter", *titles], rows, numeric=range(1, len(columns) + 1))


def _estimate_cell(estimate: Mapping[str, Any] | None) -> str:
    """Return "mean ± sd". A clear difference gets a star, and any other gets spaces that keep it aligned."""
    if not estimate:
        return ""
    cell = f"{rounded(estimate['mean'], estimate['sd'])} ± {rounded(estimate['sd'], estimate['sd'])}"
    if "clear" in estimate:
        cell += " *" if estimate["clear"] else "  "
    return cell
