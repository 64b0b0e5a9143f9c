"""From the posterior of a treated model to the campaign's, with the treatment's further quantities and warnings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.warning import ResultWarning
from calibrant.hashing import generator
from calibrant.infer.diagnostics import Diagnostics, effective_share
from calibrant.infer.draws import Posterior, spread_draws
from calibrant.infer.tmcmc import resample
from calibrant.learn.problem import Problem
from calibrant.methods.transposition.embedded import spreads_of
from calibrant.methods.transposition.hierarchical_prior import AlphaEstimate, HierarchicalPrior

# With this many effective draws, a mean is known to a twentieth of its sd.
_FEWEST_EFFECTIVE = 400
# Each draw is weighed at about a thousand α, so these counts bound the memory.
_CONFIDENCE_DRAWS = 4000
_REWEIGHTED_DRAWS = 32_000
# An α within this share of its range from a bound counts as on it, since the search may stop just short.
_AT_BOUND_SHARE = 0.01


@dataclass(frozen=True)
class Outcome:
    """A treatment's posterior, and what it adds to the calibration."""

    posterior: Posterior
    details: Mapping[str, object] = field(default_factory=dict)
    """For the summary."""
    extra: Mapping[str, Array] = field(default_factory=dict)
    """Draws (chain, draw) of the treatment's further quantities: `spread_NAME` or `alpha_NAME`."""
    warnings: list[ResultWarning] = field(default_factory=list)


def treatment_outcome(problem: Problem, posterior: Posterior, estimate: AlphaEstimate | None) -> Outcome:
    """Return the outcome of the treated model's posterior, which was sampled at the `estimate` of α if it has one."""
    if problem.options.error == "embedded":
        return _with_spreads_apart(problem, posterior)
    if estimate is None:
        return Outcome(posterior)

    prior = HierarchicalPrior.of(problem.prior, problem.options)
    names = problem.prior.with_role("model-error")
    ess = float(posterior.chains.diagnostics.ess_bulk[prior.columns].min())
    draws = spread_draws(posterior.values, _CONFIDENCE_DRAWS)
    details = {
        "alpha": dict(zip(names, estimate.alpha.tolist(), strict=True)),
        "iterations": estimate.iterations,
        "confidence": prior.confidence(draws, estimate.alpha, min(ess, _CONFIDENCE_DRAWS)),
    }
    warnings = _alpha_warnings(prior, estimate, names)
    if problem.options.error == "hierarchical-map":
        return Outcome(posterior, details, warnings=warnings)

    posterior, alphas, share = _integrate_alpha_out(prior, estimate.alpha, posterior, problem.seed)
    details["effective_draws"] = share * ess
    if share * ess < _FEWEST_EFFECTIVE:
        message = f"Reweighting leaves {share * ess:.0f} effective draws. Lower `window`, or raise `ess`."
        warnings.append(ResultWarning("not-converged", message))
    extra = {f"alpha_{name}": alphas[..., index] for index, name in enumerate(names)}
    return Outcome(posterior, details, extra, warnings)


def _with_spreads_apart(problem: Problem, posterior: Posterior) -> Outcome:
    """Return the outcome of an embedded error, whose spreads become further quantities in their own units."""
    spreads = spreads_of(problem.prior, posterior.values)
    extra = {f"spread_{name}": spreads[..., index] for index, name in enumerate(problem.prior.parameters)}
    values = posterior.values[..., : len(problem.prior.axes)]
    chains = replace(posterior.chains, diagnostics=Diagnostics.of(values))
    return Outcome(replace(posterior, values=values, chains=chains), extra=extra)


def _integrate_alpha_out(
    prior: HierarchicalPrior, map_alpha: Array, posterior: Posterior, seed: int
) -> tuple[Posterior, Array, float]:
    """Return a posterior that was drawn at the MAP of α, resampled so that it averages over α's own posterior.

    Also returns the α of each draw (chain, draw, α), and the share of the draws that the weights leave effective. Each
    chain is resampled by itself and keeps its order, so that the diagnostics see the repeats.
    """
    rng = generator(seed, "reweight")
    chain_count, draw_count, axis_count = posterior.values.shape
    stride = math.ceil(chain_count * draw_count / _REWEIGHTED_DRAWS)
    kept = np.arange(0, draw_count, stride)
    draws = posterior.values[:, kept].reshape(-1, axis_count)
    alphas, weights = prior.reweighting(draws, map_alpha, rng)

    chosen_by_chain = []
    for chain_weights in weights.reshape(chain_count, -1):
        chosen_by_chain.append(np.sort(resample(chain_weights / chain_weights.sum(), rng)))
    chosen = np.array(chosen_by_chain)  # Indices into `kept`, as (chain, draw).
    chain = np.arange(chain_count)[:, None]

    # Each draw gets an α of its own, in proportion to its terms in eq. 14. Gumbel noise makes the argmax such a draw.
    log_terms = prior.log_ratios(draws, alphas, map_alpha)
    log_terms -= np.logaddexp.reduce(log_terms, axis=1, keepdims=True)
    chosen_rows = (chain * len(kept) + chosen).ravel()
    alpha_of_draw = (log_terms[:, chosen_rows] + rng.gumbel(size=log_terms.shape)).argmax(axis=0)

    steps = kept[chosen]
    values = posterior.values[chain, steps]
    chains = replace(
        posterior.chains,
        points=posterior.chains.points[chain, steps],
        log_prior=posterior.chains.log_prior[chain, steps],
        log_likelihood=posterior.chains.log_likelihood[chain, steps],
        diagnostics=Diagnostics.of(values),
    )
    resampled = replace(posterior, values=values, chains=chains, log_evidence=None)
    return resampled, alphas[alpha_of_draw.reshape(chosen.shape)], effective_share(np.log(weights + 1e-300))


def _alpha_warnings(prior: HierarchicalPrior, estimate: AlphaEstimate, names: list[str]) -> list[ResultWarning]:
    """Return warnings if the MAP of α lies on a bound for any of the named parameters, or its search did not end."""
    margin = _AT_BOUND_SHARE * (prior.upper - prior.lower)
    at_bound = []
    for name, alpha in zip(names, estimate.alpha, strict=True):
        if not prior.lower + margin < alpha < prior.upper - margin:
            at_bound.append(name)

    warnings = []
    if at_bound:
        message = (
            f"The MAP of the hyperparameter lies on its bound for {' and '.join(at_bound)}: the measurements ask for "
            "more model error than that range allows. Widen the range, if the simulator can run there."
        )
        warnings.append(ResultWarning("at-bound", message))
    if not estimate.settled:
        message = "The search for the hyperparameters' MAP did not settle. Narrow `bounds`."
        warnings.append(ResultWarning("not-converged", message))
    return warnings
