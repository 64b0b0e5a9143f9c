"""The Prefect flows behind the UI's Run buttons. The UI shows their docstrings to the user."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from prefect import flow, states
from prefect.client.schemas.objects import State
from prefect.exceptions import CancelledRun, FailedRun
from prefect.runtime import flow_run

from calibrant.config.loading import load
from calibrant.errors import CalibrantError, InputError
from calibrant.simulators.owed import RunsOwed
from calibrant.store.layout import Layout
from calibrant_flows import driver, submitting
from calibrant_flows.options import Options, options_from, with_last_resources
from calibrant_flows.tracking.environment import restore_proxies


def _run_name() -> str:
    """Return a name for the present flow run: that of its campaign file, or of the folder of a `campaign.toml`."""
    path = Path(flow_run.parameters["campaign"])
    return path.parent.name if path.name == "campaign.toml" else path.stem


@flow(name="calibrant-start", flow_run_name=_run_name)
def start(campaign: str, cluster: str | None = None, workers: int | None = None, submit: bool = False) -> State:
    """Run a campaign, or carry it on.

    Args:
        campaign: The campaign file or its folder, on the machine that runs `calibrant serve`.
        cluster: A cluster profile. Without one, the workers are local.
        workers: How many local workers.
        submit: Run the driver as a batch job too.
    """
    return _outcome_of(lambda: _drive_or_submit(campaign, options_from(workers, cluster), submit))


@flow(name="calibrant-resume", flow_run_name=_run_name)
def resume(campaign: str, retry_failed: bool = False, submit: bool = False) -> State:
    """Carry on a campaign that has begun, where it last ran.

    Args:
        campaign: The campaign file or its folder, on the machine that runs `calibrant serve`.
        retry_failed: Run the failed runs again.
        submit: Run the driver as a batch job.
    """
    options = Options(retry_failed=retry_failed)
    return _outcome_of(lambda: _drive_or_submit(campaign, with_last_resources(Layout.of(campaign), options), submit))


def _outcome_of(work: Callable[[], None]) -> State:
    """Do a flow's work, and return the state in which it ends. Raising an expected error would log its traceback."""
    logging.getLogger("prefect.flow_runs").addFilter(_is_not_own_traceback)
    restore_proxies()
    try:
        work()
    except KeyboardInterrupt:
        return states.Cancelled(message="Finished runs are kept.")
    except RunsOwed as owed:
        return states.Completed(name="Waiting", message=str(owed))
    except CalibrantError as error:
        return states.Failed(message=str(error))
    return states.Completed()


def _is_not_own_traceback(record: logging.LogRecord) -> bool:
    """Say whether a record is more than Prefect's traceback for a state that the flow itself has returned."""
    return not (record.exc_info and isinstance(record.exc_info[1], FailedRun | CancelledRun))


def _drive_or_submit(campaign: str, options: Options, submit: bool) -> None:
    """Drive the campaign in this process, as the present flow run; or submit its driver as a batch job."""
    if not submit:
        # Prefect prints the messages already.
        driver.drive(load(campaign), replace(options, quiet=True), tracking=True, flow_run=flow_run.id)
    elif options.profile:
        submitting.submit(load(campaign), options, tracking=True)
    else:
        raise InputError("`submit` needs a cluster profile. Give one, or leave it off.")
