"""From the key `per` and the experiments' labels to a campaign's specimens."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibrant import spelling
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.source import Source
from calibrant.model.data.measurements import Experiment
from calibrant.model.priors.population import Population
from calibrant.model.priors.prior import Prior
from calibrant.model.priors.specimens import Specimens


def with_populations(keys: CampaignKeys, source: Source, prior: Prior, experiments: Sequence[Experiment]) -> Prior:
    """Return the prior with a population for each parameter that has `per`."""
    populations = []
    for axis in prior.of_parameters().axes:
        parameter = keys.parameters[axis.name]
        if parameter.per is None:
            continue
        label_of_experiment = _labels(axis.name, parameter.per, experiments, source)
        index_of_label = {label: index for index, label in enumerate(dict.fromkeys(label_of_experiment))}
        specimen_of_experiment = np.array([index_of_label[label] for label in label_of_experiment])
        mu, sigma = parameter.population_moments() or (0.0, 1.0)
        labels = tuple(index_of_label)
        populations.append(Population(axis.name, parameter.per, labels, specimen_of_experiment, axis.prior, mu, sigma))
    prior = replace(prior, populations=tuple(populations))
    _require_free_names(prior.specimens, keys, source)
    return prior


def _labels(name: str, per: str, experiments: Sequence[Experiment], source: Source) -> list[str]:
    """Return the label of each experiment's specimen. Raises `InputError` unless they tell at least two apart."""
    place = ["parameters", name, "per"]
    if per != "experiment":
        labels = [experiment.labels[per] for experiment in experiments]
        if len(set(labels)) < 2:
            raise source.error(place, f"'{per}' is '{labels[0]}' in all the measurements. Remove `per`, or add others.")
        return labels

    labels = [experiment.name for experiment in experiments]
    if len(labels) < 2:
        message = (
            "there is only one. "
            f'Name the column that tells them apart: experiment = "…" {spelling.under("observations")}.'
        )
        raise source.error(place, message)
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        message = f"{count} experiments are called '{label}'. Give each its own `name`, or name a column as `per`."
        raise source.error(place, message)
    return labels


def _require_free_names(specimens: Specimens, keys: CampaignKeys, source: Source) -> None:
    """Raise `InputError` if a hyperparameter, or the dimension of some specimens, would have a name that is taken."""
    estimated = {*specimens.prior.names, "chain", "draw"}
    for population in specimens.populations:
        for name in population.hyperpriors:
            if name in estimated or name in (*keys.parameters, *keys.controls, *keys.outputs):
                message = f"what is estimated of its population would be called '{name}', which is taken. Rename one."
                raise source.error(["parameters", population.name], message)
        if population.per in estimated:
            message = f"'{population.per}' names something in the posterior already. Rename the column."
            raise source.error(["parameters", population.name, "per"], message)
