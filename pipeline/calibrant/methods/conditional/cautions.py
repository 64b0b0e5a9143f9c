"""The warnings of `conditional`. Each function returns those that apply, which may be none.

An upstream *point* is one value of the upstream parameters. A *sweep* there runs a few *sets*, or choices, of the
calibrated parameters, to which a plane is fitted: the linearisation.
"""

from collections.abc import Sequence

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.failures import failed_runs
from calibrant.learn.lost_runs import LostRuns
from calibrant.methods.conditional.compensation import LEAST_AGREEMENT
from calibrant.methods.conditional.split import Split
from calibrant.methods.conditional.sweeps import NONLINEAR_SHIFT, UpstreamPoint

# This share of the upstream draws may lie well outside the points: as many as a 95% interval leaves out.
_BEYOND_LIMIT = 0.05
# The linearisation's error may move a parameter by this many sds. That is twice the shift at which the sweeps stop, so
# a near miss of that gives no warning.
_SHIFT_LIMIT = 2 * NONLINEAR_SHIFT
# Interpolation may make up this share of a parameter's variance, which widens its sd by about 8%.
_INTERPOLATION_LIMIT = 0.15

# The upstream campaign's warnings that put its draws in doubt.
_INHERITED_CODES = ("not-converged", "emulator-error", "poor-fit")


def approximation_cautions(
    split: Split, shift: float, interpolation_share: Array, share_beyond: float
) -> list[Caution]:
    """Warn `emulator-error` if the posterior rests on extrapolation, a poor linearisation or too few points.

    `shift` is the most that the linearisation's error may move a parameter, in sds. `interpolation_share` is the part
    of each calibrated parameter's variance that comes from interpolating. `share_beyond` is that of the upstream
    draws which lie well outside the upstream points.
    """
    sentences = []
    if share_beyond > _BEYOND_LIMIT:
        sentences.append(
            f"{share_beyond:.0%} of the upstream draws lie well outside the upstream points that worked, so the "
            "parameters are extrapolated there. Raise `upstream_points`, or mend any runs that fail."
        )
    if shift > _SHIFT_LIMIT:
        sentences.append(
            f"The simulator is not linear even over the posterior: that may move a parameter by {shift:.2g} sds, which "
            "the intervals allow for only roughly. Narrow the priors, or give scales a loguniform prior."
        )
    if interpolation_share.max() > _INTERPOLATION_LIMIT:
        parameter = split.calibrated_prior.names[int(interpolation_share.argmax())]
        sentences.append(
            f"Interpolating between the upstream points makes up {interpolation_share.max():.0%} of the variance of "
            f"{parameter}. Raise `upstream_points` and run again; the runs are kept."
        )
    if not sentences:
        return []
    return [Caution("emulator-error", " ".join(sentences))]


def compensation_cautions(mean_agreement: float) -> list[Caution]:
    """Warn `no-compensation` if two upstream points' predictions of a measurement agree too seldom."""
    if mean_agreement < LEAST_AGREEMENT:
        message = (
            "The calibrated predictions depend on the upstream parameters: two values of those agree in only "
            f"{mean_agreement:.0%} of cases. So these measurements know something about them, which the posterior "
            "leaves out. Consider calibrating all together."
        )
        return [Caution("no-compensation", message)]
    return []


def failure_cautions(points: Sequence[UpstreamPoint], working_count: int, lost: LostRuns) -> list[Caution]:
    """Warn `failed-runs` if any run was `lost`. `working_count` of the points still have a linearisation."""
    if not lost.reasons:
        return []

    consequence = "The regressions leave them out."
    if working_count < len(points):
        consequence += f" Only {working_count} of the {len(points)} upstream points have enough runs."
    return [failed_runs(len(lost.reasons), lost.ended_count, lost.reasons, "", consequence)]


def inherited_cautions(campaign: Campaign) -> list[Caution]:
    """Repeat, once each, those warnings of the upstream campaigns that put their draws in doubt."""
    codes = [code for samples in campaign.samples for code in samples.warnings]
    cautions = []
    for code in dict.fromkeys(codes):
        if code in _INHERITED_CODES:
            message = f"The upstream campaign warns {code}, so its posterior is in doubt here too."
            cautions.append(Caution(code, message))
    return cautions
