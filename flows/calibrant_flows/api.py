"""The Python interface. A `campaign` is a loaded one, a `Result`, or the path to its file, folder or store."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import wraps
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from calibrant.config.arguments.campaign import campaign_of_call
from calibrant.config.arguments.source import FIRST_LINE
from calibrant.config.campaign import Campaign
from calibrant.config.loading import load
from calibrant.errors import InputError
from calibrant.io.manual.asking import table_of_runs
from calibrant.io.tables.frames import as_frame
from calibrant.report.migrated import has_current_result
from calibrant.report.result import Result
from calibrant.simulators.identity import differences
from calibrant.simulators.owed import RunsOwed
from calibrant.spelling import Caller, addressing, option
from calibrant.store.layout import Layout
from calibrant.store.store import Store
from calibrant_flows.console.manual import show_owed, show_receipt
from calibrant_flows.driver import drive
from calibrant_flows.manual import ask_for_runs, tell_results
from calibrant_flows.opening import opened
from calibrant_flows.options import Options, options_from
from calibrant_flows.studies.prediction import predict_at
from calibrant_flows.studies.questions import answer_questions, questions_named
from calibrant_flows.studies.sensitivity import rank_parameters
from calibrant_flows.studies.suggestion import suggest_experiments
from calibrant_flows.studies.validation import cross_validate

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]

_FEWEST_DRAWS = 10
"""With fewer, the ends of a 95% interval would mean nothing."""


class RunResult(Result):
    """The `calibrant.Result` that `calibrate` and `run` return. It can also predict, which may run the simulator."""

    def __init__(self, campaign: Campaign, workers: int | None, cluster: PathLike | None, quiet: bool) -> None:
        super().__init__(Layout(campaign.store_path))
        self._campaign_file = campaign.path
        self._workers = workers
        self._cluster = None if cluster is None else Path(cluster).absolute()
        self._quiet = quiet

    def predict(
        self,
        at: PathLike | pd.DataFrame | Mapping[str, Any] | None = None,
        *,
        draws: int | None = None,
        budget: int | None = None,
        samples: PathLike | None = None,
        workers: int | None = None,
        cluster: PathLike | None = None,
        quiet: bool | None = None,
    ) -> pd.DataFrame:
        """Predict every output at the controls and coordinates of a table, as `calibrant_flows.predict` does.

        Any runs are made where those of the campaign were, unless `workers` or `cluster` says otherwise.
        """
        if workers is None and cluster is None:
            workers, cluster = self._workers, self._cluster
        quiet = self._quiet if quiet is None else quiet
        with _called_from_python(self._campaign_file) as loaded:
            return predict(
                loaded, at, draws=draws, budget=budget, samples=samples, workers=workers, cluster=cluster, quiet=quiet
            )


class _CallResult(RunResult):
    """The result of one call of `calibrate`. It never passes off the answer of a later call as its own.

    It keeps a copy of its summary and its draws, for when such a call has replaced them in the store.
    """

    def __init__(self, campaign: Campaign, workers: int | None, cluster: PathLike | None, quiet: bool) -> None:
        super().__init__(campaign, workers, cluster, quiet)
        self._digest = Store(self._layout).attributes.get("digest")
        stored = Result(self._layout)
        self._own_summary = stored.summary()
        self._own_posterior = stored.posterior if self._own_summary["status"] == "complete" else None

    def summary(self) -> dict[str, Any]:
        if self._own_posterior is not None and self._is_replaced():
            return deepcopy(self._own_summary)
        return self._unreplaced().summary()

    @property
    def posterior(self) -> "xr.Dataset":
        if self._own_posterior is not None and self._is_replaced():
            return self._own_posterior.copy(deep=True)
        return self._unreplaced().posterior

    def group(self, name: str) -> "xr.Dataset":
        return self._unreplaced().group(name)

    def plot(self, name: str = "posterior") -> "Figure":
        return self._unreplaced().plot(name)

    @wraps(RunResult.predict)
    def predict(self, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        self._unreplaced()
        return super().predict(*arguments, **keywords)

    def _is_replaced(self) -> bool:
        return bool(Store(self._layout).attributes.get("digest") != self._digest)

    def _unreplaced(self) -> Result:
        """Return a view of the store, or raise `InputError` if that now holds the answer of a later call."""
        if self._is_replaced():
            raise InputError(
                f"a later call with other arguments has replaced this result in {self.path}. To keep several whole, "
                "give each call a `store` of its own."
            )
        return Result(self._layout)


def calibrate(
    simulate: Callable[..., Any] | str | None = None,
    *,
    parameters: Mapping[str, Any],
    outputs: Mapping[str, Any],
    observations: PathLike | pd.DataFrame | Mapping[str, Any] | None = None,
    coordinate: str | Sequence[str] | None = None,
    controls: Mapping[str, Any] | Sequence[str] | None = None,
    method: Mapping[str, Any] | str = "emulator",
    store: PathLike = "calibration.zarr",
    seed: int = 0,
    version: str | int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    tracking: bool = True,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
    **keys: Any,
) -> RunResult:
    """Calibrate a Python callable against a table of measurements. The same call again resumes.

    Args:
        simulate: Takes each parameter and control by keyword, and the coordinate if it has such an argument. Returns a
            dict of the outputs, or the bare values of an only one. Leave it out for a `command`, a `table` of runs or
            `manual=True`.
        parameters: A prior for each name: a dict of a campaign file's keys, or a distribution of `scipy.stats`.
        outputs: A dict for each output, with its `noise` if it is measured.
        observations: A table with a column for each control, the coordinate and each measured output; or its path.
        coordinate: The column along which outputs are curves, such as time.
        controls: The conditions that differ between experiments: their names, or a dict of keys for each.
        method: A method's name, or a dict of its keys.
        store: Where the runs and results are kept. A campaign file and a folder of inputs are written beside it.
        seed: Fixes every random draw.
        version: Stands for the callable's identity: stored runs are reused for as long as it stays the same.
        workers: How many local workers to use. By default, one a core.
        cluster: The profile of a cluster to use in their place.
        tracking: Whether to show the campaign in Prefect.
        retry_failed: Whether to run the failed runs again.
        keep_runs: Whether to keep the stored runs although the simulator has changed.
        fresh: Whether to move the store aside, and start afresh.
        quiet: Whether to show no progress.
        **keys: Any other key from the top of a campaign file, or of its [simulator] or [observations].

    Raises:
        calibrant.InputError: An argument is wrong, or the store holds the runs of another simulator.
        calibrant.CampaignError: The campaign could not go on. Every finished run is kept, as it is on an interrupt.
    """
    arguments = {"seed": seed, "parameters": parameters, "controls": controls, "observations": observations}
    arguments |= {"coordinate": coordinate, "outputs": outputs, "method": method, **keys}
    with campaign_of_call(simulate, None if version is None else str(version), arguments, store) as (campaign, save):
        options = options_from(workers, cluster, retry_failed, keep_runs, fresh, quiet)
        with suppress(RunsOwed):  # Its result says that it is waiting, and serves for `ask` and `tell`.
            drive(campaign, options, tracking, on_start=save)
    return _CallResult(campaign, workers, cluster, quiet)


def run(
    campaign: PathLike | Campaign,
    *,
    workers: int | None = None,
    cluster: PathLike | None = None,
    tracking: bool = True,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> RunResult:
    """Run a campaign, or carry it on, as `calibrant run` does.

    Raises `calibrant.InputError` or `calibrant.CampaignError` where the command would exit with 2 or 1, and
    `KeyboardInterrupt` if it is interrupted or cancelled.
    """
    with _called_from_python(campaign) as loaded:
        options = options_from(workers, cluster, retry_failed, keep_runs, fresh, quiet)
        drive(loaded, options, tracking)
    return RunResult(loaded, workers, cluster, quiet)


def ask(
    campaign: PathLike | Campaign,
    *,
    folders: PathLike | None = None,
    form: PathLike | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    retry_failed: bool = False,
    keep_runs: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Return the runs to make by hand, as `calibrant ask` prints them: `run`, each input, and any `seed`.

    It first carries the campaign on as far as the runs that were told allow. An empty table means that it is complete.
    """
    with _called_from_python(campaign) as loaded:
        options = options_from(workers, cluster, retry_failed, keep_runs, fresh, quiet)
        runs = ask_for_runs(loaded, options, Path(folders) if folders else None, Path(form) if form else None)
    if not quiet:
        show_owed(loaded, runs)
    return table_of_runs(loaded, runs)


