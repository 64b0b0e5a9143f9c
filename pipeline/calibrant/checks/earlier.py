"""The warnings about a prior that comes from draws: `doubtful-prior` before any run, and `prior-conflict` after."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.campaign.campaign import Campaign
from calibrant.campaign.priors.joint.earlier import Earlier
from calibrant.checks.caution import Caution
from calibrant.store.layout import Layout
from calibrant.store.metadata import require_whole_results
from calibrant.store.zarr_io import open_group, read_rows

# A later campaign is the very mend for this warning, so it does not pass on.
_HARMLESS_CODES = ("not-identified",)
# The density does not describe the draws if they can be told from its own this often, beyond three errors of that.
_MOST_TOLD_APART = 0.56
# An earlier experiment is here again if this share of its values are. Less may be chance, with counts or few digits.
_SHARED_VALUES = 0.8
# The prior's tail is where it is lower than at all but this share of its draws, or but so many of them.
_TAIL_SHARE = 0.005
_FEWEST_IN_TAIL = 5
# The posterior is in conflict with it once this share lies there.
_CONFLICT_SHARE = 0.4
_JUDGED_DRAWS = 2000


def doubtful_priors(campaign: Campaign) -> list[Caution]:
    """Warn if a source of draws has warnings or the same measurements, or if no density describes it."""
    sentences = [sentence for earlier in campaign.earlier for sentence in _doubts(campaign, earlier)]
    return [Caution("doubtful-prior", " ".join(sentences))] if sentences else []


def prior_conflicts(campaign: Campaign, values: Array) -> list[Caution]:
    """Warn if much of the posterior's draws (…, axes) lie in the tail of a prior that comes from draws."""
    values = values.reshape(-1, values.shape[-1])
    values = values[even_indices(len(values), _JUDGED_DRAWS)]
    cautions = []
    for earlier in campaign.earlier:
        density = earlier.density
        tail_share = max(_TAIL_SHARE, _FEWEST_IN_TAIL / len(density.scores))
        tail_level = np.quantile(density.log_density(density.scores), tail_share)
        columns = [campaign.space.names.index(name) for name in density.names]
        share = np.mean(density.log_density(density.scores_of(values[:, columns])) < tail_level)
        if share > _CONFLICT_SHARE:
            message = (
                f"The measurements pull {share:.0%} of the posterior into the outermost {tail_share:.1%} of the prior "
                f"from '{earlier.label}', where its draws say little and its density is a guess. Check that both "
                "describe the same system. If they do, calibrate on all the measurements in one campaign."
            )
            cautions.append(Caution("prior-conflict", message))
    return cautions


def _doubts(campaign: Campaign, earlier: Earlier) -> Iterator[str]:
    """Yield the sentences for each doubt about one source."""
    codes = [code for code in dict.fromkeys(earlier.warnings) if code not in _HARMLESS_CODES]
    if codes:
        yield f"The earlier campaign '{earlier.label}' warns {', '.join(codes)}. Mend that there, and run both again."

    repeated_count = _count_repeated_measurements(campaign, earlier.store) if earlier.store else 0
    if repeated_count:
        yield (
            f"The earlier campaign '{earlier.label}' holds {repeated_count:,} of the same measurements, which so count "
            "twice and make the intervals too narrow. Keep only the new ones here."
        )

    share, error = earlier.density.told_apart
    if share > _MOST_TOLD_APART + 3 * error:
        yield (
            f"No density that was tried describes the draws of '{earlier.label}' well: {share:.0%} can be told from "
            "its own, where 50% would be chance. Give more draws, or calibrate on all the measurements in one campaign."
        )


def _count_repeated_measurements(campaign: Campaign, store: Path) -> int:
    """Return how many measured values of another campaign's store are in this one, by whole curves or experiments."""
    observed = _arrays_by_name(store / "observed_data")
    controls = _arrays_by_name(store / "constant_data")
    shared_controls = [control.name for control in campaign.controls if control.name in controls]

    count = 0
    for output, measured in campaign.observed:
        if output.name not in observed:
            continue
        own_values = output.backward(measured.values)
        experiment_of_value = observed[f"{output.name}_experiment"]
        for experiment in np.unique(experiment_of_value):
            values = observed[output.name][experiment_of_value == experiment]
            for index in np.unique(measured.experiment):
                own_controls = campaign.experiments[index].controls
                is_alike = all(own_controls[name] == controls[name][experiment] for name in shared_controls)
                is_repeated = np.isin(values, own_values[measured.experiment == index])
                if is_alike and _is_beyond_chance(values, is_repeated):
                    count += int(is_repeated.sum())
                    break
    return count


def _is_beyond_chance(values: Array, is_repeated: Array) -> bool:
    """Return whether enough of an experiment's values recur. Whole numbers must be many, since they recur by chance."""
    repeated = np.unique(values[is_repeated])
    has_fractions = bool((repeated != np.round(repeated)).any())
    return bool(is_repeated.mean() >= _SHARED_VALUES) and (has_fractions or len(repeated) >= 8)


def _arrays_by_name(group: Path) -> dict[str, Array]:
    """Return the arrays of a store's group by their own names."""
    require_whole_results(Layout(group.parent), group.name)
    arrays = open_group(group, writable=False).arrays()
    return {str(array.attrs.get("name")): read_rows(array, slice(None)) for _, array in arrays}
