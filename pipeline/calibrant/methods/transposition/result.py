"""From the posterior over a treatment's own space to one over the campaign's, with its warnings.

A treatment is one way of allowing for the model's error. The two hierarchical ones give the model-error parameters a
prior with hyperparameters α, and are sampled at the most probable α, its MAP. An *axis* is one estimated quantity. A
treatment's space may have more or fewer than the campaign's.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.caution import Caution
from calibrant.hashing import generator
from calibrant.infer.diagnostics import Diagnostics, effective_share
from calibrant.infer.draws import Posterior, spread_draws
from calibrant.infer.tmcmc import resample
from calibrant.methods.transposition.hierarchical_prior import AlphaEstimate, HierarchicalPrior
from calibrant.methods.transposition.treatment import Treatment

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
    """Its values and diagnostics are over the campaign's own axes."""
    extra: Mapping[str, Array]
    """Draws (chain, draw) of the treatment's further quantities: `spread_NAME` or `alpha_NAME`."""
    cautions: list[Caution]
    details: Mapping[str, object]
    """For the summary."""


class _Reweighted(NamedTuple):
    """A posterior with α integrated out."""

    posterior: Posterior
    alphas: Array
    """The α that goes with each draw: (chain, draw, model-error parameter)."""
    effective_share: float
    """The share of the draws that the weights leave effective."""


def treatment_outcome(treatment: Treatment, estimate: AlphaEstimate | None, posterior: Posterior) -> Outcome:
    """Finish a posterior that was sampled over the treatment's space, at the `estimate` of α if it has one."""
    campaign = treatment.campaign
    details: dict[str, object] = {"error": treatment.kind}
    extra: dict[str, Array] = {}
    cautions: list[Caution] = []

    if treatment.kind == "embedded":
        spreads = treatment.spreads(posterior.values)
        extra = {f"spread_{name}": spreads[..., index] for index, name in enumerate(campaign.prior.parameters)}

    prior = treatment.hierarchical_prior
    if prior is not None and estimate is not None:
        names = campaign.prior.with_role("model-error")
        ess = float(posterior.chains.diagnostics.ess_bulk[treatment.error_axes].min())
        draws = treatment.unit_errors(spread_draws(posterior.values, _CONFIDENCE_DRAWS))
        details["alpha"] = dict(zip(names, estimate.alpha.tolist(), strict=True))
        details["iterations"] = estimate.iterations
        details["confidence"] = prior.confidence(draws, estimate.alpha, min(ess, _CONFIDENCE_DRAWS))
        cautions += _alpha_cautions(prior, estimate, names)

        if treatment.kind == "hierarchical":
            reweighted = _integrate_alpha_out(treatment, prior, estimate.alpha, posterior)
            posterior = reweighted.posterior
            extra = {f"alpha_{name}": reweighted.alphas[..., index] for index, name in enumerate(names)}
            effective_draws = reweighted.effective_share * ess
            details["effective_draws"] = effective_draws
            if effective_draws < _FEWEST_EFFECTIVE:
                message = f"Reweighting leaves {effective_draws:.0f} effective draws. Lower `window`, or raise `ess`."
                cautions.append(Caution("not-converged", message))

    return Outcome(_on_campaign_axes(treatment, posterior), extra, cautions, {"transposition": details})


def _on_campaign_axes(treatment: Treatment, posterior: Posterior) -> Posterior:
    """Return the posterior with its values and diagnostics on the campaign's axes, in place of the treatment's."""
    sampled = treatment.prior.names
    # A parameter that was held has no diagnostics, so it repeats those of the first axis.
    axes = [sampled.index(name) if name in sampled else 0 for name in treatment.campaign.prior.names]
    of_sampled = posterior.chains.diagnostics
    diagnostics = Diagnostics(of_sampled.r_hat[axes], of_sampled.ess_bulk[axes], of_sampled.ess_tail[axes])
    chains = replace(posterior.chains, diagnostics=diagnostics)
    return replace(posterior, values=treatment.campaign_values(posterior.values), chains=chains)


def _integrate_alpha_out(
    treatment: Treatment, prior: HierarchicalPrior, map_alpha: Array, posterior: Posterior
) -> _Reweighted:
    """Resample a posterior that was drawn at the MAP of α, so that it averages over α's own posterior.

    Each chain is resampled by itself and keeps its order, so that the diagnostics see the repeats.
    """
    rng = generator(treatment.campaign.seed, "reweight")
    chain_count, draw_count, axis_count = posterior.values.shape
    stride = math.ceil(chain_count * draw_count / _REWEIGHTED_DRAWS)
    kept = np.arange(0, draw_count, stride)
    kept_values = posterior.values[:, kept]
    errors = treatment.unit_errors(kept_values.reshape(-1, axis_count))
    alphas, weights = prior.reweighting(errors, map_alpha, rng)

    chosen_by_chain = []
    for chain_weights in weights.reshape(chain_count, -1):
        chosen_by_chain.append(np.sort(resample(chain_weights / chain_weights.sum(), rng)))
    chosen = np.array(chosen_by_chain)  # Indices into `kept`, as (chain, draw).
    chain = np.arange(chain_count)[:, None]
    values = kept_values[chain, chosen]

    # Each draw gets an α of its own, in proportion to its terms in eq. 14. Gumbel noise makes the argmax such a draw.
    log_terms = prior.log_ratios(errors, alphas, map_alpha)
    log_terms -= np.logaddexp.reduce(log_terms, axis=1, keepdims=True)
    chosen_rows = (chain * len(kept) + chosen).ravel()
    alpha_of_draw = (log_terms[:, chosen_rows] + rng.gumbel(size=log_terms.shape)).argmax(axis=0)

    steps = kept[chosen]
    chains = replace(
        posterior.chains,
        points=posterior.chains.points[chain, steps],
        log_prior=posterior.chains.log_prior[chain, steps],
        log_likelihood=posterior.chains.log_likelihood[chain, steps],
        diagnostics=Diagnostics.of(values),
    )
    return _Reweighted(
        posterior=replace(posterior, values=values, chains=chains, log_evidence=None),
        alphas=alphas[alpha_of_draw.reshape(chosen.shape)],
        effective_share=effective_share(np.log(weights + 1e-300)),
    )


def _alpha_cautions(prior: HierarchicalPrior, estimate: AlphaEstimate, names: list[str]) -> list[Caution]:
    """Return warnings if the MAP of α lies on a bound for any of the named parameters, or its search did not end."""
    margin = _AT_BOUND_SHARE * (prior.upper - prior.lower)
    at_bound = []
    for name, alpha in zip(names, estimate.alpha, strict=True):
        if not prior.lower + margin < alpha < prior.upper - margin:
            at_bound.append(name)

    cautions = []
    if at_bound:
        message = (
            f"The MAP of the hyperparameter lies on its bound for {' and '.join(at_bound)}: the measurements ask for "
            "more model error than that range allows. Widen the range, if the simulator can run there."
        )
        cautions.append(Caution("at-bound", message))
    if not estimate.settled:
        message = "The search for the hyperparameters' MAP did not settle. Narrow `bounds`."
        cautions.append(Caution("not-converged", message))
    return cautions
