"""What a table says of runs that failed, in a column `failed` or `status`. Such a run's numbers mean nothing."""

import re
from collections.abc import Collection

from calibrant.io.tables.cells import folded, is_missing, parse_number
from calibrant.io.tables.table import Table
from calibrant.simulators.simulator import FAILED_COLUMN

STATUS_COLUMN = "status"

# A column `failed` may hold flags in place of reasons, in the language of the spreadsheet that saved it.
_WORDS_FOR_NO = {"false", "f", ".false.", "no", "n", "falsch", "nein", "faux", "non", "falso", "onwaar", "nee"}
_WORDS_FOR_YES = {"1", "1.0", "true", "t", ".true.", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "waar"}
_SUCCESS = re.compile(r"ok(ay)?|done|good|success(ful)?|succeeded|converged|completed?|finished|pass(ed)?")
# A `status` may say anything, like "baseline", so only one that begins with these words is a failure.
_FAILURE = re.compile(
    r"(fail(ed|ure)?|error|crash(ed)?|diverged|abort(ed)?|killed|cancell?ed|timeout|timed out|out of memory|node fail"
    r"|(not|non|un)[ -]?converged|did not converge)\b"
)


def failure_reasons(table: Table, campaign_names: Collection[str], default: str) -> list[str]:
    """Return for each row why its run failed, or "" if it does not say that it did.

    A mere flag gives the `default` reason. A column that has one of the `campaign_names` is an input or an output.
    """
    failed_cells = _cells(table, FAILED_COLUMN, campaign_names)
    statuses = _cells(table, STATUS_COLUMN, campaign_names)
    pairs = list(zip(failed_cells, statuses, strict=True))
    reason_by_pair = {pair: _reason(*pair, default) for pair in set(pairs)}
    return [reason_by_pair[pair] for pair in pairs]


def _cells(table: Table, name: str, campaign_names: Collection[str]) -> list[str]:
    """Return the cells of a column of flags, which are all empty if the table has none."""
    if not table.has(name) or name in map(folded, campaign_names):
        return [""] * len(table.rows)
    return table.text(name)


def _reason(failed: str, status: str, default: str) -> str:
    """Return the reason that a row's cells under `failed` and `status` give, or "" if they tell of no failure."""
    word = folded(failed)
    if word in _WORDS_FOR_YES:
        return default
    says_no = is_missing(word) or parse_number(word) == 0 or word in _WORDS_FOR_NO or _SUCCESS.fullmatch(word)
    if not says_no:
        return failed

    if folded(status) == "failed":
        return default
    return status if _FAILURE.match(folded(status)) else ""
