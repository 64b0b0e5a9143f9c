"""The warnings about a prior that comes from draws: `doubtful-prior` before any run, and `prior-conflict` after."""

from collections.abc import Iterator

import numpy as np

from calibrant.arrays import Array, even_indices
from calibrant.checks.repeats import count_repeated_measurements
from calibrant.checks.warning import ResultWarning
from calibrant.config.campaign import Campaign
from calibrant.config.priors.earlier import Earlier
from calibrant.model.priors.joint.density import DrawsDensity

# A later campaign is just what this warning calls for, so it is not passed on.
_HARMLESS_CODES = ("not-identified",)
# The density misfits if a classifier tells the draws from its own with this accuracy, plus three standard errors.
_MOST_TOLD_APART = 0.56
# The prior's tail is where it is lower than at all but this share of its draws, or but so many of them. One
# parameter's own tails hold the same share between them.
_TAIL_SHARE = 0.005
_FEWEST_IN_TAIL = 5
# The posterior is in conflict with it once this share lies there.
_CONFLICT_SHARE = 0.4
_JUDGED_DRAWS = 2000


def doubtful_priors(campaign: Campaign) -> list[ResultWarning]:
    """Return a warning if a source of draws has warnings or the same measurements, or no density describes it."""
    sentences = [sentence for earlier in campaign.earlier for sentence in _doubts(campaign, earlier)]
    return [ResultWarning("doubtful-prior", " ".join(sentences))] if sentences else []


def prior_conflicts(campaign: Campaign, values: Array) -> list[ResultWarning]:
    """Return a warning if much of the posterior's draws (…, axes) lie in the tail of a prior that comes from draws."""
    values = values.reshape(-1, values.shape[-1])
    values = values[even_indices(len(values), _JUDGED_DRAWS)]
    warnings = []
    for earlier in campaign.earlier:
        density = earlier.density
        tail_share = max(_TAIL_SHARE, _FEWEST_IN_TAIL / len(density.scores))
        columns = [campaign.prior.names.index(name) for name in density.names]
        shares = _shares_in_tails(density, values[:, columns], tail_share)
        subject = max(shares, key=lambda words: shares[words])
        if shares[subject] > _CONFLICT_SHARE:
            message = (
                f"The measurements pull {shares[subject]:.0%} of {subject} into the outermost {tail_share:.1%} of the "
                f"prior from '{earlier.label}', where its draws say little and its density is a guess. Check that both "
                "describe the same system. If they do, calibrate on all the measurements in one campaign."
            )
            warnings.append(ResultWarning("prior-conflict", message))
    return warnings


def _shares_in_tails(density: DrawsDensity, values: Array, tail_share: float) -> dict[str, float]:
    """Return the share of a posterior's values (rows, names) in each tail of a prior, by the words for what is judged.

    Among many parameters, one that is far out hardly lowers the joint density. So each is also judged by itself.
    """
    shares = {}
    for name, of_prior, of_posterior in zip(density.names, density.draws.T, values.T, strict=True):
        low, high = np.quantile(of_prior, [tail_share / 2, 1 - tail_share / 2])
        shares[f"the posterior of {name}"] = float(np.mean((of_posterior < low) | (of_posterior > high)))

    tail_level = np.quantile(density.log_density(density.scores), tail_share)
    shares["the posterior"] = float(np.mean(density.log_density(density.scores_of(values)) < tail_level))
    return shares


def _doubts(campaign: Campaign, earlier: Earlier) -> Iterator[str]:
    """Yield the sentences for each doubt about one source."""
    codes = [code for code in dict.fromkeys(earlier.warnings) if code not in _HARMLESS_CODES]
    if codes:
        yield f"The earlier campaign '{earlier.label}' warns {', '.join(codes)}. Mend that there, and run both again."

    for store in earlier.lineage():
        repeated_count = count_repeated_measurements(campaign, store)
        if repeated_count:
            holder = f"The earlier campaign '{earlier.label}'"
            if store != earlier.store:
                holder += f" rests on {store}, which"
            yield (
                f"{holder} holds {repeated_count:,} of the same measurements, which so count twice and make the "
                "intervals too narrow. Keep only the new ones here."
            )

    share, error = earlier.density.told_apart
    if share > _MOST_TOLD_APART + 3 * error:
        yield (
            f"No density that was tried describes the draws of '{earlier.label}' well: {share:.0%} can be told from "
            "its own, where 50% would be chance. Give more draws, or calibrate on all the measurements in one campaign."
        )
