"""What `answer`, `validate` and `sensitivity` print."""

from collections.abc import Mapping
from typing import Any

from calibrant.report import answers
from calibrant.report.numbers import ROUGH, ranking_sentences, sensitivity_note, sensitivity_table, validation_table
from calibrant_flows.console.tables import console, show_table


def show_answers(by_name: Mapping[str, Any]) -> None:
    """Print a few lines for each question."""
    out = console()
    for index, (name, answer) in enumerate(by_name.items()):
        if index:
            out.print()
        out.print(f"{name}: {answers.asked(answer)}", style="bold")
        out.print(f"{answers.estimate(answer)}, {answers.interval(answer)} {answers.chance(answer)}".strip())
        out.print(f"{answers.sources(answer)} It took {answer['runs']} runs.".strip())
        for warning in answer["warnings"]:
            out.print(f"warning, {warning['code']}: {warning['message']}", style="yellow")


def show_validation(validation: Mapping[str, Any]) -> None:
    """Print each output's scores, and how to read them."""
    out = console()
    header, rows = validation_table(validation)
    show_table(header, rows, numeric=range(1, len(header)))
    out.print(f"\nEach experiment predicted from the others, against the {validation['against']}. ")
    out.print("Honest intervals give a quantile near 90%, and hold about 95%.")


def show_sensitivity(sensitivity: Mapping[str, Any]) -> None:
    """Print a table of indices for each output, and then the parameters' ranking over all of them."""
    out = console()
    for name, indices in sensitivity["outputs"].items():
        title = f"{name}, on {indices['runs']} runs"
        if "emulator_explains" in indices:
            title += f"; its emulator explains {indices['emulator_explains']:.0%} of left-out runs"
        out.print(title)
        header, rows = sensitivity_table(indices)
        show_table(header, rows, numeric=range(1, len(header)))
        out.print()
    out.print(ranking_sentences(sensitivity))
    if sensitivity["rough"]:
        out.print(ROUGH, style="yellow")
    note = sensitivity_note(sensitivity)
    if note:
        out.print(note, style="yellow")
