"""The campaign that the arguments of `calibrate` describe, and the file beside its store that records it."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from calibrant.config.arguments.inputs import InputFolder
from calibrant.config.arguments.keys import campaign_content
from calibrant.config.arguments.source import FIRST_LINE, ArgumentSource
from calibrant.config.campaign import Campaign
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.loading import campaign_from
from calibrant.errors import InputError
from calibrant.spelling import Caller, addressing
from calibrant.store.files import write_file
from calibrant.store.layout import INPUTS_SUFFIX


@contextmanager
def campaign_of_call(
    simulate: Any, version: str | None, arguments: Mapping[str, Any], store: str | os.PathLike[str]
) -> Iterator[tuple[Campaign, Callable[[], None]]]:
    """Give the checked campaign, and a function that saves its file, for a block whose messages name the arguments.

    Save it with the store locked and found to suit the campaign. Otherwise, the files of any earlier call stay as they
    were.
    """
    file = _campaign_file(store)
    start = Path.cwd()
    inputs = InputFolder(file.with_suffix(INPUTS_SUFFIX), start)

    def save() -> None:
        write_file(file, source.text.encode())
        inputs.remove_others()

    caller = Caller(
        is_python=True, has_file=False, argument_by_file=inputs.argument_by_file, row_labels=inputs.row_labels
    )
    try:
        with addressing(caller):
            content = campaign_content(simulate, version, arguments, inputs)
            if start != file.parent:  # The arguments' paths count from the working directory.
                content["folder"] = os.path.relpath(start, file.parent)
            source = ArgumentSource(file, FIRST_LINE + tomli_w.dumps(content))
            yield campaign_from(source.validate(CampaignKeys, content), source), save
    finally:
        inputs.undo()


def _campaign_file(store: str | os.PathLike[str]) -> Path:
    """Return the campaign file that goes with a store. Raises `InputError` if the user has one of that name."""
    if not isinstance(store, str | os.PathLike) or Path(store).name in ("", ".."):
        raise InputError(f'store: give a path like "study.zarr", and not {store!r:.60}.')
    path = Path(store).expanduser()
    file = path.parent.resolve() / f"{path.name.removesuffix('.zarr')}.toml"
    nearest_existing = next(folder for folder in file.parents if folder.exists())
    if not nearest_existing.is_dir():
        raise InputError(f"store: {nearest_existing} is a file, and so cannot hold it. Choose another path.")
    if file.exists() and not file.read_bytes().startswith(FIRST_LINE.encode()):
        raise InputError(
            f"store: this name belongs to the campaign file {file}. Choose another, or run that campaign by "
            "`calibrant_flows.run`."
        )
    return file