def tell(
    campaign: PathLike | Campaign,
    frame: PathLike | pd.DataFrame | Mapping[str, Any],
    *,
    replace: bool = False,
    keep_runs: bool = False,
    quiet: bool = False,
) -> None:
    """Store the results of runs that `ask` gave, as `calibrant tell` does.

    `frame` has the columns `run`, the coordinate and the outputs, and optionally `failed` and the inputs. It may also
    be the path of such a table, or of the runs' folders. If this raises `calibrant.InputError`, nothing was stored.
    A second, different result for a run is refused, unless it is to `replace` the first.
    """
    with _called_from_python(campaign) as loaded:
        options = Options(keep_runs=keep_runs, quiet=quiet)
        receipt = tell_results(loaded, _table_or_path(frame, "frame"), options, replace)
    if not quiet:
        show_receipt(loaded, receipt)


def predict(
    campaign: PathLike | Campaign,
    at: PathLike | pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    draws: int | None = None,
    budget: int | None = None,
    samples: PathLike | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Predict every output at the controls and coordinates of a table, as `calibrant predict` does.

    Depending on the campaign's method, this may run the simulator. With a `budget`, it makes at most so many runs.
    The joint draws are written to the file `samples`.
    """
    loaded = _finished(campaign)
    if draws is not None and draws < _FEWEST_DRAWS:
        raise InputError(f"{draws} draws are too few for an interval. Ask for {_FEWEST_DRAWS} or more.")

    table = None if at is None else _table_or_path(at, "at")
    options = options_from(workers, cluster, quiet=quiet)
    return predict_at(loaded, table, draws, _checked_budget(budget), Path(samples) if samples else None, options)


def answer(
    campaign: PathLike | Campaign,
    names: str | Sequence[str] = (),
    *,
    budget: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Answer the campaign's questions, or those with some `names`, as `calibrant answer --json` does.

    It makes the runs that they need, and no more than `budget` in all.
    """
    loaded = _finished(campaign)
    questions = questions_named(loaded, [names] if isinstance(names, str) else names)
    with opened(loaded, options_from(workers, cluster, quiet=quiet)) as session:
        return answer_questions(session, questions, _checked_budget(budget))


def suggest(
    campaign: PathLike | Campaign,
    candidates: PathLike | pd.DataFrame | Mapping[str, Any],
    *,
    for_: str | None = None,
    count: int | None = None,
    budget: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Rank the experiments in a table of `candidates`, the best first, as `calibrant suggest` does.

    `for_` names the question or parameter that matters, and `count` asks for the best set of so many.
    """
    loaded = _finished(campaign)
    table = _table_or_path(candidates, "candidates")
    return suggest_experiments(
        loaded, table, for_, count, _checked_budget(budget), options_from(workers, cluster, quiet=quiet)
    )


def export(campaign: PathLike | Campaign, what: str, path: PathLike, *, draws: int | None = None) -> None:
    """Write the "runs" or the "posterior" to a file, or "decks" to a folder, as `calibrant export` does."""
    from calibrant.report.export import export as export_part

    export_part(Path(campaign), what, Path(path), draws)


def validate(
    campaign: PathLike | Campaign,
    truth: PathLike | None = None,
    *,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Leave out one experiment at a time and score its prediction, as `calibrant validate --json` does.

    Depending on the campaign's method, this may run the simulator. The scores are also written to the store.
    """
    loaded = _finished(campaign)
    with opened(loaded, options_from(workers, cluster, quiet=quiet)) as session:
        return cross_validate(session, None if truth is None else Path(truth))


def sensitivity(
    campaign: PathLike | Campaign,
    *,
    sets: int | None = None,
    workers: int | None = None,
    cluster: PathLike | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Rank the parameters by their influence, as `calibrant sensitivity --json` does.

    It first runs the simulator if the stored runs are too few, or if `sets` asks for so many choices of the parameters.
    """
    loaded = _loaded(campaign)
    with opened(loaded, options_from(workers, cluster, quiet=quiet)) as session:
        return rank_parameters(session, sets)


def _table_or_path(given: PathLike | pd.DataFrame | Mapping[str, Any], argument: str) -> Path | pd.DataFrame:
    """Return a path as it is, and anything else as a data frame. Raises `InputError` if it cannot be one."""
    if isinstance(given, str | os.PathLike):
        return Path(given)
    return as_frame(given, argument)


def _checked_budget(budget: int | None) -> int | None:
    if budget is not None and (not isinstance(budget, Integral) or budget < 0):
        raise InputError(f"{option('budget')} must be a whole number of runs, not {budget!r}.")
    return budget


def _loaded(campaign: PathLike | Campaign) -> Campaign:
    return campaign if isinstance(campaign, Campaign) else load(campaign)


@contextmanager
def _called_from_python(campaign: PathLike | Campaign) -> Iterator[Campaign]:
    """Give the loaded campaign, for a block whose messages spell flags as arguments; and keys too, if they were."""
    loaded = _loaded(campaign)
    with addressing(Caller(is_python=True, has_file=not loaded.source.text.startswith(FIRST_LINE))):
        yield loaded


def _finished(campaign: PathLike | Campaign) -> Campaign:
    """Load a campaign, and raise `InputError` unless its store holds the posterior of the campaign as it now is."""
    loaded = _loaded(campaign)
    layout = Layout(loaded.store_path)
    store = Store(layout)
    attributes = store.attributes
    if "result" not in attributes:
        raise InputError(f"{layout.root} has no posterior yet. Finish the campaign with `calibrant resume`.")
    if has_current_result(store, loaded):
        return loaded

    # The coordinates are left out of the comparison, since only importing the simulator shows whether it takes any.
    changes = differences(attributes["simulator"], {**loaded.simulator.identity, "coordinates": {}})
    what = f"the simulator has changed ({'; '.join(changes)})" if changes else "the campaign has changed"
    raise InputError(f"{loaded.path}: {what} since its posterior was found. Undo that, or run it again.")
