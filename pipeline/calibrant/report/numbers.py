"""The posterior's table, with as many digits as its uncertainty supports."""

import math
from collections.abc import Mapping
from typing import Any

ROUGH = "These runs are few or crowd at the posterior, so HSIC may miss a parameter. `--sets 50` makes more."


def parameter_table(parameters: Mapping[str, Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    header = ["parameter", "mean", "sd", "2.5%", "50%", "97.5%", "R-hat", "ESS", "least squares", "unit"]
    rows = [
        [
            name,
            *(rounded(row[key], row["sd"]) for key in ("mean", "sd", "q2.5", "q50", "q97.5")),
            "inf" if row["r_hat"] is None else f"{row['r_hat']:.3f}",
            f"{row['ess_bulk']:.0f}",
            rounded(row["least_squares"], row["sd"]) if "least_squares" in row else "",
            row.get("unit", ""),
        ]
        for name, row in parameters.items()
    ]
    kept = [index for index in range(len(header)) if any(row[index] for row in rows)]
    return [header[index] for index in kept], [[row[index] for index in kept] for row in rows]


def validation_table(validation: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    header = ["output", "points", "RMS error", "RMS relative error", "0.9 quantile of levels", "95% intervals hold"]
    return header, [
        [
            name,
            str(one["points"]),
            f"{one['rmse']:.3g}",
            *("" if one[key] is None else f"{one[key]:.1%}" for key in ("rmsre", "level_q90", "coverage")),
        ]
        for name, one in validation["outputs"].items()
    ]


def sensitivity_table(parameters: Mapping[str, Mapping[str, float]]) -> tuple[list[str], list[list[str]]]:
    titles = {"hsic": "HSIC", "p_value": "p-value", "first_order": "Sobol, first order", "total": "Sobol, total"}
    keys = [key for key in titles if key in next(iter(parameters.values()))]
    ranked = sorted(parameters, key=lambda name: -parameters[name]["hsic"])
    return ["parameter", *map(titles.__getitem__, keys)], [
        [name, *(f"{parameters[name][key]:.3f}" for key in keys)] for name in ranked
    ]


def rounded(value: float | None, sd: float | None) -> str:
    """`value` to the place of the third digit of `sd`."""
    if not value or not sd:
        return "inf" if value is None else f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(sd)) + 3
    return f"{value:#.{min(max(digits, 2), 17)}g}".replace(".e", "e").removesuffix(".")


def modes_sentence(summary: Mapping[str, Any]) -> str:
    """Empty for a posterior with one mode."""
    modes = [
        f"{one['weight']:.0%} near " + ", ".join(f"{name} = {value:.4g}" for name, value in one["median"].items())
        for one in summary.get("modes", ())
    ]
    return f"The posterior has separate modes, which its means and sds mix: {'; '.join(modes)}." * bool(modes)
