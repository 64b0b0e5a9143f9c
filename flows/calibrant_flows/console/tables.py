"""Plain tables in which users' names stay text."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table

_UNWRAPPED_WIDTH = 10_000


def console() -> Console:
    """Return a console on standard output that takes nothing for markup, and wraps lines only on a terminal."""
    out = Console(markup=False, highlight=False, emoji=False)
    if out.is_terminal:
        return out
    return Console(markup=False, highlight=False, emoji=False, width=_UNWRAPPED_WIDTH)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], numeric: range = range(0)) -> None:
    """Print a table without borders. The columns whose indices are in `numeric` are aligned to the right."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index in numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print(table)
