"""The runs that a manual campaign is owed: as a table, as a blank form for their results, and as ready folders."""

import io
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.config.campaign import Campaign
from calibrant.errors import InputError
from calibrant.io.tables.formulas import write_csv
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.run_folder import fill_folder
from calibrant.simulators.owed import Order, read_orders
from calibrant.simulators.runs import seed_in_ledger
from calibrant.simulators.seeds import SEED_NAME
from calibrant.simulators.simulator import FAILED_COLUMN, RUN_COLUMN, Inputs
from calibrant.store.files import PARTIAL
from calibrant.store.ledger import PURPOSE, Ledger


@dataclass(frozen=True)
class AskedRun:
    """One run of a manual campaign, as the user is asked for it."""

    row: int
    """Its row in the ledger, the store's list of runs. The user knows it by this number."""
    inputs: Inputs
    """Its parameters and controls, in the order of the campaign file."""
    seed: int | None
    """For a stochastic simulator."""
    coordinates: Array | None
    """The values of the coordinate that its curves must reach, shape (points,)."""
    purpose: str

    @classmethod
    def of(cls, campaign: Campaign, ledger: Ledger, row: int, orders: Mapping[int, Order]) -> "AskedRun":
        """Return the run in a row. Without an order of its own, it must reach the measured coordinates."""
        stored = ledger.inputs(row)
        in_order = {name: stored[name] for name in campaign.input_names if name in stored}
        seed = seed_in_ledger(ledger, campaign.seed, row) if campaign.stochastic else None
        coordinates = (
            orders[row].coordinates if row in orders else campaign.data.grids.get(campaign.case_of_run(stored))
        )
        return cls(
            row, campaign.simulator.with_integers(in_order | stored), seed, coordinates, str(ledger[PURPOSE][row])
        )

    @property
    def given(self) -> Inputs:
        """All that the simulator is given: its inputs, and its seed if it has one."""
        return self.inputs if self.seed is None else {**self.inputs, SEED_NAME: self.seed}


def manual_program(campaign: Campaign) -> Program:
    """Return the templates and readers of a manual campaign. Raises `InputError` if the campaign is not one."""
    simulator = campaign.simulator
    if not isinstance(simulator, Program) or not simulator.is_manual:
        message = (
            "`ask` and `tell` are for runs that you make by hand. "
            f"Give `{spelling.keyword('manual', True)}`, or use `calibrant run`."
        )
        raise campaign.error(["simulator"], message)
    return simulator


def owed_runs(campaign: Campaign, ledger: Ledger) -> list[AskedRun]:
    """Return the runs that the campaign, as it now stands, has asked for and not been told."""
    orders = read_orders(ledger)
    rows = [row for row, order in orders.items() if order.campaign == campaign.digest]
    return [AskedRun.of(campaign, ledger, row, orders) for row in rows]


def table_of_runs(campaign: Campaign, runs: Sequence[AskedRun]) -> pd.DataFrame:
    """Return a row for each run: its number, its inputs, and its seed if the simulator is stochastic."""
    columns = [RUN_COLUMN, *campaign.input_names]
    if campaign.stochastic:
        columns.append(SEED_NAME)
    return pd.DataFrame([{RUN_COLUMN: run.row, **run.given} for run in runs], columns=columns)


def blank_form(campaign: Campaign, runs: Sequence[AskedRun]) -> pd.DataFrame:
    """Return a table that `tell` takes once it is filled in: a row for each run and point, with empty outputs."""
    rows = []
    for run in runs:
        asked = {RUN_COLUMN: run.row, **run.given}
        if run.coordinates is None:
            rows.append(asked)
            continue
        points = pd.DataFrame(campaign.frame.shown(run.coordinates))
        rows += [asked | {str(name): value for name, value in point.items()} for point in points.to_dict("records")]

    output_names = [output.name for output in campaign.data.outputs]
    columns = [*table_of_runs(campaign, []).columns, *campaign.frame.names, *output_names, FAILED_COLUMN]
    return pd.DataFrame(rows, columns=columns)


def require_templates(campaign: Campaign) -> None:
    """Raise `InputError` unless a manual campaign has templates to fill its runs' folders from."""
    if not manual_program(campaign).deck.templates:
        message = 'a folder for each run needs input files to write. Add templates = { "input.dat" = "input.j2" }.'
        raise campaign.error(["simulator"], message)


def deck_texts(program: Program, run: AskedRun) -> dict[str, str]:
    """Return the text of each input file that the templates make for a run, by its name in the run's folder."""
    texts = program.deck.write(program.template_values(run.given, run.coordinates)).files
    for name, template in program.deck.templates.items():
        if b"\r\n" in Path(template.place).read_bytes():  # It is meant for Windows, whose ends of lines it keeps.
            texts[name] = texts[name].replace("\n", "\r\n")
    return texts


def write_folders(program: Program, runs: Sequence[AskedRun], parent: Path) -> list[AskedRun]:
    """Make a folder in `parent` for each run, named by its number, and return the runs that had one already.

    A folder that exists may hold the user's results, so it is never touched. A new one appears whole or not at all.
    """
    make_folder(parent)
    had_folders = []
    for run in runs:
        folder = parent / str(run.row)
        if folder.exists():
            had_folders.append(run)
            continue
        partial = parent / f".{run.row}{PARTIAL}"
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        fill_folder(partial, program, run.inputs, deck_texts(program, run), may_link=False)
        partial.rename(folder)
    return had_folders


def write_form(campaign: Campaign, runs: Sequence[AskedRun], path: Path) -> None:
    """Write the `blank_form`. Raises `InputError` if another file is there, which may be a form that was filled in."""
    text = io.StringIO()
    write_csv(blank_form(campaign, runs), text)
    content = text.getvalue().encode()
    if path.exists() and (path.is_dir() or path.read_bytes() != content):
        raise InputError(f"{path} exists already, and may hold results. Choose another name for the form.")
    make_folder(path.parent)
    path.write_bytes(content)


def require_csv_name(path: Path) -> None:
    """Raise `InputError` if a form's name promises a workbook."""
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise InputError(f"{path}: the form is a CSV file. Call it {path.stem}.csv; it may be told as a workbook.")


def make_folder(folder: Path) -> None:
    """Make a folder unless it is there, or raise `InputError`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(f"{folder}: no folder can be made here ({error.strerror}). Choose another place.") from None
