"""How wrong a stored curve may be between the coordinates that its simulator was given."""

from collections.abc import Mapping

import numpy as np

from calibrant.arrays import Array, thinned
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.measurements.observations import Case, Output, case_of, cases_of
from calibrant.checks.caution import Caution
from calibrant.likelihoods.errors.noise import levels
from calibrant.store.ledger import STATUS, Ledger, is_counted


def interpolation_error(campaign: Campaign, run: Mapping[str, Array], output: Output, where: Array) -> Array:
    """On the transformed scale: nothing at a stored point, and most halfway between two.

    For a smooth curve, a line over two intervals misses the point between them by four times what a line over one
    misses by. Coarse curves are not smooth, so this takes a half, not a quarter.
    """
    if run.get(output.name, np.zeros(())).ndim == 0:
        return np.zeros(len(where))
    along, first = np.unique(run[str(campaign.coordinate)], return_index=True)
    curve = np.nan_to_num(output.forward(run[output.name][first]), neginf=0)
    if len(along) < 2:
        return np.zeros(len(where))
    steps, slopes = np.diff(along), np.diff(curve) / np.diff(along)
    bends = np.pad(np.abs(np.diff(slopes)) / (steps[1:] + steps[:-1]), 1)
    halfway = np.maximum(bends[1:], bends[:-1]) * steps**2 / 2 if len(along) > 2 else np.abs(np.diff(curve)) / 2
    interval = np.clip(np.searchsorted(along, where) - 1, 0, len(steps) - 1)
    share = np.clip((where - along[interval]) / steps[interval], 0, 1)
    return np.asarray(4 * share * (1 - share) * halfway[interval])


def interpolation_cautions(campaign: Campaign, ledger: Ledger, values: Array) -> list[Caution]:
    """For runs that were made for other coordinates than the measurements'. Judged on some cases' oldest."""
    rows = np.flatnonzero(is_counted(ledger) & (ledger[STATUS] == "done")).tolist()
    oldest: dict[Case, int] = {case_of(ledger.inputs(row)): row for row in reversed(rows)}
    cases = [(oldest[case], members) for case, members in cases_of(campaign.experiments).items() if case in oldest]
    for output, measured in campaign.measured:
        if measured.coordinate is None or output.spectrum or output is campaign.identified:
            continue
        level = levels(measured.noise, campaign.space, values).mean()
        for row, members in thinned(cases, 20):
            own = np.isin(measured.experiment, members)
            errors = interpolation_error(campaign, next(ledger.outputs([row])), output, measured.coordinate[own])
            if (size := np.linalg.norm(errors / measured.noise.sd[own]) / level) > 0.5:
                message = (
                    f"Kept runs were never given some of these coordinates, and interpolating '{output.name}' "
                    f"may be off by {size:.1f} times its noise. Start again with `calibrant run --fresh`"
                    f"{', and without the table' * bool(campaign.table)}."
                )
                return [Caution("emulator-error", message)]
    return []
