"""The folder in which one run of a program takes place: making it, filling it, and keeping or removing it."""

import os
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from calibrant.errors import InputError
from calibrant.simulators.call import RunPaths
from calibrant.simulators.external.program import Program
from calibrant.simulators.simulator import Inputs, names_a_file

# Larger files are linked. Copies are safer, since a solver may write to what it is given.
_MAX_COPIED_BYTES = 32 << 20

# Waits until its input closes, which happens when this process ends, and then removes the folder $0.
_REMOVAL_SCRIPT = 'trap "" TERM; read _; sleep 1; rm -rf "$0"'


class RunFolders:
    """Makes the folders for a program's runs, in the store or in a scratch folder on this node."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._scratch: Path | None = None

    @contextmanager
    def new(self, paths: RunPaths | None) -> Iterator[Path]:
        """Give an empty folder for one run, and afterwards remove it or keep it.

        A run that is stored has `paths`. Its folder is kept at `paths.folder` if the run raised an error, or if the
        campaign keeps all folders.
        """
        if paths:
            shutil.rmtree(paths.folder, ignore_errors=True)
        folder = self._place_for(paths)
        folder.mkdir()

        has_worked = False
        try:
            yield folder
            has_worked = True
        finally:
            is_wanted = not has_worked or self._program.keep == "all"
            _dispose(folder, keep_at=paths.folder if paths and is_wanted else None)

    def _place_for(self, paths: RunPaths | None) -> Path:
        """Return where a run takes place: in the store, unless it is not stored or the campaign sets `scratch`."""
        if paths and not self._program.scratch:
            return paths.folder
        return self._scratch_folder() / uuid.uuid4().hex[:12]

    def _scratch_folder(self) -> Path:
        """Return this process's scratch folder, which a shell removes once the process has gone, however it goes."""
        if self._scratch is None:
            self._scratch = Path(tempfile.mkdtemp(prefix="calibrant-", dir=self._scratch_parent()))
            removal = ["/bin/sh", "-c", _REMOVAL_SCRIPT, str(self._scratch)]
            # The reference keeps the shell's input open.
            self._remover = subprocess.Popen(
                removal, stdin=subprocess.PIPE, start_new_session=True, env={"PATH": os.defpath}
            )
        return self._scratch

    def _scratch_parent(self) -> Path | None:
        """Make and return the folder that `scratch` names, by default $TMPDIR. Return None for an unset $TMPDIR."""
        expanded = os.path.expandvars(self._program.scratch or "$TMPDIR")
        if expanded == "$TMPDIR":
            return None
        if "$" in expanded:
            raise InputError(f"scratch is '{expanded}', but that variable is not set where the runs are made.")

        parent = self._program.folder / Path(expanded).expanduser()
        parent.mkdir(parents=True, exist_ok=True)
        return parent


def fill_folder(
    folder: Path, program: Program, inputs: Inputs, texts: Mapping[str, str], may_link: bool = True
) -> None:
    """Put a run's input files in its folder.

    They are the `files_to_place`, and files with the contents `texts`, such as filled templates, which count where
    names clash. Without `may_link`, even large files are copied, so that the folder can go to another machine.
    """
    sources = files_to_place(program, inputs)
    for name in (*sources, *texts):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)

    for name, source in sources.items():
        if name in texts:
            continue
        if may_link and source.stat().st_size > _MAX_COPIED_BYTES:
            (folder / name).symlink_to(source)
        else:
            shutil.copy2(source, folder / name)  # With its old time, by which a run's changes to it show.

    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8", "surrogateescape")
        if text.startswith("#!"):
            (folder / name).chmod(0o755)


def files_to_place(program: Program, inputs: Inputs) -> dict[str, Path]:
    """Return by their names in its folder the files that a run's text controls name, and those that every run gets."""
    return {**_case_files(program.folder, inputs), **program.placed}


def _case_files(campaign_folder: Path, inputs: Inputs) -> dict[str, Path]:
    """Return the files inside the campaign's folder that a run's text controls name, by their relative paths."""
    paths = [Path(value) for value in inputs.values() if isinstance(value, str)]
    inside = [path for path in paths if not path.is_absolute() and ".." not in path.parts]
    return {str(path): campaign_folder / path for path in inside if names_a_file(campaign_folder, path)}


def _dispose(folder: Path, keep_at: Path | None) -> None:
    """Move the folder to `keep_at` unless it is there already. Remove it if that is None, or if the move fails."""
    if folder == keep_at:
        return
    if keep_at is not None:
        with suppress(OSError):
            shutil.move(folder, keep_at)
    shutil.rmtree(folder, ignore_errors=True)
