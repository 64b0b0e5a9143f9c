"""The warning `not-converged`: the chains missed their targets, or tempering never reached the posterior."""

from calibrant import spelling
from calibrant.checks.warning import ResultWarning
from calibrant.infer.diagnostics import R_HAT_LIMIT, SD_ESS_SHARE, TAIL_ESS_SHARE, USUAL_ESS, Diagnostics, sd_ess
from calibrant.infer.draws import Posterior
from calibrant.learn.problem import Problem

# An sd is called unsteady below this share of the ESS that the chains aim at for it, which is twice its wanted error.
_UNSTEADY_SHARE = 0.25


def not_converged(problem: Problem, posterior: Posterior, is_in_doubt: bool = False) -> list[ResultWarning]:
    """Return the warning with its cause, or an empty list if the posterior has converged.

    An unsteady sd goes unmentioned if the whole posterior `is_in_doubt`, since its quantiles are then no better.
    """
    if posterior.converged:
        return [] if is_in_doubt else _unsteady_sds(problem, posterior)

    if posterior.chains.converged:
        cause = "tempering from the prior never reached the posterior. Narrow the priors"
    else:
        cause = _describe_worst_axis(problem, posterior.chains.diagnostics)
    return [ResultWarning("not-converged", f"Do not trust this posterior: {cause}.")]


def _unsteady_sds(problem: Problem, posterior: Posterior) -> list[ResultWarning]:
    """Warn if chains that have converged otherwise leave a parameter's sd to chance."""
    parameters = problem.prior.parameters
    ess = sd_ess(posterior.values[..., : len(parameters)])
    least_ess = _UNSTEADY_SHARE * SD_ESS_SHARE * min(problem.options.ess, USUAL_ESS)
    names = [name for name, axis_ess in zip(parameters, ess, strict=True) if axis_ess < least_ess]
    names = [name for name in names if name not in problem.prior.specimens.columns]
    if not names:
        return []
    message = (
        f"The sd of {', '.join(names)} is not steady: it hangs on a thin tail that the chains seldom visit. The median "
        "and the 95% interval do not. "
        f"Use those, or raise `ess` and `max_steps` {spelling.under('sampler')} and run again."
    )
    return [ResultWarning("not-converged", message)]


def _describe_worst_axis(problem: Problem, diagnostics: Diagnostics) -> str:
    """Say how the quantity that is farthest from converging misses its targets, and what to do about it."""
    wanted_ess = problem.options.ess
    worst = int(diagnostics.shortfall(wanted_ess).argmax())
    return (
        f"{problem.prior.specimens.names[worst]} has R-hat {diagnostics.r_hat[worst]:.3f}, "
        f"bulk ESS {diagnostics.ess_bulk[worst]:.0f} and tail ESS {diagnostics.ess_tail[worst]:.0f}, "
        f"where below {R_HAT_LIMIT}, {wanted_ess} and {TAIL_ESS_SHARE * wanted_ess:.0f} are wanted. "
        f"Raise max_steps {spelling.under('sampler')} and run again"
    )
