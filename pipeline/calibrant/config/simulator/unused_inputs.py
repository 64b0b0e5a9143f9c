"""Finding a parameter or control that never reaches a program, before any run is spent on it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.config.simulator.context import Context
from calibrant.model.data.measurements import Experiment
from calibrant.model.priors.prior import Prior
from calibrant.simulators.external.deck import Deck, WrittenDeck
from calibrant.simulators.external.program import Program

# About this many experiments are tried, and up to this many of a control's other values at each. More would slow the
# reading of a large campaign; fewer might miss an input that a template uses only in some experiments.
_SETTINGS_TRIED = 30
# The quantiles of its prior at which a parameter is tried: one near the middle, and then one near each end.
_QUANTILES = (0.4567, 0.05, 0.95)


def require_inputs_used(context: Context, prior: Prior, program: Program) -> None:
    """Raise `InputError` if some parameter or control never changes the deck: the command and the input files.

    Decks are written for some of the experiments, with one input changed at a time. That also finds the errors that a
    template would meet in a run.
    """
    parameters = {}
    alternatives: dict[str, Sequence[float | str]] = {}
    for axis in prior.axes:
        if not axis.is_noise:
            middle, *ends = axis.prior.quantile(np.array(_QUANTILES)).tolist()
            parameters[axis.name] = middle
            alternatives[axis.name] = ends
    for name, value in prior.fixed.items():
        parameters[name] = value
        alternatives[name] = [_altered(value)]
    if context.fidelity:
        alternatives[context.fidelity.name] = context.fidelity.values[:-1]

    unused = context.input_names
    step = max(1, len(context.experiments) // _SETTINGS_TRIED)
    for experiment in context.experiments[::step]:
        inputs = {**parameters, **experiment.controls, **program.levels()[-1].inputs}
        values = program.template_values(inputs, program.measured_coordinates(inputs))
        written = program.deck.write(values, in_full=True)
        alternatives |= _control_alternatives(experiment, context.experiments)
        unused = [name for name in unused if _is_ignored(program.deck, written, values, name, alternatives[name])]

    if unused:
        name = unused[0]
        raise context.source.error(
            context.key_of_input(name),
            f"it never changes what the command is given. Put {{{{ {name} }}}} in a template or in the command, "
            "with enough digits; or remove it.",
        )


def _control_alternatives(experiment: Experiment, experiments: Sequence[Experiment]) -> dict[str, list[float | str]]:
    """Return other values to try for each of an experiment's controls: one made up, and some of other experiments."""
    alternatives = {}
    for name, value in experiment.controls.items():
        other_values = {sibling.controls[name] for sibling in experiments} - {value}
        alternatives[name] = [_altered(value), *list(other_values)[:_SETTINGS_TRIED]]
    return alternatives


def _altered(value: float | str) -> float | str:
    """Return a clearly different value. A number is both scaled and shifted, so that huge ones and zero both change."""
    if isinstance(value, str):
        return value + "_"
    return 1.37 * value + 1.7


def _is_ignored(
    deck: Deck, written: WrittenDeck, values: Mapping[str, Any], name: str, alternatives: Sequence[float | str]
) -> bool:
    """Return whether the deck that was `written` from `values` stays the same for every alternative to one of them."""
    return all(deck.is_same({**values, name: alternative}, written) for alternative in alternatives)
