"""Building a simulator that is a program, from a `command`, a `dakota` driver, or `manual`."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from calibrant.config.simulator.command_files import files_of_command, installed_files
from calibrant.config.simulator.context import Context
from calibrant.config.simulator.readers import build_readers, reader_modules
from calibrant.io.tables.blocks import read_block
from calibrant.model.data.measurements import Output, grids_of
from calibrant.simulators.external.dakota import PARAMETERS_FILE, RESULTS_FILE, Dakota, Response
from calibrant.simulators.external.deck import Deck
from calibrant.simulators.external.program import Program, case_name
from calibrant.simulators.external.templates.files import Template, read_templates
from calibrant.simulators.external.templates.jinja import JinjaTemplate
from calibrant.simulators.seeds import SEED_NAME
from calibrant.simulators.simulator import MANUAL, file_digests, files_under


def build_program(context: Context, outputs: Sequence[Output]) -> Program:
    """Return the program that [simulator] describes, or raise `InputError`."""
    keys = context.keys.simulator
    coordinate_names = context.keys.observations.coordinate
    known_names = [*context.input_names, *coordinate_names]
    if keys.stochastic:
        known_names.append(SEED_NAME)
    templates = _read_templates(context, known_names)

    if keys.manual:
        command_text = MANUAL
        command_files: list[str] = []
        placed = _files_to_place(context, keys.files)
        command: tuple[JinjaTemplate, ...] = ()
    elif keys.dakota:
        command_text = keys.dakota
        command_files = files_of_command(context, "dakota", keys.dakota)
        placed = _files_to_place(context, keys.files)
        command = _command_templates(context, "dakota", _dakota_command(context, keys.dakota, command_files))
    else:
        command_text = keys.command if isinstance(keys.command, str) else shlex.join(keys.command)
        command_files = files_of_command(context, "command", keys.command)
        placed = _files_to_place(context, [*keys.files, *command_files])
        command = _command_templates(context, "command", keys.command)

    used_names: set[str] = set()
    for template in (*command, *templates.values()):
        used_names |= template.used_names(known_names)

    readers = build_readers(context, outputs, input_files={*templates, *placed})
    modules = reader_modules(context, readers)
    code_files = [context.folder / name for name in (*command_files, *keys.files, *keys.templates.values())]
    return Program(
        function=command_text,
        code=file_digests(context.folder, code_files),
        deck=Deck(command, templates),
        dakota=_describe_dakota_files(context, outputs) if keys.dakota else None,
        placed=placed,
        installed={} if keys.manual else installed_files(context, keys.dakota or keys.command),
        readers=readers,
        reader_code=file_digests(context.folder, modules),
        takes_coordinate=not used_names.isdisjoint(coordinate_names),
        grids=_measured_coordinates(context),
        scratch=keys.scratch,
        keep=keys.keep,
        **context.common_fields(outputs),
    )


def _read_templates(context: Context, known_names: list[str]) -> dict[str, Template]:
    """Return the templates of the input files, by the name of the file that each makes."""
    files_by_target = context.keys.simulator.templates
    for target, file in files_by_target.items():
        is_back_to_front = (context.folder / target).is_file() and not (context.folder / file).exists()
        if is_back_to_front:
            raise context.error("templates", f'name the file to make first: {{ "{file}" = "{target}" }}.')
        context.require_inside_run_folder("templates", target)
        context.require_file(["simulator", "templates"], file)

    paths = [context.folder / file for file in files_by_target.values()]
    return dict(zip(files_by_target, read_templates(paths, known_names), strict=True))


def _command_templates(context: Context, key: str, command: str | list[str]) -> tuple[JinjaTemplate, ...]:
    """Return one template for a command that a shell runs, or one for each argument of a command that is a list."""
    place = context.source.place(["simulator", key])
    if isinstance(command, str):
        return (JinjaTemplate(place, command, is_shell=True),)
    return tuple(JinjaTemplate(place, argument) for argument in command)


def _files_to_place(context: Context, names: Sequence[str]) -> dict[str, Path]:
    """Return the files that some names of files and folders stand for, by their paths in a run's folder.

    Files keep their place below the campaign's folder. A file or folder from elsewhere goes by its last name.
    """
    placed = {}
    for name in names:
        path = context.folder / name
        if context.folder.resolve().is_relative_to(path.resolve()):
            raise context.error("files", f"'{name}' holds the campaign and its store. List the files in it instead.")

        target = Path(name)
        if target.is_absolute() or ".." in target.parts:
            target = Path(target.name)
        for file in files_under(path):
            placed[(target / file.relative_to(path)).as_posix()] = file
    return placed


def _measured_coordinates(context: Context) -> dict[str, tuple[float, ...]]:
    """Return the measured values of the coordinate for each case, which is a combination of the text controls."""
    grids = {}
    for case, grid in grids_of(context.experiments).items():
        if grid is not None:
            grids[case_name(dict(case))] = tuple(grid.tolist())
    return grids


def _dakota_command(context: Context, command: str, command_files: list[str]) -> str:
    """Return the command with the driver's full path, and with the parameters and results files as arguments.

    Dakota runs a driver where it lies, and so it may look beside itself. The driver is the first of `command_files`.
    """
    if command_files:
        driver = command_files[0]
        full_path = shlex.quote(str(context.folder / driver))
        as_whole_word = rf"(?<!\S){re.escape(driver)}(?!\S)"
        command = re.sub(as_whole_word, lambda _: full_path, command, count=1)
    return f"{command} {PARAMETERS_FILE} {RESULTS_FILE}"


def _describe_dakota_files(context: Context, outputs: Sequence[Output]) -> Dakota:
    """Return what the driver's parameters and results files hold.

    All curves lie at the coordinates in the first `<output>.coords` file that is found, if there is one.
    """
    for name in (*context.input_names, *context.control_texts(), *context.level_texts()):
        if len(name.split()) != 1:
            raise context.error("dakota", f"'{name}' holds a space, which a parameters file cannot. Rename it.")

    if context.observations.frame.places:
        raise context.error("dakota", "a driver's curves have one coordinate that rises. Use `command` and `results`.")

    responses = tuple(Response(output.name, is_field=output.shape != "scalar") for output in outputs)
    coordinates = None
    for response in responses:
        path = context.folder / f"{response.name}.coords"
        if response.is_field and path.is_file():
            coordinates = tuple(read_block(path).numbers(0).tolist())
            break
    return Dakota(tuple(context.input_names), responses, coordinates)
