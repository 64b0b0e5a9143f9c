"""A campaign's answer in brief, as text for a console or as HTML for a notebook."""

from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

from calibrant.report.levels import levels_sentences
from calibrant.report.misfit import as_stated_table, misfit_sentences
from calibrant.report.numbers import TextTable, modes_sentence, parameter_table, shared_parameters, specimen_tables
from calibrant.report.revisions import EARLIER_ALGORITHM

SPECIMENS_SHOWN = 24
OUTDATED = "The campaign has changed since this posterior was found. Run it again."


def headline(state: Mapping[str, Any]) -> str:
    """Return a line such as "Complete (emulator): 40 runs done, 2 failed", from a status or a summary."""
    method = f" ({state['method']})" if state["method"] else ""
    done = state["runs"]["done"]
    noun = "run" if done == 1 else "runs"
    table = f" ({state['imported']} from the table)" if "imported" in state else ""
    return f"{state['status'].capitalize()}{method}: {done} {noun} done, {state['runs']['failed']} failed{table}"


def as_text(summary: Mapping[str, Any]) -> str:
    """Return a summary's headline, tables and warnings as lines of text."""
    blocks = [headline(summary)]
    for header, rows in _tables(summary):
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in (header, *rows)]
        blocks.append("\n".join(lines))
    blocks += [f"{title}: {message}" if title else message for title, message in _remarks(summary)]
    return "\n\n".join(blocks)


def as_html(summary: Mapping[str, Any]) -> str:
    """Return the same as HTML. Users' names and messages stay text."""
    blocks = [f"<p>{escape(headline(summary))}</p>"]
    for header, rows in _tables(summary):
        head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
        body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
        blocks.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    for title, message in _remarks(summary):
        if title:
            style = "border-left: 4px solid #d9820b; padding-left: 0.6em"
            blocks.append(f'<p style="{style}"><b>{escape(title)}</b>: {escape(message)}</p>')
        else:
            blocks.append(f"<p>{escape(message)}</p>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _tables(summary: Mapping[str, Any]) -> list[TextTable]:
    """Return the table of the parameters, those of any specimens, and any answer under the stated errors."""
    tables = [parameter_table(shared_parameters(summary)), *specimen_tables(summary, SPECIMENS_SHOWN)]
    if "misfit" in summary:
        tables.append(as_stated_table(summary))
    return [(header, rows) for header, rows in tables if rows]


def _remarks(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield what must be said beside the tables, each with a title if it is a warning."""
    if not summary["parameters"]:
        yield "", "There is no posterior yet."
        return
    if "misfit" in summary:
        yield "", misfit_sentences(summary)
    if "fidelity" in summary:
        yield "", levels_sentences(summary["fidelity"])
    if summary.get("modes"):
        yield "", modes_sentence(summary)

    warnings = [(f"warning, {warning['code']}", warning["message"]) for warning in summary["warnings"]]
    if summary.get("outdated"):
        warnings.append(("warning", OUTDATED))
    if summary.get("earlier_algorithm"):
        warnings.append(("warning", EARLIER_ALGORITHM))
    yield from warnings or [("", "No warnings.")]
