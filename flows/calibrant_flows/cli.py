"""The `calibrant` command: its list of subcommands, and its exit codes. The subcommands are in `commands/`."""

import atexit
import gc
import os
import sys
from typing import Annotated

import typer

from calibrant.errors import CalibrantError, InputError, explaining_numerical_failures
from calibrant_flows.commands import manual, monitoring, preparing, results, running, studies

_EXIT_FAILED = 1
_EXIT_BAD_INPUT = 2
_EXIT_INTERRUPTED = 130

app = typer.Typer(
    help="Bayesian calibration of expensive simulators.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

# In the order of `calibrant --help`. A function's name is its command's, and its docstring is the help.
app.command()(preparing.init)
app.command()(preparing.check)
app.command()(running.run)
app.command()(running.resume)
app.command()(running.submit)
app.command(hidden=True)(running.drive)
app.command()(manual.ask)
app.command()(manual.tell)
app.command()(monitoring.status)
app.command()(monitoring.cancel)
app.command()(results.summary)
app.command()(studies.synthesize)
app.command()(studies.predict)
app.command()(studies.answer)
app.command()(studies.suggest)
app.command()(studies.validate)
app.command()(studies.sensitivity)
app.command()(results.report)
app.command()(results.export)
app.command()(monitoring.ui)
app.command()(monitoring.serve)


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if wanted:
        from importlib.metadata import version

        print(f"calibrant {version('calibrant')}")
        raise typer.Exit


@app.callback()
def _options_before_the_command(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Declare `--version`, which its own callback handles."""


def main() -> None:
    """Run the command line. An error that the user can mend is printed as one message, with no traceback."""
    _start_lightly()
    command = typer.main.get_command(app)
    try:
        with explaining_numerical_failures():
            command(prog_name="calibrant")
    except CalibrantError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT if isinstance(error, InputError) else _EXIT_FAILED)
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        print(f"error: {error.filename}: {os.strerror(error.errno or 0)}. Choose another path.", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT)
    except SystemExit as stopped:
        if stopped.code == _EXIT_INTERRUPTED:
            print("Interrupted. Finished runs are kept.", file=sys.stderr)
        raise


def _start_lightly() -> None:
    """Tune the process for a quick start, before the large libraries are imported."""
    # Collecting garbage among all the imported modules, and once more at the end, would cost each command a second.
    gc.set_threshold(50_000, 3, 3)
    atexit.register(gc.freeze)
    # The driver uses one thread. Left alone, OpenBLAS starts one a core, which a login node's limits may not allow.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
