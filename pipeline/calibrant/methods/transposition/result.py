"""From the posterior over a treatment's own space to one over the campaign's, with its warnings."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.checks.caution import Caution
from calibrant.hashing import generator
from calibrant.methods.transposition.hierarchical_prior import Estimate, Hierarchy
from calibrant.methods.transposition.treatment import Treatment
from calibrant.samplers.diagnostics import Diagnostics, effective_share
from calibrant.samplers.posterior import Posterior, spread_draws
from calibrant.samplers.tmcmc import resample

_FEWEST_EFFECTIVE = 400


@dataclass(frozen=True)
class Outcome:
    posterior: Posterior
    """Over the campaign's own axes."""
    extra: Mapping[str, Array]
    cautions: list[Caution]
    details: Mapping[str, object]


def treatment_outcome(treatment: Treatment, estimate: Estimate | None, posterior: Posterior) -> Outcome:
    """From the posterior over the treatment's space, at the MAP of α."""
    campaign, hierarchy, values = treatment.campaign, treatment.hierarchy, posterior.values
    details: dict[str, object] = {"error": treatment.kind}
    extra: dict[str, Array] = {}
    cautions: list[Caution] = []
    if treatment.kind == "embedded":
        spreads = treatment.spreads(values)
        extra = {f"spread_{name}": spreads[..., index] for index, name in enumerate(campaign.space.parameters)}
    if hierarchy and estimate:
        names, star = campaign.with_role("model-error"), estimate.alpha
        independent = float(posterior.chains.diagnostics.ess_bulk[treatment.errors].min())
        confidence = hierarchy.confidence(treatment.unit(spread_draws(values, 4000)), star, min(independent, 4000))
        details |= {
            "alpha": dict(zip(names, star.tolist(), strict=True)),
            "iterations": estimate.iterations,
            "confidence": confidence,
        }
        cautions += _alpha_cautions(hierarchy, estimate, names)
        if treatment.kind == "hierarchical":
            posterior, extra, share = _reweighted(treatment, hierarchy, star, posterior)
            details["effective_draws"] = effective = share * independent
            if effective < _FEWEST_EFFECTIVE:
                message = f"Reweighting leaves {effective:.0f} effective draws. Lower `window`, or raise `ess`."
                cautions.append(Caution("not-converged", message))
    whole, marks = treatment.centres(posterior.values), vars(posterior.chains.diagnostics).values()
    own = [treatment.space.names.index(name) if name in treatment.space.names else 0 for name in campaign.space.names]
    chains = replace(posterior.chains, diagnostics=Diagnostics(*(mark[own] for mark in marks)))
    return Outcome(replace(posterior, values=whole, chains=chains), extra, cautions, {"transposition": details})


def _reweighted(
    treatment: Treatment, hierarchy: Hierarchy, star: Array, posterior: Posterior
) -> tuple[Posterior, dict[str, Array], float]:
    """Each chain resampled in its own order, so that the diagnostics see the repeats."""
    rng, shape = generator(treatment.campaign.keys.seed, "reweight"), posterior.values.shape
    kept = np.arange(0, shape[1], -(-shape[0] * shape[1] // 32_000))
    values = posterior.values[:, kept]
    unit = treatment.unit(values.reshape(-1, shape[2]))
    alphas, weights = hierarchy.reweighting(unit, star, rng)
    draw = np.array([np.sort(resample(own / own.sum(), rng)) for own in weights.reshape(shape[0], -1)])
    chain = np.arange(shape[0])[:, None]
    values, chains = values[chain, draw], posterior.chains
    pieces = {key: getattr(chains, key)[chain, kept[draw]] for key in ("points", "log_prior", "log_likelihood")}
    # Each draw's own α, in proportion to its terms in eq. 14.
    terms = hierarchy.log_ratios(unit, alphas, star)
    terms -= np.logaddexp.reduce(terms, axis=1, keepdims=True)
    own = (terms[:, (chain * len(kept) + draw).ravel()] + rng.gumbel(size=terms.shape)).argmax(axis=0)
    names = treatment.campaign.with_role("model-error")
    extra = {f"alpha_{name}": alphas[own, index].reshape(draw.shape) for index, name in enumerate(names)}
    chains = replace(chains, diagnostics=Diagnostics.of(values), **pieces)
    return (
        replace(posterior, values=values, chains=chains, log_evidence=None),
        extra,
        effective_share(np.log(weights + 1e-300)),
    )


def _alpha_cautions(hierarchy: Hierarchy, estimate: Estimate, names: list[str]) -> list[Caution]:
    cautions, margin = [], 0.01 * (hierarchy.upper - hierarchy.lower)
    pressed = [
        name
        for name, one in zip(names, estimate.alpha, strict=True)
        if not hierarchy.lower + margin < one < hierarchy.upper - margin
    ]
    if pressed:
        message = (
            f"The MAP of the hyperparameter lies on its bound for {' and '.join(pressed)}: the measurements ask for "
            "more model error than that range allows. Widen the range, if the simulator can run there."
        )
        cautions.append(Caution("at-bound", message))
    if not estimate.settled:
        cautions.append(
            Caution("not-converged", "The search for the hyperparameters' MAP did not settle. Narrow `bounds`.")
        )
    return cautions
