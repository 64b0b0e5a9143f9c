"""The warnings of `conditional`. Each function returns those that apply, which may be none."""

from collections.abc import Mapping, Sequence

from calibrant.checks.compensation import LEAST_AGREEMENT
from calibrant.checks.failures import failed_runs
from calibrant.checks.warning import ResultWarning
from calibrant.config.priors.samples import Samples
from calibrant.learn.conditional.sweeps import NONLINEAR_SHIFT
from calibrant.learn.lost_runs import LostRuns
from calibrant.methods.conditional.planes import Planes

# This share of the upstream draws may lie well outside the points: as many as a 95% interval leaves out.
_BEYOND_LIMIT = 0.05
# A plane's error may move a quantity by this many sds: twice the shift at which sweeps stop, to pass a near miss.
_SHIFT_LIMIT = 2 * NONLINEAR_SHIFT
# Interpolation may make up this share of a parameter's variance, which widens its sd by about 8%.
_INTERPOLATION_LIMIT = 0.15

# The upstream campaign's warnings that put its draws in doubt.
_INHERITED_CODES = ("not-converged", "emulator-error", "poor-fit")


def approximation_warnings(
    planes: Planes, interpolation_shares: Mapping[str, float], share_beyond: float
) -> list[ResultWarning]:
    """Warn `emulator-error` if the posterior rests on extrapolation, poor planes or too few points.

    `share_beyond` is that of the upstream draws which lie well outside the upstream points.
    """
    sentences = []
    if share_beyond > _BEYOND_LIMIT:
        sentences.append(
            f"{share_beyond:.0%} of the upstream draws lie well outside the upstream points that worked, so the "
            "parameters are extrapolated there. Raise `upstream_points`, or mend any runs that fail."
        )
    beyond_the_table = planes.beyond_the_table()
    if beyond_the_table:
        sentences.append(f"{beyond_the_table} Add runs there to the table, or add a simulator.")
    if planes.shift > NONLINEAR_SHIFT and planes.table:  # No sweep has aimed at this, so no miss is a near one.
        sentences.append(
            f"The table's runs are too sparse, or the simulator is not linear over the posterior: that may move a "
            f"parameter by {planes.shift:.2g} sds, which the intervals allow for only roughly. Add runs near the "
            "posterior to the table, or add a simulator."
        )
    elif planes.shift > _SHIFT_LIMIT:
        sentences.append(
            f"The simulator is not linear even over the posterior: that may move a parameter by {planes.shift:.2g} "
            "sds, which the intervals allow for only roughly. Narrow the priors, or give scales a loguniform prior."
        )
    name, share = max(interpolation_shares.items(), key=lambda item: item[1])
    if share > _INTERPOLATION_LIMIT:
        sentences.append(
            f"Interpolating between the upstream points makes up {share:.0%} of the variance of {name}. "
            "Raise `upstream_points` and run again; the runs are kept."
        )
    if not sentences:
        return []
    return [ResultWarning("emulator-error", " ".join(sentences))]


def compensation_warnings(mean_agreement: float) -> list[ResultWarning]:
    """Warn `no-compensation` if two upstream points' predictions of a measurement agree too seldom."""
    if mean_agreement < LEAST_AGREEMENT:
        message = (
            "The calibrated predictions depend on the upstream parameters: two values of those agree in only "
            f"{mean_agreement:.0%} of cases. So these measurements know something about them, which the posterior "
            "leaves out. Consider calibrating all together."
        )
        return [ResultWarning("no-compensation", message)]
    return []


def failure_warnings(planes: Planes, lost: LostRuns) -> list[ResultWarning]:
    """Warn `failed-runs` if any run was `lost`."""
    if not lost.reasons:
        return []

    consequence = "The regressions leave them out."
    if len(planes.working) < len(planes.points):
        consequence += f" Only {len(planes.working)} of the {len(planes.points)} upstream points have enough runs."
    return [failed_runs(len(lost.reasons), lost.ended_count, lost.reasons, "", consequence)]


def inherited_warnings(upstream: Sequence[Samples]) -> list[ResultWarning]:
    """Repeat, once each, those warnings of the upstream campaigns that put their draws in doubt."""
    codes = [code for samples in upstream for code in samples.warnings]
    warnings = []
    for code in dict.fromkeys(codes):
        if code in _INHERITED_CODES:
            message = f"The upstream campaign warns {code}, so its posterior is in doubt here too."
            warnings.append(ResultWarning(code, message))
    return warnings
