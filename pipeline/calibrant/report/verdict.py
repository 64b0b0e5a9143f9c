"""A summary's warnings and any validation, as the answers to plain questions, in one sentence each."""

from collections.abc import Collection, Mapping
from typing import Any, Literal, NamedTuple

from scipy import stats

from calibrant.report.misfit import may_bias
from calibrant.report.numbers import LEAST_SHARE_SHOWN

_ANSWERED_CODES = ("not-converged", "poor-fit", "emulator-error")
"""The warnings that the questions cover. Any other gets a box of its own."""

# A validation has failed if an output's 95% intervals hold less than this share, and that is no chance.
_LEAST_COVERAGE = 0.85
_CHANCE = 0.02

_MOST_WORDS = 30


class Verdict(NamedTuple):
    """One box at the top of the report."""

    question: str
    word: str
    """The short answer, in large type."""
    mood: Literal["good", "bad", "open"]
    """Chooses the box's colour."""
    reason: str


def verdict(
    summary: Mapping[str, Any], simulator_inputs: Collection[str] = (), validation: Mapping[str, Any] | None = None
) -> list[Verdict]:
    """Return the answers to the questions, and then a box for separate modes and for any other warning.

    `simulator_inputs` tell a parameter whose name begins with `noise_` from an estimated noise level.
    """
    warnings = {warning["code"]: warning["message"] for warning in summary["warnings"]}
    verdicts = [
        _has_converged(summary, warnings),
        _model_fits(summary, warnings, simulator_inputs),
        _more_runs_help(summary, warnings),
    ]
    if validation:
        verdicts.append(_predicts(validation))
    if summary.get("modes"):
        reason = "The posterior has separate modes, which its means and sds mix."
        verdicts.append(Verdict("Note:", f"{len(summary['modes'])} modes", "open", reason))
    for code, message in warnings.items():
        if code not in _ANSWERED_CODES:
            verdicts.append(Verdict("Warning:", code, "bad", first_sentence(message)))
    return verdicts


def first_sentence(message: str) -> str:
    """Return how a message begins. The report has the whole of it further down."""
    words = message.split(". ")[0].removesuffix(".").split()
    return " ".join(words[:_MOST_WORDS]) + ("…" if len(words) > _MOST_WORDS else ".")


def _has_converged(summary: Mapping[str, Any], warnings: Mapping[str, str]) -> Verdict:
    """Return whether the sampler has converged; if so, with the worst R-hat and effective sample size."""
    question = "Has the sampler converged?"
    if "not-converged" in warnings:
        return Verdict(question, "No", "bad", first_sentence(warnings["not-converged"]))

    parameters = summary["parameters"].values()
    r_hat = max(statistics["r_hat"] or 1 for statistics in parameters)
    ess = min(statistics["ess_bulk"] or 0 for statistics in parameters)
    return Verdict(question, "Yes", "good", f"R-hat is at most {r_hat:.3f}, with at least {ess:,.0f} effective draws.")


def _model_fits(summary: Mapping[str, Any], warnings: Mapping[str, str], simulator_inputs: Collection[str]) -> Verdict:
    """Return whether the model fits. A plain yes needs a sound posterior, and nothing that could absorb a misfit."""
    question = "Does the model fit?"
    if "poor-fit" in warnings:
        return Verdict(question, "No", "bad", first_sentence(warnings["poor-fit"]))
    if "misfit" in summary:
        reason = "The residuals reject the stated errors, so the intervals were widened"
        reason += ", but the parameters may still be biased." if may_bias(summary) else "."
        return Verdict(question, "No, and that is allowed for", "open", reason)
    if {"emulator-error", "not-converged", "noisy-simulator"} & set(warnings):
        return Verdict(question, "Not known", "open", "That cannot be judged until the other warning is mended.")
    if summary.get("scatter", {}).get("meaning") == "physical":
        reason = "The residuals are no larger than that and the noise allow."
        return Verdict(question, "With its scatter", "good", reason)
    if "discrepancy" in summary:
        return Verdict(question, "With its discrepancy", "good", "What is left beside that looks like the noise.")
    if any(name.startswith("noise_") and name not in simulator_inputs for name in summary["parameters"]):
        reason = "The noise is estimated, so it may have absorbed a misfit: compare it with the instrument's."
        return Verdict(question, "Nothing contradicts it", "good", reason)
    return Verdict(question, "Yes", "good", "The residuals look like the stated noise.")


def _more_runs_help(summary: Mapping[str, Any], warnings: Mapping[str, str]) -> Verdict:
    """Return whether more runs would help; if not, with the share of a parameter's variance that they could remove."""
    question = "Would more runs help?"
    if "emulator-error" in warnings:
        return Verdict(question, "Yes", "bad", first_sentence(warnings["emulator-error"]))

    conditional = summary.get("conditional", {})
    if conditional.get("posterior") == "pooled":
        return Verdict(question, "Not known", "open", 'posterior = "pooled" is overconfident, so use "cut".')

    shares = summary.get("emulator", {}).get("variance_share") or conditional.get("interpolation_share")
    if not shares:
        return Verdict(question, "No", "good", "The sampler ran the simulator itself.")
    largest = max(LEAST_SHARE_SHOWN, *shares.values())
    return Verdict(question, "No", "good", f"They would remove at most {largest:.1%} of a parameter's variance.")


def _predicts(validation: Mapping[str, Any]) -> Verdict:
    """Return whether the intervals for left-out experiments hold, going by the output where they do so worst."""
    question = "Does it predict a left-out experiment?"
    chances = {}
    for name, scores in validation["outputs"].items():
        chances[name] = stats.binom.cdf(round(scores["coverage"] * scores["points"]), scores["points"], 0.95)
    worst = min(chances, key=chances.__getitem__)
    coverage = validation["outputs"][worst]["coverage"]

    reason = f"The 95% intervals hold {coverage:.0%} of the values of {worst}"
    reason += ", and no other output does worse." if len(chances) > 1 else "."
    if coverage >= _LEAST_COVERAGE:
        return Verdict(question, "Yes", "good", reason)
    if chances[worst] < _CHANCE:
        return Verdict(question, "No", "bad", reason)
    return Verdict(question, "Too few values to tell", "open", reason)
