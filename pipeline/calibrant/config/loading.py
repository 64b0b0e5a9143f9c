"""Loading a campaign: from the path of its file to a checked `Campaign`.

An `Axis` is one estimated quantity with its prior.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calibrant import spelling
from calibrant.config.campaign import Campaign
from calibrant.config.features import uses_in_data, uses_in_keys
from calibrant.config.history import History
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.limits import require_within_limits
from calibrant.config.measurements.discrepancy import with_discrepancies
from calibrant.config.measurements.noise import noise_name, unknown_noise_prior
from calibrant.config.measurements.reading import read_observations
from calibrant.config.measurements.reference import Reference
from calibrant.config.methods import Method, chosen_method
from calibrant.config.options import method_options
from calibrant.config.priors.correlations import read_copulas
from calibrant.config.priors.earlier import Earlier, read_earlier
from calibrant.config.priors.samples import Samples, read_samples
from calibrant.config.priors.specimens import with_populations
from calibrant.config.questions import read_question
from calibrant.config.refusals import require_compatible
from calibrant.config.run_table import RunTable
from calibrant.config.simulator.builder import Builder
from calibrant.config.simulator.context import Context
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.model.data.data import Data
from calibrant.model.data.measurements import Output
from calibrant.model.priors.constraints import Constraint
from calibrant.model.priors.joint.dependence import Dependence
from calibrant.model.priors.prior import MIN_FEASIBLE, Axis, Prior
from calibrant.simulators.seeds import SEED_NAME
from calibrant.simulators.simulator import FAILED_COLUMN, RUN_COLUMN
from calibrant.store.layout import campaign_file


def load(path: str | os.PathLike[str]) -> Campaign:
    """Read a campaign file, or a folder's `campaign.toml`, with its observations. Runs none of the user's code.

    Raises `InputError` if anything in them is wrong.
    """
    file = campaign_file(path)
    if not file.exists():
        raise InputError(f"{file}: no such campaign file. Check the path, or start one with `calibrant init`.")

    source = Source.read(file)
    return campaign_from(source.parse(CampaignKeys), source)


def campaign_from(keys: CampaignKeys, source: Source) -> Campaign:
    """Return the campaign that some keys describe. Their `source`, a file or a call, names the places of errors."""
    source = replace(source, folder_key=keys.folder)
    method = chosen_method(keys, source)
    _require_distinct_names(keys, source)
    _require_something_to_calibrate(keys, source)
    uses = uses_in_keys(keys)
    require_compatible(uses, source)
    if method.require_roles:
        method.require_roles(keys, source)

    campaign = _assemble(keys, source, method)
    require_within_limits(campaign)
    require_compatible([*uses, *uses_in_data(campaign)], source)
    return campaign


def _require_distinct_names(keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if the name of a parameter, a control or an output is empty, or already means something."""
    meanings = dict.fromkeys([keys.observations.curve_coordinate, *keys.observations.coordinate], "the coordinate")
    for output_name, output in keys.outputs.items():
        for name in [noise_name(output_name, key) for key in output.noise.estimated_keys] if output.noise else []:
            if name in meanings:
                message = f"its noise would be called '{name}', which names {meanings[name]}. Rename it."
                raise source.error(["outputs", output_name], message)
            meanings[name] = f"the noise of '{output_name}'"
    for name in ("chain", "draw"):
        meanings[name] = "a dimension of the posterior"
    if keys.simulator.manual:
        if not {RUN_COLUMN, FAILED_COLUMN}.isdisjoint(meanings):
            message = f"tables of manual runs need the names '{RUN_COLUMN}' and '{FAILED_COLUMN}'. Rename it."
            raise source.error(["observations", "coordinate"], message)
        meanings |= dict.fromkeys([RUN_COLUMN, FAILED_COLUMN], "a column of the tables of manual runs")
    if keys.simulator.stochastic and SEED_NAME in (*keys.parameters, *keys.controls, *meanings):
        section = next((name for name in ("parameters", "controls") if SEED_NAME in getattr(keys, name)), None)
        message = f"a stochastic simulator gets a '{SEED_NAME}' of its own for each run. Remove this one, or rename it."
        raise source.error([section, SEED_NAME] if section else ["observations", "coordinate"], message)

    for section, meaning in (("parameters", "a parameter"), ("controls", "a control"), ("outputs", "an output")):
        for name in getattr(keys, section):
            if not name.strip():
                raise source.error([section], "a name is empty. Give it one.")
            if name in meanings:
                raise source.error([section, name], f"'{name}' already names {meanings[name]}. Rename one.")
            meanings[name] = meaning

    fidelity = keys.simulator.fidelity
    if fidelity and not fidelity.name.strip():
        raise source.error(["simulator", "fidelity"], "its name is empty. Give that of the simulator's input.")
    if fidelity and fidelity.name in meanings:
        message = f"'{fidelity.name}' already names {meanings[fidelity.name]}. Remove that, since the levels set it."
        raise source.error(["simulator", "fidelity"], message)


