"""A summary's warnings, as the answers to three plain questions."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

from calibrant.report.numbers import modes_sentence


class Answer(NamedTuple):
    question: str
    word: str
    mood: Literal["good", "bad", "open"]
    reason: str


def verdict(summary: Mapping[str, Any], simulator_inputs: Collection[str] = ()) -> list[Answer]:
    """Answer the three questions, and then list any other warning.

    `simulator_inputs` tell a parameter whose name begins with `noise_` from an estimated noise level.
    """
    said = {one["code"]: one["message"] for one in summary["warnings"]}
    answers = [_converged(summary, said), _fits(summary, said, simulator_inputs), _more_runs(summary, said)]
    if sentence := modes_sentence(summary):
        answers.append(Answer("Note", f"{len(summary['modes'])} modes", "open", sentence))
    others = said.keys() - {"not-converged", "poor-fit", "emulator-error"}
    return answers + [Answer("Warning", code, "bad", message) for code, message in said.items() if code in others]


def _converged(summary: Mapping[str, Any], said: Mapping[str, str]) -> Answer:
    question, rows = "Has the sampler converged?", summary["parameters"].values()
    if "not-converged" in said:
        return Answer(question, "No", "bad", said["not-converged"])
    r_hat, ess = max(row["r_hat"] or 1 for row in rows), min(row["ess_bulk"] or 0 for row in rows)
    return Answer(question, "Yes", "good", f"R-hat is at most {r_hat:.3f}, with at least {ess:,.0f} effective draws.")


def _fits(summary: Mapping[str, Any], said: Mapping[str, str], simulator_inputs: Collection[str]) -> Answer:
    question, names = "Does the model fit?", summary["parameters"]
    if "poor-fit" in said:
        return Answer(question, "No", "bad", said["poor-fit"])
    if "emulator-error" in said or "not-converged" in said:
        return Answer(question, "Not known", "open", "That cannot be judged until the other warning is mended.")
    if "discrepancy" in summary:
        return Answer(question, "With its discrepancy", "good", "What is left beside that looks like the noise.")
    if any(name.startswith("noise_") and name not in simulator_inputs for name in names):
        reason = "The noise is estimated, so it may have absorbed a misfit. Compare it with the instrument's."
        return Answer(question, "Nothing contradicts it", "good", reason)
    return Answer(question, "Yes", "good", "The residuals look like the stated noise.")


def _more_runs(summary: Mapping[str, Any], said: Mapping[str, str]) -> Answer:
    question = "Would more runs help?"
    if "emulator-error" in said:
        return Answer(question, "Yes", "bad", said["emulator-error"])
    if summary.get("conditional", {}).get("posterior") == "pooled":
        reason = 'posterior = "pooled" is overconfident, and more so with more upstream points. Use "cut".'
        return Answer(question, "Not known", "open", reason)
    shares = summary.get("emulator", {}).get("variance_share") or summary.get("conditional", {}).get(
        "interpolation_share"
    )
    if not shares:
        return Answer(question, "No", "good", "The sampler ran the simulator itself.")
    most = max(0.001, *shares.values())
    return Answer(question, "No", "good", f"They would remove at most {most:.1%} of a parameter's variance.")
