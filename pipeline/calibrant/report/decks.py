"""Ready folders of a program's input files: for each experiment, at the posterior's mode or at some of its draws."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from calibrant import spelling
from calibrant.arrays import Array, even_indices
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.manual.asking import AskedRun, deck_texts, make_folder
from calibrant.report.result import Result
from calibrant.simulators.external.dakota import PARAMETERS_FILE
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.run_folder import fill_folder


def write_decks(campaign: Campaign, result: Result, parent: Path, draws: int | None) -> pd.DataFrame:
    """Write a folder for each experiment in `parent`; with `draws`, in `draw-1` and so on within that.

    Returns a table of each folder's inputs.
    """
    program = campaign.simulator
    if not isinstance(program, Program):
        message = "decks are a program's input files, and this is none. `calibrant summary` has each parameter's mode."
        raise campaign.error(["simulator"], message)
    if parent.exists() and (not parent.is_dir() or any(parent.iterdir())):
        raise InputError(f"{parent} exists already, and may hold results. Choose a new folder.")

    rows: list[dict[str, float | str]] = []
    for place, estimates in _estimates(result, draws).items():
        for index, name in enumerate(_folder_names(campaign)):
            run = _run_of(campaign, index, estimates, seed=len(rows) + 1)
            texts = deck_texts(program, run)
            if program.dakota:
                length = len(program.dakota.coordinates or program.measured_coordinates(run.inputs) or ())
                values = program.template_values(run.given, run.coordinates)
                texts[PARAMETERS_FILE] = program.dakota.format_parameters(values, length)
            make_folder(parent / place / name)
            fill_folder(parent / place / name, program, run.inputs, texts, may_link=False)
            rows.append({"folder": str(Path(place, name)), **run.given})
    return pd.DataFrame(rows)


def _estimates(result: Result, draws: int | None) -> dict[str, Mapping[str, float]]:
    """Return the value of each quantity in the summary, by the folder that is to hold their decks."""
    posterior = result.posterior
    summary = result.summary()
    if summary.get("outdated") or any("mode" not in statistics for statistics in summary["parameters"].values()):
        raise InputError(f"{result.path}: its posterior is not of the campaign as it now is. Run that again.")
    if draws is None:
        return {"": {name: statistics["mode"] for name, statistics in summary["parameters"].items()}}

    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    if not 1 <= draws <= count:
        raise InputError(f"{spelling.option('draws')} must be from 1 to the posterior's {count}, not {draws}.")
    columns: dict[str, Array] = {}
    for name, variable in posterior.items():
        values = variable.to_numpy().reshape(count, -1)[even_indices(count, draws)]
        labels = variable[variable.dims[2]].to_numpy().tolist() if variable.ndim == 3 else []
        columns |= dict(zip([f"{name}[{label}]" for label in labels] or [str(name)], values.T, strict=True))
    width = len(str(draws))
    return {f"draw-{row + 1:0{width}}": {name: float(columns[name][row]) for name in columns} for row in range(draws)}


def _run_of(campaign: Campaign, index: int, estimates: Mapping[str, float], seed: int) -> AskedRun:
    """Return one experiment's run. A parameter that the method held, and so has no estimate, is at its median."""
    prior = campaign.prior
    medians = prior.specimens.all_alike(prior.medians()[None])[0]
    values = np.array(
        [estimates.get(name, median) for name, median in zip(prior.specimens.names, medians, strict=True)]
    )
    own = prior.specimens.of_experiments(values)[index if prior.populations else 0]
    inputs = {**prior.inputs(own), **campaign.data.experiments[index].controls}
    coordinates = campaign.data.grid_at(inputs)
    return AskedRun(index, {**inputs, **campaign.level.inputs}, seed if campaign.stochastic else None, coordinates, "")


def _folder_names(campaign: Campaign) -> list[str]:
    """Return the experiments' names with only what any file system takes, and numbered if those are not distinct."""
    names = [re.sub(r"[^\w.=+-]+", "_", experiment.name).strip("._-")[:80] for experiment in campaign.data.experiments]
    if all(names) and len({name.casefold() for name in names}) == len(names):
        return names
    return [f"{number}-{name}".rstrip("-") for number, name in enumerate(names, 1)]
