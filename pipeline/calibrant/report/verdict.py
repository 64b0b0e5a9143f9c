"""A summary's warnings, as the answers to three plain questions."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

from calibrant.report.misfit import misfit_sentences
from calibrant.report.numbers import LEAST_SHARE_SHOWN, modes_sentence

_ANSWERED_CODES = ("not-converged", "poor-fit", "emulator-error")
"""The warnings that the three questions cover. Any other gets a box of its own."""


class Answer(NamedTuple):
    """One box at the top of the report."""

    question: str
    word: str
    """The short answer, in large type."""
    mood: Literal["good", "bad", "open"]
    """Chooses the box's colour."""
    reason: str


def verdict(summary: Mapping[str, Any], simulator_inputs: Collection[str] = ()) -> list[Answer]:
    """Return the answers to the three questions, and then a box for separate modes and for any other warning.

    `simulator_inputs` tell a parameter whose name begins with `noise_` from an estimated noise level.
    """
    warnings = {warning["code"]: warning["message"] for warning in summary["warnings"]}
    answers = [
        _has_converged(summary, warnings),
        _model_fits(summary, warnings, simulator_inputs),
        _more_runs_help(summary, warnings),
    ]
    if summary.get("modes"):
        answers.append(Answer("Note", f"{len(summary['modes'])} modes", "open", modes_sentence(summary)))
    for code, message in warnings.items():
        if code not in _ANSWERED_CODES:
            answers.append(Answer("Warning", code, "bad", message))
    return answers


def _has_converged(summary: Mapping[str, Any], warnings: Mapping[str, str]) -> Answer:
    """Return whether the sampler has converged; if so, with the worst R-hat and effective sample size."""
    question = "Has the sampler converged?"
    if "not-converged" in warnings:
        return Answer(question, "No", "bad", warnings["not-converged"])
    parameters = summary["parameters"].values()
    r_hat = max(statistics["r_hat"] or 1 for statistics in parameters)
    ess = min(statistics["ess_bulk"] or 0 for statistics in parameters)
    return Answer(question, "Yes", "good", f"R-hat is at most {r_hat:.3f}, with at least {ess:,.0f} effective draws.")


def _model_fits(summary: Mapping[str, Any], warnings: Mapping[str, str], simulator_inputs: Collection[str]) -> Answer:
    """Return whether the model fits. A plain yes needs a sound posterior, and nothing that could absorb a misfit."""
    question = "Does the model fit?"
    if "poor-fit" in warnings:
        return Answer(question, "No", "bad", warnings["poor-fit"])
    if "misfit" in summary:
        return Answer(question, "No, and that is allowed for", "open", misfit_sentences(summary))
    if {"emulator-error", "not-converged", "noisy-simulator"} & set(warnings):
        return Answer(question, "Not known", "open", "That cannot be judged until the other warning is mended.")
    if summary.get("scatter", {}).get("meaning") == "physical":
        return Answer(
            question, "With its scatter", "good", "The residuals are no larger than that and the noise allow."
        )
    if "discrepancy" in summary:
        return Answer(question, "With its discrepancy", "good", "What is left beside that looks like the noise.")
    if any(name.startswith("noise_") and name not in simulator_inputs for name in summary["parameters"]):
        reason = "The noise is estimated, so it may have absorbed a misfit. Compare it with the instrument's."
        return Answer(question, "Nothing contradicts it", "good", reason)
    return Answer(question, "Yes", "good", "The residuals look like the stated noise.")


def _more_runs_help(summary: Mapping[str, Any], warnings: Mapping[str, str]) -> Answer:
    """Return whether more runs would help; if not, with the share of a parameter's variance that they could remove."""
    question = "Would more runs help?"
    if "emulator-error" in warnings:
        return Answer(question, "Yes", "bad", warnings["emulator-error"])
    conditional = summary.get("conditional", {})
    if conditional.get("posterior") == "pooled":
        reason = 'posterior = "pooled" is overconfident, and more so with more upstream points. Use "cut".'
        return Answer(question, "Not known", "open", reason)

    shares = summary.get("emulator", {}).get("variance_share") or conditional.get("interpolation_share")
    if not shares:
        return Answer(question, "No", "good", "The sampler ran the simulator itself.")
    largest = max(LEAST_SHARE_SHOWN, *shares.values())
    return Answer(question, "No", "good", f"They would remove at most {largest:.1%} of a parameter's variance.")
