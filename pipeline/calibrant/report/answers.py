"""What the console and the report say of the answer to a question."""

from collections.abc import Mapping
from typing import Any

from calibrant import spelling
from calibrant.report.numbers import rounded

# An interval that spans more than this factor is given as its upper bound alone.
_WIDEST_RATIO = 30

_LEAST_SHARE = 0.005


def asked(answer: Mapping[str, Any]) -> str:
    """Return the question, like "max(y), at load = 5 kN"."""
    conditions = ", ".join(f"{name} = {given}" for name, given in answer["at"].items())
    return f"{answer['value']}, at {conditions}" if conditions else str(answer["value"])


def estimate(answer: Mapping[str, Any]) -> str:
    """Return the mean and the sd, with the unit."""
    return f"{rounded(answer['mean'], answer['sd'])} ± {rounded(answer['sd'], answer['sd'])} {answer['unit']}".strip()


def interval(answer: Mapping[str, Any]) -> str:
    low, high = (rounded(answer[key], answer["sd"]) for key in ("q2.5", "q97.5"))
    return f"95% between {low} and {high} {answer['unit']}".strip() + "."


def chance(answer: Mapping[str, Any]) -> str:
    """Return a sentence on the probability of passing the limit, or an empty text if there is none."""
    if "probability" not in answer:
        return ""
    side = "above" if "above" in answer else "below"
    subject = f"The chance of being {side} {answer[side]:g} {answer['unit']}".strip()
    low, high = answer["probability_interval"]
    if high > _WIDEST_RATIO * low and high < 1:
        return f"{subject} is under {_probability(high)}."
    if 1 - low > _WIDEST_RATIO * (1 - high) and low > 0:
        return f"{subject} is over {_probability(low)}."
    return f"{subject} is {_probability(answer['probability'])} ({_probability(low)} to {_probability(high)})."


def sources(answer: Mapping[str, Any]) -> str:
    """Return sentences on where the variance comes from, and on conditions that no experiment has tested."""
    largest_first = sorted(answer["shares"].items(), key=lambda item: -item[1])
    shares = [f"{name} {share:.0%}" for name, share in largest_first if share >= _LEAST_SHARE]
    sentences = [f"Its variance comes from: {', '.join(shares)}."] if shares else []
    if answer["beyond_experiments"]:
        sentences.append(f"It lies beyond the experiments in {spelling.listed(answer['beyond_experiments'])}.")
    return " ".join(sentences)


def _probability(probability: float) -> str:
    """Return a probability with two digits of its distance from 0 or 1."""
    if 0 < probability < 1e-3:
        return f"{probability:.1e}"
    if 0 < 1 - probability < 1e-3:
        return f"1 − {1 - probability:.1e}"
    rarer = min(probability, 1 - probability)
    decimals = 1 if rarer >= 0.01 else 2
    return f"{probability:.{decimals}%}"
