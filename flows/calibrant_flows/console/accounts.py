"""What `check` prints of each file: how it was read, what became of each column, and which lines were left out."""

from collections.abc import Iterable

from calibrant.io.tables.account import Account, describe_lines, shortened_list
from calibrant_flows.console.tables import console

# A campaign may have hundreds of files. After this many, each gets one line, unless it has lines like data left out.
_FILES_IN_FULL = 12
_COLUMNS_SHOWN = 40
_ORDINARY_REASONS = {"preamble", "units", "a comment"}


def show_accounts(accounts: Iterable[Account]) -> None:
    """Print the account of each file. Of one that was read several times, the last counts."""
    out = console()
    by_path = {account.path: account for account in accounts}
    for number, account in enumerate(by_path.values()):
        out.print(f"{account.path.name}: {', '.join(account.facts)}")
        if number < _FILES_IN_FULL or account.left_out.keys() - _ORDINARY_REASONS:
            for line in _details(account):
                out.print(f"  {line}")
    if by_path:
        out.print()


def _details(account: Account) -> list[str]:
    uses = list(account.uses.values())
    lines = [f"{use.name} from '{use.heading}': {use.contents}" for use in uses[:_COLUMNS_SHOWN]]
    if len(uses) > _COLUMNS_SHOWN:
        lines.append(f"and {len(uses) - _COLUMNS_SHOWN} more columns")

    used = {use.heading for use in uses} | account.further_headings
    unused = [repr(heading) for heading in account.headings if heading and heading not in used]
    if unused:
        lines.append(f"not used: {shortened_list(unused)}")
    return lines + [f"left out, as {reason}: {describe_lines(numbers)}" for reason, numbers in account.left_out.items()]
