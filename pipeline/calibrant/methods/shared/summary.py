"""A calibration's summary: the JSON that the store keeps as its attribute `result`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.hashing import digest
from calibrant.infer.diagnostics import Diagnostics
from calibrant.methods.shared.calibration import Calibration
from calibrant.methods.shared.quantities import draws_by_name, units_by_name


def summary_of(campaign: Campaign, calibration: Calibration, mode: Mapping[str, float]) -> dict[str, Any]:
    """Return the summary of a finished calibration, whose best point is the `mode`."""
    summary = {
        "digest": campaign.digest,
        "method": campaign.method.name,
        "revision": campaign.method.revision,
        "parameters": _statistics(campaign, calibration),
        "warnings": _warnings(calibration.warnings),
        "log_evidence": calibration.posterior.log_evidence,
        "seed": campaign.seed,
        "measurements": _measurements_digest(campaign),
        "log_jacobian": _log_jacobian(campaign),
        **calibration.details,
    }
    for name, value in mode.items():
        summary["parameters"][name]["mode"] = value
    if calibration.unusable_runs:
        summary["unusable_runs"] = {str(row): reason for row, reason in calibration.unusable_runs.items()}
    if len(calibration.modes) > 1:
        summary["modes"] = _weights_and_medians(campaign, calibration.modes)
    declared = [output.name for output in campaign.as_stated().data.outputs if output.discrepancy]
    if declared:
        summary["discrepancy"] = declared
    if campaign.data.identified:
        model = campaign.data.identified.model
        summary["error_model"] = {"curves": model.curves, "components": len(model.whitener), "weight": model.weight}
    return summary


def _statistics(campaign: Campaign, calibration: Calibration) -> dict[str, dict[str, Any]]:
    """Return each quantity's moments, percentiles and diagnostics, with any least-squares estimate and unit."""
    units = units_by_name(campaign)
    table = {}
    for name, draws in draws_by_name(campaign, calibration).items():
        numbers = {"mean": draws.mean(), "sd": draws.std(ddof=1)}
        for percent in (2.5, 50, 97.5):
            numbers[f"q{percent:g}"] = np.percentile(draws, percent)
        numbers |= _diagnostics(campaign, calibration, name, draws)

        # JSON has neither NaN nor infinity.
        row: dict[str, Any] = {key: float(number) if np.isfinite(number) else None for key, number in numbers.items()}
        if name in calibration.least_squares:
            row["least_squares"] = calibration.least_squares[name]
        if units.get(name):
            row["unit"] = units[name]
        table[name] = row
    return table


def _diagnostics(campaign: Campaign, calibration: Calibration, name: str, draws: Array) -> dict[str, float]:
    """Return one quantity's R-hat and effective sample sizes: the sampler's, or else those of `draws` (chain, draw)."""
    if name in campaign.prior.specimens.names:
        diagnostics = calibration.posterior.chains.diagnostics
        axis = campaign.prior.specimens.names.index(name)
    else:
        diagnostics = Diagnostics.of(draws[..., None])
        axis = 0
    return {key: by_axis[axis] for key, by_axis in vars(diagnostics).items()}


def _warnings(warnings: Sequence[ResultWarning]) -> list[dict[str, str]]:
    """Return one warning for each code, in the order in which they first appear, with that code's messages joined."""
    messages_by_code: dict[str, list[str]] = {}
    for warning in warnings:
        messages_by_code.setdefault(warning.code, []).append(warning.message)
    return [{"code": code, "message": " ".join(messages)} for code, messages in messages_by_code.items()]


def _weights_and_medians(campaign: Campaign, modes: Sequence[Array]) -> list[dict[str, Any]]:
    """Return each mode's share of the draws, and its medians of the parameters without a `role`."""
    names = campaign.prior.with_role(None)
    columns = [campaign.prior.names.index(name) for name in names]
    draw_count = sum(len(draws) for draws in modes)

    entries = []
    for draws in modes:
        medians = campaign.prior.rounded(np.median(draws, axis=0))[columns].tolist()
        entries.append({"weight": len(draws) / draw_count, "median": dict(zip(names, medians, strict=True))})
    return entries


def _measurements_digest(campaign: Campaign) -> str:
    """Hash the measurements, since two campaigns' evidences can be compared only if those are the same.

    The values are taken on the user's scale, sorted, and in single precision, so that neither their order nor the
    rounding of a transform counts. Under an identified error the likelihood sees its coefficients, so they count too.
    """
    by_output = [output.backward(measured.values) for output, measured in campaign.data.observed]
    values = np.sort(np.concatenate(by_output))

    coefficients = None
    if campaign.data.identified and campaign.data.identified.measured:
        coefficients = campaign.data.identified.measured.values
    limits = [output.backward(measured.values[~measured.is_exact]) for output, measured in campaign.data.observed]
    sorted_limits = np.sort(np.concatenate(limits)).astype(np.float32)
    if sorted_limits.size:  # A limit has a probability, where a value has a density.
        return digest(values.astype(np.float32), coefficients, sorted_limits)
    return digest(values.astype(np.float32), coefficients)


def _log_jacobian(campaign: Campaign) -> float:
    """Return −Σ log y over the measured values y whose logarithm is taken, unless they are censored.

    Added to the log evidence, it gives that of the values themselves, which can be compared across transforms.
    """
    logarithms = [measured.values[measured.is_exact] for output, measured in campaign.data.observed if output.transform]
    return -sum(float(values.sum()) for values in logarithms)
