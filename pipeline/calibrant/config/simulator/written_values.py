"""Finding a value that a program's templates would not write as it is meant, before any run is spent on it."""

import numpy as np

from calibrant.arrays import thinned
from calibrant.config.simulator.context import Context
from calibrant.model.priors.prior import Prior
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.templates.jinja import JinjaTemplate
from calibrant.simulators.external.templates.proof import LEAST_PRECISION

_SETTINGS_TRIED = 10
# The quantiles of their priors at which the parameters are tried. They differ, so that no difference of two is 0.
_QUANTILES = np.array([0.0512, 0.4567, 0.9478])
_STAGGER = 1e-3


def require_values_written(context: Context, prior: Prior, program: Program) -> None:
    """Raise `InputError` if a deck would lose a value or its digits, overflow a field, or repeat a text."""
    axes = [axis for axis in prior.axes if not axis.is_noise]
    quantiles = [axis.prior.quantile(_QUANTILES + _STAGGER * np.sin(index)) for index, axis in enumerate(axes)]
    parameter_sets = [dict(zip(prior.parameters, values, strict=True)) for values in np.transpose(quantiles).tolist()]
    templates = [*program.deck.command, *program.deck.templates.values()]

    for experiment in thinned(list(context.experiments), _SETTINGS_TRIED):
        for level in program.levels():
            held = {**prior.fixed, **experiment.controls, **level.inputs}
            as_run = program.as_run({**parameter_sets[1], **held})
            for name, value in held.items():
                if not isinstance(value, str) and abs(float(as_run[name]) - value) > LEAST_PRECISION * abs(value):
                    raise context.source.error(
                        context.key_of_input(name),
                        f"the templates write {value:g} as {as_run[name]:g}. Give it more digits there, or an exponent "
                        "like %.6e; or write the rounded value here.",
                    )

            coordinates = program.measured_coordinates(held)
            trials = [program.template_values({**parameters, **held}, coordinates) for parameters in parameter_sets]
            for template in templates:
                if isinstance(template, JinjaTemplate):
                    template.require_to_hold(trials)
