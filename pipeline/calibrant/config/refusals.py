"""All that does not go together, and the one rule that refuses it before any run is made.

Whatever `REFUSALS` does not list is allowed. To lift a refusal, take it out, test the combination against an exact
answer, and put what `refusal_table` returns into `docs/methods.md`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from calibrant.config.features import Feature, Use
from calibrant.config.methods import METHODS
from calibrant.config.source import Source
from calibrant.errors import InputError


@dataclass(frozen=True)
class Refusal:
    """None of `these`, which are methods or features, goes with any of `those`. A message points to the latter."""

    these: Sequence[str]
    those: Sequence[Feature]
    reason: str
    """The capability that is missing, as a clause."""
    mend: str | None = None
    """By default, to use a method that takes the campaign, or else to remove one of the two."""


_SCATTER = (Feature.NUMERICAL_SCATTER, Feature.PHYSICAL_SCATTER)
_NOT_PLAIN_NORMAL = (Feature.NOT_NORMAL, Feature.PROPORTIONAL, Feature.CORRELATION_LENGTH, Feature.CENSORED)

REFUSALS = (
    # A method with a feature.
    Refusal(
        ["direct"],
        [Feature.TABLE, Feature.MANUAL],
        "it runs the simulator itself at each of thousands of evaluations of the likelihood",
    ),
    Refusal(["direct"], _SCATTER, "it cannot tell scatter from an effect of the parameters"),
    Refusal(
        ["emulator"],
        [Feature.SPECTRA_AT_DIFFERING_TIMES],
        "one emulator, on one grid of times, serves all experiments with the same text controls",
        "Resample them.",
    ),
    Refusal(["likelihood-surrogate"], [Feature.SPECIMENS], "its surrogate would need an input for each specimen"),
    Refusal(["likelihood-surrogate"], [Feature.PHYSICAL_SCATTER], "it keeps no model of the outputs' scatter"),
    Refusal(
        ["transposition"],
        [Feature.SPECIMENS, Feature.PHYSICAL_SCATTER],
        "it explains what differs between experiments by the model's error alone",
    ),
    Refusal(
        ["conditional"],
        [Feature.TABLE_WITH_SUCH_SPECTRA],
        "it emulates the table on one grid of times",
        "Resample them, or do without the table.",
    ),
    Refusal(["conditional"], _SCATTER, "it cannot tell scatter from an effect of the parameters"),
    Refusal(
        ["conditional"], [Feature.DISCREPANCY], "it knows the residuals only at its upstream points, not at each draw"
    ),
    Refusal(
        ["conditional"],
        [Feature.CORRELATIONS, Feature.SAMPLES, Feature.SPECIMENS],
        "it needs independent priors, and the same parameters in all experiments",
    ),
    Refusal(
        ["direct", "emulator", "likelihood-surrogate", "conditional"],
        [Feature.MODEL_ERROR],
        "only `transposition` gives such a parameter its prior",
    ),
    Refusal(
        ["direct", "emulator", "likelihood-surrogate", "transposition"],
        [Feature.UPSTREAM],
        "only `conditional` keeps a parameter's distribution from being updated",
    ),
    Refusal(["transposition", "conditional"], [Feature.INTEGER], "it follows the outputs' slopes in each parameter"),
    Refusal(["likelihood-surrogate"], [Feature.INTEGER], "it would smooth over the steps between whole numbers"),
    Refusal(
        ["direct", "likelihood-surrogate", "transposition", "conditional"],
        [Feature.FIDELITY],
        "it has no model of the gap between levels",
    ),
    # A feature with a feature.
    Refusal(
        [*_SCATTER, Feature.EXPECTED_IMPROVEMENT, Feature.IDENTIFIED],
        [Feature.FIDELITY],
        "its runs are planned for one level",
    ),
    Refusal([Feature.SPECIMENS], [Feature.INTEGER], "the specimens' sampler can stick at one whole number"),
    Refusal(
        [Feature.MANUAL],
        [Feature.ASYNCHRONOUS],
        "such runs come in rounds",
        "Remove it, and set `batch` to how many you make at once.",
    ),
    Refusal([Feature.TABLE], [Feature.EXPECTED_IMPROVEMENT], "it needs each parameter set run on every experiment"),
    Refusal(
        _SCATTER,
        [Feature.MAP_PICK, Feature.EXPECTED_IMPROVEMENT, Feature.SEPARABLE, Feature.LEAVE_ONE_OUT],
        "this choice takes every run for exact",
        "Remove it.",
    ),
    Refusal(
        _SCATTER,
        [Feature.IDENTIFIED],
        "the scatter would pass for the error of the reference experiments",
        "Give another `noise`.",
    ),
    Refusal(
        [Feature.TABLE_ALONE],
        [Feature.IDENTIFIED],
        "the reference experiments must be run",
        "Add a simulator, or give another `noise`.",
    ),
    Refusal([Feature.COUNTS], [Feature.LOGARITHM], "counts are compared as they are", "Remove `transform`."),
    Refusal([Feature.PROPORTIONAL], [Feature.LOGARITHM], "errors of the logarithm are proportional already"),
    Refusal(
        [Feature.SPECTRUM],
        [*_NOT_PLAIN_NORMAL, Feature.NOISE_BY_ROW, Feature.COVARIANCE],
        "its bins are not the table's rows, and have normal errors with an sd in dB, or identified ones",
        "Remove it.",
    ),
    Refusal([Feature.SPECTRUM], [Feature.DISCREPANCY], "`predict` could not add decibels to a signal"),
    Refusal(
        [Feature.FIELD, Feature.PATH],
        [Feature.SPECTRUM],
        "it needs one coordinate that only rises",
        "Use one such as time.",
    ),
    Refusal(
        [Feature.PATH],
        [Feature.DISCREPANCY, Feature.CORRELATION_LENGTH],
        "no distance is defined between the legs of a path",
        "Remove it, or use a coordinate that rises, such as time.",
    ),
    Refusal(
        [Feature.CORRELATION_LENGTH, Feature.COVARIANCE, Feature.IDENTIFIED, Feature.DISCREPANCY],
        [Feature.CENSORED],
        "the chance of passing a limit is computed only for independent errors",
        "Remove that, or empty the cell.",
    ),
    Refusal([Feature.NO_NORMAL_MIXTURE], [Feature.DISCREPANCY], "it cannot be integrated out under those"),
    Refusal([Feature.IDENTIFIED], [Feature.DISCREPANCY], "those hold the simulator's error already"),
    Refusal([Feature.PHYSICAL_SCATTER], [Feature.DISCREPANCY], "the one cannot be told from the other"),
    Refusal(
        [Feature.PHYSICAL_SCATTER],
        [Feature.COVARIANCE, Feature.CORRELATION_LENGTH],
        "such scatter is integrated out only under independent errors",
        'Give those, or make it "numerical".',
    ),
    Refusal(
        [Feature.SPECIMENS],
        [Feature.PHYSICAL_SCATTER, Feature.IDENTIFIED, Feature.COVARIANCE_ACROSS_EXPERIMENTS],
        "the specimens' sampler needs a likelihood with one exact term for each experiment",
    ),
    Refusal(
        [Feature.SPECIMENS],
        [Feature.DISCREPANCY_ACROSS_EXPERIMENTS],
        "experiments would share it, and the specimens' sampler needs them independent",
        "Remove that `length`, and each experiment has a discrepancy of its own.",
    ),
    Refusal(
        [Feature.SPECIMENS],
        [Feature.EXPECTED_IMPROVEMENT],
        "this choice needs one set of parameters for all experiments",
        "Remove it.",
    ),
    Refusal(
        [Feature.MODEL_ERROR, Feature.EMBEDDED],
        [Feature.NOT_UNIFORM],
        "a parameter's model error needs a range",
        "Give it just `lower` and `upper`.",
    ),
    Refusal(
        [Feature.POOLED],
        [Feature.ESTIMATED_NOISE, *_NOT_PLAIN_NORMAL],
        "its theorems need normal errors of a known size",
        'Use "cut".',
    ),
    Refusal(
        [Feature.EMBEDDED],
        [*_NOT_PLAIN_NORMAL, Feature.COVARIANCE, Feature.DISCREPANCY, Feature.NUMERICAL_SCATTER],
        "its own error model takes each measured value for independent and normal, and each run for exact",
        "Choose another `error`.",
    ),
    Refusal(
        [Feature.MODEL_ERROR, Feature.EMBEDDED],
        [Feature.CORRELATIONS, Feature.SAMPLES],
        "the treatment of the model's error sets this parameter's prior, or holds it",
    ),
)


def takes(method: str, *features: str) -> bool:
    """Return whether the method of this name goes with all the features."""
    return not any(method in refusal.these and set(features) & set(refusal.those) for refusal in REFUSALS)


def require_compatible(uses: Sequence[Use], source: Source) -> None:
    """Raise `InputError` if two uses do not go together. It names the place, the missing capability and the mend."""
    for refusal in REFUSALS:
        these = [use for use in uses if use.feature in refusal.these]
        those = [use for use in uses if use.feature in refusal.those]
        for this, that in product(these, those):
            if not this.meets(that):
                continue
            mend = refusal.mend or _default_mend(this, uses)
            message = f"{that.feature} cannot go with {_words(this.feature)}, since {refusal.reason}. {mend}"
            raise InputError(f"{that.cell}: {message}") if that.cell else source.error(that.keys, message)


def _default_mend(refused: Use, uses: Sequence[Use]) -> str:
    """Return the advice to use a method that takes all the campaign's features, or else to do without one."""
    if refused.feature not in METHODS:
        return "Remove one of the two."
    features = [use.feature for use in uses]
    alternatives = [_words(name) for name in METHODS if takes(name, *features) and _has_its_role(name, features)]
    return f"Use {' or '.join(alternatives)}." if alternatives else "Remove it."


def _has_its_role(method: str, features: Sequence[str]) -> bool:
    """Return whether some parameter has the `role` that a method is made for, if it is made for one."""
    role = METHODS[method].role
    return role is None or role in features


def _words(feature: str) -> str:
    return f"`{feature}`" if feature in METHODS else feature


def refusal_table() -> str:
    """Return the Markdown table of all that is refused. A test holds `docs/methods.md` to it."""
    lines = ["| This | Does not go with | Since |", "|---|---|---|"]
    for refusal in REFUSALS:
        these = ", ".join(map(_words, refusal.these))
        those = ", ".join(refusal.those)
        lines.append(f"| {these} | {those} | {refusal.reason} |")
    return "\n".join(lines)
