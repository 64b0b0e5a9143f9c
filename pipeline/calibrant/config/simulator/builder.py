"""Choosing the kind of simulator that a campaign file describes, and building it.

A *table* holds runs that were made elsewhere. *Case files* are files that the values of text controls name, such as a
mesh for each specimen.
"""

from collections.abc import Sequence
from pathlib import Path

from calibrant.config.simulator.context import Context
from calibrant.config.simulator.fmu import build_fmu
from calibrant.config.simulator.program import build_program
from calibrant.config.simulator.unused_inputs import require_inputs_used
from calibrant.config.simulator.written_values import require_values_written
from calibrant.model.data.measurements import Output
from calibrant.model.priors.prior import Prior
from calibrant.simulators.callables.label import PARCEL_SUFFIX, CallableSimulator, Label
from calibrant.simulators.python import PythonSimulator, local_modules
from calibrant.simulators.simulator import Simulator, file_digests, names_a_file


class Builder:
    """Builds a campaign's simulator, and its cheap model if it has one. Any mistake raises `InputError`."""

    def __init__(self, context: Context, prior: Prior) -> None:
        self._context = context
        self._prior = prior

    def simulator(self, outputs: Sequence[Output]) -> Simulator:
        """Return what [simulator] describes: a Python function, an FMU, a program, or a stand-in for a mere table."""
        context = self._context
        keys = context.keys.simulator
        for name in keys.files:
            if not (context.folder / name).exists():
                raise context.error("files", f"{context.folder / name} does not exist. Correct the name.")

        if not keys.can_run:
            fields = context.common_fields(outputs)
            fields["case_files"] = {}
            return Simulator(function="", code={}, **fields)

        self._refuse_misspelt_case_files(context.control_texts(), ["controls"])
        self._refuse_misspelt_case_files(context.level_texts(), ["simulator", "fidelity"])
        if keys.python is not None:
            return self.python_simulator(["simulator", "python"], keys.python, outputs)

        if keys.fmu is not None:
            return build_fmu(context, keys.fmu, outputs)

        program = build_program(context, outputs)
        # A Dakota driver is always given every input, and so is a user who has no templates.
        if keys.command or (keys.manual and keys.templates):
            require_values_written(context, self._prior, program)
            require_inputs_used(context, self._prior, program)
        return program

    def python_simulator(self, key: list[str], text: str, outputs: Sequence[Output]) -> PythonSimulator:
        """Return the Python simulator that `text` names as "FILE:FUNCTION". `key` leads to it in the campaign file."""
        context = self._context
        listed_files = [context.folder / name for name in context.keys.simulator.files]
        file, _, function = text.rpartition(":")
        if file.endswith(PARCEL_SUFFIX):
            label = Label.read(context.folder / file)
            code = file_digests(context.folder, listed_files)
            return CallableSimulator(
                file=file, function=function, label=label, code=code, **context.common_fields(outputs)
            )

        file, function = context.parse_function(key, text)
        modules = local_modules(context.folder / file)
        code = file_digests(context.folder, [*modules, *listed_files])
        return PythonSimulator(file=file, function=function, code=code, **context.common_fields(outputs))

    def _refuse_misspelt_case_files(self, texts: set[str], key: list[str]) -> None:
        """Raise `InputError` at a key if one of some texts is no file, though others with the same extension are."""
        context = self._context
        files = {text for text in texts if names_a_file(context.folder, text)}
        extensions = {Path(file).suffix for file in files}
        for text in sorted(texts - files):
            extension = Path(text).suffix
            if extension and extension in extensions:
                message = f"'{text}' is no file, though '{min(files)}' is. Correct its name."
                raise context.source.error(key, message)
