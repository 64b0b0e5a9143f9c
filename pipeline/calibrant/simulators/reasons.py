"""Counting the reasons why runs failed."""

import re
from collections import Counter
from collections.abc import Iterable


def count_reasons(reasons: Iterable[str]) -> dict[str, int]:
    """Return how often each first line occurs, the commonest first. Numbers after a colon do not tell lines apart."""
    examples: dict[tuple[str, str], str] = {}
    counts: Counter[str] = Counter()
    for reason in reasons:
        first_line = reason.split("\n")[0]
        kind, _, detail = first_line.partition(": ")
        counts[examples.setdefault((kind, re.sub(r"[-+]?\d[\d.eE+-]*", "", detail)), first_line)] += 1
    return dict(counts.most_common())
