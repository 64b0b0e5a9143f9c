"""The posterior's table, with as many digits as its uncertainty supports."""

import math
from collections.abc import Mapping
from typing import Any


def parameter_table(parameters: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    header = ["parameter", "mean", "sd", "2.5%", "50%", "97.5%", "R-hat", "ESS", "unit"]
    rows = [
        [
            name,
            *(rounded(row[key], row["sd"]) for key in ("mean", "sd", "q2.5", "q50", "q97.5")),
            "inf" if row["r_hat"] is None else f"{row['r_hat']:.3f}",
            f"{row['ess_bulk']:.0f}",
            row.get("unit", ""),
        ]
        for name, row in parameters.items()
    ]
    width = len(header) - (not any(row[-1] for row in rows))
    return header[:width], [row[:width] for row in rows]


def rounded(value: float | None, sd: float | None) -> str:
    """`value` to the place of the third digit of `sd`."""
    if not value or not sd:
        return "inf" if value is None else f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 3
    return f"{value:#.{min(max(digits, 2), 17)}g}".replace(".e", "e").removesuffix(".")
