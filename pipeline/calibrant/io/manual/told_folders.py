"""Reading the results of manual runs from their folders, as `results` under [simulator] says."""

import filecmp
from itertools import zip_longest
from pathlib import Path

from calibrant.errors import InputError
from calibrant.io.manual.asking import AskedRun, deck_texts, manual_program
from calibrant.io.manual.told import NO_REASON, KnownRuns, Told, number_in
from calibrant.io.tables.text import read_text
from calibrant.simulators import jobs
from calibrant.simulators.external.program import Program
from calibrant.simulators.external.run_folder import files_to_place
from calibrant.simulators.outputs import RunFailure
from calibrant.simulators.process import process_for
from calibrant.simulators.simulator import FAILED_COLUMN

# Windows adds an extension to a new text file, and hides it.
_FAILURE_FILES = (FAILED_COLUMN, f"{FAILED_COLUMN}.txt")
# A reason is stored with its run and shown to the user, so it is cut to a readable size.
_MAX_REASON_CHARACTERS = 2000
_MAX_QUOTED_CHARACTERS = 80
# Files that were copied together may be dated in any order, but hardly further apart than this.
_COPYING_SECONDS = 1.0


def read_told_folders(known: KnownRuns, parent: Path) -> list[Told]:
    """Return what each run's folder in `parent` tells, or `parent` itself if it is one. Raises `InputError`."""
    program = manual_program(known.campaign)
    if not program.readers:
        message = 'to tell folders, say which file holds a run\'s outputs, like results = "out.csv". Or tell a table.'
        raise known.campaign.error(["simulator"], message)
    return [
        _read_folder(program, known.find(folder.name, str(folder)), folder) for folder in _run_folders(parent, program)
    ]


def require_inputs_unchanged(program: Program, run: AskedRun, folder: Path, mend: str) -> None:
    """Raise `InputError` if an input file in a run's folder is not the one that the campaign gives that run.

    Files that are absent pass. So do changes to the ends of lines and to the letter case of names, which a move between
    systems may make.
    """
    for name, text in deck_texts(program, run).items():
        file = _in_any_case(folder, name)
        if file is not None:
            _require_same_lines(file, text.encode("utf-8", "surrogateescape"), run, mend)
    for name, source in files_to_place(program, run.inputs).items():
        copy = None if name in program.deck.templates else _in_any_case(folder, name)
        if copy is not None and not filecmp.cmp(source, copy, shallow=False):
            _require_same_lines(copy, source.read_bytes(), run, mend)


def _in_any_case(folder: Path, name: str) -> Path | None:
    """Return the file of that name in a folder; or else one whose name differs only in letter case, if there is any."""
    if (folder / name).is_file():
        return folder / name
    for path in sorted(folder.rglob("*")):
        if path.relative_to(folder).as_posix().casefold() == name.casefold() and path.is_file():
            return path
    return None


def _run_folders(parent: Path, program: Program) -> list[Path]:
    """Return the folders in `parent` that are named like runs; or `parent` alone, if it is a run's own folder."""
    if number_in(parent.name) is None:  # A link that is named after a run keeps its name.
        parent = parent.resolve()
    folders = [entry for entry in parent.iterdir() if entry.is_dir() and number_in(entry.name) is not None]

    if number_in(parent.name) is not None:
        has_deck = any((parent / name).exists() for name in program.deck.templates)
        is_marked_failed = any((parent / name).exists() for name in _FAILURE_FILES)
        holds_other_runs = any(_result_files(program, folder) for folder in folders)
        if has_deck or _result_files(program, parent) or (is_marked_failed and not holds_other_runs):
            return [parent.absolute()]

    if not folders:
        raise InputError(f"{parent}: no folder in it is named after a run, like '7' or 'run-7'. Check the path.")
    return sorted(map(Path.absolute, folders), key=lambda folder: number_in(folder.name) or 0)


def _read_folder(program: Program, run: AskedRun, folder: Path) -> Told:
    """Return the outputs in one run's folder, the reason in its file `failed`, or nothing if it has not run yet."""
    mend = (
        "If the run was made so, make it again with the file as it was written. If the change does not alter the "
        "results, remove that file from the folder."
    )
    require_inputs_unchanged(program, run, folder, mend)
    for marker in folder.iterdir():
        if marker.name.casefold() in _FAILURE_FILES and marker.is_file():
            _require_no_later_result(program, run, marker)
            return Told(run, str(folder), reason=_reason_in(marker))
    if not _has_results(program, run, folder):
        return Told(run, str(folder))

    (values,) = process_for(program).map(jobs.read_folder, [(folder, run.given, run.coordinates)])
    if isinstance(values, RunFailure):
        raise InputError(
            f"{folder}: run {run.row} cannot be used: {str(values).removesuffix('.')}. Mend that, or move the folder "
            f"away until the run has ended. If it failed, put a file '{FAILED_COLUMN}' with the reason in it."
        )
    return Told(run, str(folder), values, folder=folder)


def _require_no_later_result(program: Program, run: AskedRun, marker: Path) -> None:
    """Raise `InputError` if a run that is marked as failed has since written a result file, as after a second try."""
    for file in _result_files(program, marker.parent):
        if file.stat().st_mtime > marker.stat().st_mtime + _COPYING_SECONDS:
            raise InputError(
                f"{marker}: this says that run {run.row} failed, but {file.name} is newer. Remove one of the two."
            )


def _result_files(program: Program, folder: Path) -> list[Path]:
    """Return those of the files which the readers name that a run's folder has."""
    paths = [folder / reader.file for reader in program.readers_for(folder) if reader.file]
    return [path for path in paths if path.exists()]


def _reason_in(file: Path) -> str:
    """Return the text of a file that marks its run as failed, which may be empty."""
    return read_text(file).strip()[:_MAX_REASON_CHARACTERS] or NO_REASON


def _has_results(program: Program, run: AskedRun, folder: Path) -> bool:
    """Say whether any result file is there. For a function that reads the whole folder, any new file counts."""
    if _result_files(program, folder):
        return True
    if all(reader.file for reader in program.readers):
        return False
    input_files = {*program.deck.templates, *files_to_place(program, run.inputs)}
    names = (file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    return any(name not in input_files for name in names)


def _require_same_lines(file: Path, expected: bytes, run: AskedRun, mend: str) -> None:
    """Raise `InputError` at the first line of a file that differs from the `expected`, but for blanks at its end."""
    found, asked = (raw.decode("utf-8-sig", "surrogateescape").splitlines() for raw in (file.read_bytes(), expected))
    pairs = zip_longest(found, asked, fillvalue="")
    for number, (found_line, expected_line) in enumerate(pairs, 1):
        if found_line.rstrip() != expected_line.rstrip():
            raise InputError(
                f"{file}, line {number}: run {run.row} was asked for with {_quoted(expected_line)}, but this says "
                f"{_quoted(found_line)}. {mend}"
            )


def _quoted(line: str) -> str:
    return repr(line.strip()[:_MAX_QUOTED_CHARACTERS])
