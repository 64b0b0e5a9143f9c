"""From a path to a checked campaign."""

import os

from calibrant.campaign.campaign import Campaign
from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.limits import require_within_limits
from calibrant.campaign.measurements.discrepancy import with_discrepancies
from calibrant.campaign.measurements.reading import read_observations
from calibrant.campaign.measurements.reference import Reference
from calibrant.campaign.priors.constraints import Constraint
from calibrant.campaign.priors.space import MIN_FEASIBLE, Axis, Space
from calibrant.campaign.priors.upstream import Samples, read_samples
from calibrant.campaign.run_table import RunTable
from calibrant.campaign.simulator.builder import Builder
from calibrant.errors import InputError
from calibrant.methods.support import chosen_method, require_support
from calibrant.store.layout import campaign_file


def load(path: str | os.PathLike[str]) -> Campaign:
    """Read a campaign file, or a folder's `campaign.toml`, with its observations. Runs none of the user's code.

    Raises `InputError` if anything in them is wrong.
    """
    file = campaign_file(path)
    if not file.exists():
        raise InputError(f"{file}: no such campaign file. Check the path, or start one with `calibrant init`.")
    source = Source.read(file)
    keys = source.parse(CampaignKeys)
    method = chosen_method(keys, source)
    _check_names(keys, source)
    require_support(method, keys, source)
    if keys.reference and not (keys.simulator.python or keys.simulator.command or keys.simulator.dakota):
        message = "its experiments need a simulator to run them. Add one, or give another `noise`."
        raise source.error(["reference"], message)
    controls, experiments, outputs, columns = read_observations(keys, source)
    outputs, hyperparameters = with_discrepancies(keys, source, controls, experiments, outputs)
    samples = read_samples(keys, source)
    space = _space(keys, source, hyperparameters, samples)
    builder, measured = Builder(keys, source, space, experiments), [output for output in outputs if output.measured]
    simulator = builder.simulator(outputs)
    cheap_model = builder.function(["method", "mean"], keys.method.mean, measured) if keys.method.mean else None
    table = RunTable.locate(keys.simulator.table, source) if keys.simulator.table else None
    reference = Reference.read(keys, source, outputs, len(experiments))
    campaign = Campaign(
        source,
        keys,
        method,
        simulator,
        space,
        controls,
        experiments,
        outputs,
        cheap_model,
        columns,
        table,
        reference,
        samples,
    )
    require_within_limits(campaign)
    if method.check_campaign:
        method.check_campaign(campaign)
    return campaign


def _check_names(keys: CampaignKeys, source: Source) -> None:
    coordinate = keys.observations.coordinate
    taken = {} if coordinate is None else {coordinate: "the coordinate"}
    taken |= {f"noise_{name}": f"the noise of '{name}'" for name in _estimated_noise(keys)}
    taken |= dict.fromkeys(("chain", "draw"), "a dimension of the posterior")
    for section, role in (("parameters", "a parameter"), ("controls", "a control"), ("outputs", "an output")):
        for name in getattr(keys, section):
            if not name.strip():
                raise source.error([section], "a name is empty. Give it one.")
            if name in taken:
                raise source.error([section, name], f"'{name}' already names {taken[name]}. Rename one.")
            taken[name] = role
    if not any(output.noise for output in keys.outputs.values()):
        raise source.error(["outputs"], "no output is measured. Give `noise` to each one that is.")
    if all(parameter.value is not None for parameter in keys.parameters.values()):
        raise source.error(["parameters"], "there is nothing to calibrate. Give a parameter a prior.")


def _estimated_noise(keys: CampaignKeys) -> dict[str, Axis]:
    return {
        name: Axis(f"noise_{name}", noise.build(), is_noise=True)
        for name, output in keys.outputs.items()
        if (noise := output.noise) and noise.is_estimated
    }


def _space(keys: CampaignKeys, source: Source, hyperparameters: list[Axis], samples: tuple[Samples, ...]) -> Space:
    constraints = []
    for text in keys.constraints:
        try:
            constraints.append(Constraint.parse(text, keys.parameters))
        except ValueError as error:
            raise source.error(["constraints"], f"{error}.".replace("?.", "?")) from None
    stand_ins = {name: one.stand_in(name) for one in samples for name in one.draws}
    free = [
        Axis(name, stand_ins.get(name) or spec.build()) for name, spec in keys.parameters.items() if spec.value is None
    ]
    fixed = {name: float(spec.value) for name, spec in keys.parameters.items() if spec.value is not None}
    space = Space((*free, *_estimated_noise(keys).values(), *hyperparameters), fixed, tuple(constraints))
    if space.feasible_share < MIN_FEASIBLE:
        raise source.error(
            ["constraints"],
            "these leave almost none of the prior. Check their direction, or narrow the priors to suit them.",
        )
    return space
