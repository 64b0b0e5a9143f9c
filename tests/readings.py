"""What a campaign reads from its measurements, and from one run of its program."""

import contextlib

import numpy as np

import calibrant
from calibrant.simulators.external.call import ProgramCall


def measured(file):
    """The first output's values by the experiments' names."""
    campaign = calibrant.load(file)
    _, values = campaign.data.observed[0]
    by_name = enumerate(experiment.name for experiment in campaign.data.experiments)
    return {name: values.values[values.experiment == index].tolist() for index, name in by_name}


def one_run(file, **inputs):
    """The inputs and outputs of a run, made in this process, with the first experiment's controls."""
    campaign = calibrant.load(file)
    program = campaign.simulator
    inputs = program.as_run({**(inputs or {"k": 2.7304}), **campaign.data.experiments[0].controls})
    wanted = program.measured_coordinates(inputs)
    with contextlib.chdir("."):  # A reader in Python changes the working directory.
        return inputs | ProgramCall(program)(inputs, None if wanted is None else np.array(wanted))
