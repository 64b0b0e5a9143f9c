"""Finding the user's own programs and scripts in a command. They count as the simulator's code."""

import codecs
import os
import re
import shlex
import shutil
from pathlib import Path

from calibrant.config.simulator.context import Context
from calibrant.simulators.python import local_modules
from calibrant.simulators.simulator import names_a_file

_SCRIPT_EXTENSIONS = (".py", ".sh", ".pl", ".R", ".m", ".jl", ".awk")
_TOOLS = re.compile(
    r"(ba|da|k|z|t?c)?sh|[gm]?awk|python[\d.]*|perl|env|exec|time|timeout|nice|srun|mpirun|mpiexec|aprun|echo|printf"
    r"|cat|cp|mv|rm|ln|mkdir|touch|test|\[|true|false|sleep|sed|e?grep|cut|tr|head|tail|tee|sort|paste|tar|gzip"
)
_STREAMS = ("/dev/std", "/dev/fd/", "/proc/")
# A compiled program has no lines, so only this much is read in search of a script's first one.
_FIRST_LINE_BYTES = 500


def files_of_command(context: Context, key: str, command: str | list[str]) -> list[str]:
    """Return the user's programs and scripts that the command names, with the modules that Python scripts import.

    They are named from the campaign's folder. `key` is "command" or "dakota". Raises `InputError` if the command starts
    with a file that could not be run.
    """
    words = _possible_file_names(command)
    made_files = _files_made_in_a_run(context)
    files = []
    for index, word in enumerate(words):
        has_placeholder = "{" in word or "$" in word
        if has_placeholder or Path(word) in made_files:
            continue

        if index == 0:
            is_code = _is_users_program(context, key, word)
        else:
            is_redirection_target = words[index - 1].endswith(">")
            is_code = not is_redirection_target and _is_users_script(context, word)
        if is_code:
            files += [word, *_imported_modules(context, word)]
    return files


def installed_files(context: Context, command: str | list[str]) -> dict[str, Path]:
    """Return by their words the files that a command names by absolute paths, and the programs found on `PATH`.

    Those that this machine lacks are left out, and so are the system's tools, whose updates change no result.
    """
    words = _possible_file_names(command)
    installed = {}
    for earlier, word in zip(["", *words], words, strict=False):
        if earlier.endswith(">") or _TOOLS.fullmatch(Path(word).name) or word.startswith(_STREAMS):
            continue
        path = word if Path(word).is_absolute() else ""
        if "/" not in word:
            path = shutil.which(word) or ""
        if path and names_a_file(context.folder, path) and os.access(path, os.R_OK):
            installed[word] = Path(path)
    return installed


def _possible_file_names(command: str | list[str]) -> list[str]:
    """Return the command's words without their quotes, and without options and assignments of variables."""
    if isinstance(command, str):
        # A placeholder may hold spaces, so it shrinks to "{}" before the command is split.
        shrunk = re.sub(r"\{\{.*?\}\}", "{}", command)
        try:
            words = shlex.split(shrunk)
        except ValueError:  # The shell will say what is wrong with its quotes.
            words = shrunk.split()
    else:
        words = command
    return [word.strip("'\";") for word in words if not re.match(r"-|\w+=", word)]


def _files_made_in_a_run(context: Context) -> set[Path]:
    """Return the files that templates make, and the result files. A stray copy beside the campaign is no code."""
    keys = context.keys.simulator
    template_targets = {Path(name) for name in keys.templates}
    result_files = {Path(result.file) for result in keys.results or () if result.file}
    return template_targets | result_files


def _is_users_program(context: Context, key: str, word: str) -> bool:
    """Return whether the command's first word is a file of the user's, rather than an installed program.

    Raises `InputError` if it is a relative path to nothing, or to a file that could not be run.
    """
    if Path(word).is_absolute():
        return False
    if "/" in word:
        context.require_file(["simulator", key], word)
    if not names_a_file(context.folder, word):
        return False
    _require_runnable(context, key, word)
    return True


def _is_users_script(context: Context, word: str) -> bool:
    """Return whether a later word of the command is a script, or a program behind a launcher as in `srun ./solver`."""
    if not names_a_file(context.folder, word):
        return False
    path = context.folder / word
    return path.suffix in _SCRIPT_EXTENSIONS or (word.startswith("./") and os.access(path, os.X_OK))


def _imported_modules(context: Context, file: str) -> list[str]:
    """Return the modules beside it that a Python script imports, by their paths from the campaign's folder."""
    path = context.folder / file
    if path.suffix != ".py":
        return []
    modules = local_modules(path) - {path}
    return sorted(os.path.relpath(module, context.folder) for module in modules)


def _require_runnable(context: Context, key: str, word: str) -> None:
    """Raise `InputError` if the file that the command starts with would fail to start in a run's folder."""
    path = context.folder / word
    with path.open("rb") as file:
        first_line = file.readline(_FIRST_LINE_BYTES)
    if not os.access(path, os.X_OK):
        raise context.error(key, f"{path} may not be run. Allow that with: chmod +x {shlex.quote(str(path))}")

    is_script = first_line.lstrip(codecs.BOM_UTF8).startswith(b"#!")
    has_byte_order_mark = not first_line.startswith(b"#")
    if is_script and (first_line.endswith(b"\r\n") or has_byte_order_mark):
        raise context.error(key, f"{path} was saved for Windows. Save it with Unix line ends and no byte-order mark.")

    is_path = "/" in word
    if key == "command" and (not is_path or ".." in Path(word).parts):
        mend = f"Write ./{path.name}"
        if is_path:
            mend += f', and list "{word}" under `files`'
        raise context.error(key, f"each run has a folder of its own, with the program in it. {mend}.")