def _require_something_to_calibrate(keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` unless some output is measured, and some parameter is not fixed."""
    if not any(output.noise for output in keys.outputs.values()):
        raise source.error(["outputs"], "no output is measured. Give `noise` to each one that is.")
    if all(parameter.value is not None for parameter in keys.parameters.values()):
        raise source.error(["parameters"], "there is nothing to calibrate. Give a parameter a prior.")


def _assemble(keys: CampaignKeys, source: Source, method: Method) -> Campaign:
    """Read the files that the keys name, and put the campaign together."""
    history = History.of(source.path)
    observations = read_observations(keys, source, history.origin)
    outputs, hyperparameters = with_discrepancies(keys, source, observations)
    samples = read_samples(keys, source, role="upstream")
    earlier = read_earlier(keys, source)
    prior = _joint_prior(keys, source, [*_noise_axes(keys, outputs), *hyperparameters], samples, earlier)

    builder = Builder(Context(keys, source, observations, history), prior)
    simulator = builder.simulator(outputs)
    cheap_model = None
    if keys.method.mean:
        measured_outputs = [output for output in outputs if output.measured]
        cheap_model = builder.python_simulator(["method", "mean"], keys.method.mean, measured_outputs)
        cheap_model = replace(cheap_model, is_stochastic=False, fidelity=None)

    reference = Reference.read(keys, source, observations)
    data = Data(outputs, observations.experiments, observations.controls, keys.observations.curve_coordinate)
    table = None
    if keys.simulator.table:
        table = RunTable.locate(keys.simulator.table, source)
        table = table.assuming(keys.simulator.table.assume, prior, data, simulator.fidelity, source)
    campaign = Campaign(
        source=source,
        _keys=keys,
        method=method,
        simulator=simulator,
        levels=simulator.levels()[-1:],
        prior=with_populations(keys, source, prior, observations.experiments),
        data=data,
        stochastic=keys.simulator.stochastic,
        has_table=table is not None,
        probes_in_table=table.probe_count if table else 0,
        options=method_options(keys, method, data),
        seed=keys.seed,
        cheap_model=cheap_model,
        columns=observations.columns,
        table=table,
        reference=reference,
        samples=samples,
        earlier=earlier,
        units=observations.units,
        loop=observations.loop,
        notices=(*observations.notices, *_notices_of_realisations(keys, outputs)),
    )
    return replace(campaign, questions=tuple(read_question(campaign, name, builder) for name in keys.questions))


def _notices_of_realisations(keys: CampaignKeys, outputs: Sequence[Output]) -> Iterator[str]:
    """Yield a sentence if physical scatter is shared by repeated measurements that no label has made one experiment."""
    if keys.simulator.stochastic != "physical" or keys.observations.experiment:
        return
    for output in outputs:
        if output.measured is None:
            continue
        measured = output.measured
        coordinates = np.zeros(len(measured.values)) if measured.coordinate is None else measured.coordinate
        if len(np.unique([measured.experiment, coordinates], axis=1).T) < len(coordinates):
            yield (
                f"Repeated values of '{output.name}' count as readings of one realisation. If each is an experiment of "
                f"its own, label them in a column, and name that {spelling.under('observations')}: "
                f"{spelling.keyword('experiment', '…')}."
            )
            return


def _joint_prior(
    keys: CampaignKeys,
    source: Source,
    error_axes: list[Axis],
    samples: tuple[Samples, ...],
    earlier: tuple[Earlier, ...],
) -> Prior:
    """Return the space of all that is estimated: the parameters, and then the `error_axes`.

    An upstream parameter that is given by `samples` gets a uniform prior over their range, as a stand-in for the draws.
    """
    constraints = _constraints(keys, source)
    priors_from_draws = {name: group.stand_in(name) for group in samples for name in group.draws}
    dependences: list[Dependence] = []
    for entry in earlier:
        priors_from_draws |= dict(zip(entry.density.names, entry.density.marginals, strict=True))
        dependences.append(entry.density)
    dependences += read_copulas(keys, source)

    parameter_axes = []
    fixed = {}
    for name, parameter in keys.parameters.items():
        if parameter.value is not None:
            fixed[name] = float(parameter.value)
        elif name in priors_from_draws:
            parameter_axes.append(Axis(name, priors_from_draws[name], role=parameter.role))
        else:
            parameter_axes.append(Axis(name, parameter.build(), role=parameter.role, is_whole=parameter.integer))

    axes = (*parameter_axes, *error_axes)
    prior = Prior(axes, fixed, constraints, tuple(dependences))
    if prior.feasible_share < MIN_FEASIBLE:
        raise source.error(
            ["constraints"],
            "these leave almost none of the prior. Check their direction, or narrow the priors to suit them.",
        )
    return prior


def _constraints(keys: CampaignKeys, source: Source) -> tuple[Constraint, ...]:
    """Parse the campaign's constraints. Raises `InputError` for one that is no inequality in its parameters."""
    try:
        return tuple(Constraint.parse(text, keys.parameters) for text in keys.constraints)
    except ValueError as error:
        # A message that ends in "Did you mean ...?" takes no full stop.
        message = f"{error}.".replace("?.", "?")
        raise source.error(["constraints"], message) from None


def _noise_axes(keys: CampaignKeys, outputs: Sequence[Output]) -> list[Axis]:
    """Return an axis for each parameter of a noise that is estimated."""
    axes = []
    for output in outputs:
        noise = keys.outputs[output.name].noise
        if noise is None or output.measured is None:
            continue
        priors = {"scale": unknown_noise_prior(output.measured.values)} if noise.unknown else {}
        for key, prior in (priors | noise.priors).items():
            axes.append(Axis(noise_name(output.name, key), prior, is_noise=True))
    return axes
