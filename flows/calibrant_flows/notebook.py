"""The progress bar that a Jupyter notebook shows in place of a terminal's lines."""

import sys
from html import escape
from typing import Any

from calibrant.store.attempts import StageProgress


def is_in_notebook() -> bool:
    """Say whether this process is a Jupyter kernel. IPython is never imported for that."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return getattr(shell, "kernel", None) is not None


class NotebookBar:
    """One output of the running cell, which is redrawn in place. It is plain HTML, and so needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._shown = _bundle("starting", None)
        self._handle: Any = display(self._shown, raw=True, display_id=True)  # type: ignore[no-untyped-call]

    def show(self, line: str, stage: StageProgress) -> None:
        """Show a stage's line, with its share done if it counts its items."""
        self._update(_bundle(line, stage.done / stage.total if stage.total else None))

    def finish(self, line: str, is_complete: bool) -> None:
        """Leave a last line, and a bar that no longer moves."""
        self._update(_bundle(line, 1.0 if is_complete else 0.0))

    def _update(self, bundle: dict[str, str]) -> None:
        if bundle != self._shown:
            self._shown = bundle
            self._handle.update(bundle, raw=True)


def _bundle(line: str, share: float | None) -> dict[str, str]:
    """Return a bar and its line, by MIME type. Without a share, the bar moves to and fro."""
    value = "" if share is None else f' value="{share:.3f}"'
    html = f'<progress{value} style="vertical-align: middle; margin-right: 0.6em"></progress>{escape(line)}'
    return {"text/plain": line, "text/html": html}
