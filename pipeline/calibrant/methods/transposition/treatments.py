"""The five treatments of model error, which are the rows of table 1 in Defaux et al.

Four are priors of the parameters with role = "model-error", over any forward model and any errors.

- "none" holds them at the middle of their ranges.
- "uniform" leaves their priors uniform.
- "hierarchical-map" gives them truncated normal priors about hyperparameters α, which take their most probable value.
- "hierarchical" samples the same, and its draws are reweighted afterwards to integrate α out.

The fifth, "embedded", has an error model of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calibrant.arrays import Array
from calibrant.infer.posterior import sample_near
from calibrant.infer.target import Target
from calibrant.infer.tmcmc import resample
from calibrant.learn.problem import MethodOptions
from calibrant.methods.transposition.embedded import scattered, spreads_of, with_embedded_error
from calibrant.methods.transposition.hierarchical_prior import AlphaEstimate, HierarchicalPrior
from calibrant.model.model import Model
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.prior import Axis, Prior
from calibrant.studies.validation.folds import ModelFolds

VERSION = 2

# A held parameter keeps its column, with a prior on this share of its range. No emulator resolves so small a change.
_HELD_SHARE = 1e-6

_FOLD_DRAWS_AT_TRIAL_ALPHA = 1000
# An embedded error's likelihood costs several emulations, so a fold makes fewer draws, and scatters each so often.
_SCATTERS_PER_DRAW = 2


def treated(
    model: Model, options: MethodOptions, sample: Callable[[Model], Array], start: Array | None = None
) -> tuple[Model, AlphaEstimate | None]:
    """Return the model under the treatment `options.error`, and the estimate of α if that has one.

    The search for α begins at `start`, or else in the middle. `sample` gives it rough draws of a model's posterior.
    """
    if options.error == "uniform":
        return model, None
    if options.error == "none":
        return replace(model, prior=held_at_middle(model.prior)), None
    if options.error == "embedded":
        return with_embedded_error(model), None

    hierarchical = HierarchicalPrior.of(model.prior, options)

    def sample_at(alpha: Array) -> Array:
        return sample(replace(model, prior=hierarchical.given(alpha)))

    estimate = hierarchical.estimate(sample_at, start)
    return replace(model, prior=hierarchical.given(estimate.alpha)), estimate


def held_at_middle(prior: Prior) -> Prior:
    """Return the prior with each model-error parameter held at the middle of its range."""

    def held(axis: Axis) -> Axis:
        lower, upper = axis.prior.quantile(np.array([0.5 - _HELD_SHARE / 2, 0.5 + _HELD_SHARE / 2]))
        return replace(axis, prior=Marginal.create("uniform", lower=lower, upper=upper))

    return replace(prior, axes=tuple(held(axis) if axis.role == "model-error" else axis for axis in prior.axes))


@dataclass(frozen=True)
class TreatedFolds(ModelFolds):
    """Folds that treat the `model` anew without each experiment. The `draws` are of the treated model."""

    options: MethodOptions
    alpha: Array | None
    """The most probable α given all the experiments, at which each fold's search starts."""

    def sample(self, experiment: int, rng: np.random.Generator) -> Array:
        def draw(model: Model, count: int = _FOLD_DRAWS_AT_TRIAL_ALPHA) -> Array:
            return sample_near(Target.of(model), self.draws, count, rng)

        model, estimate = treated(self.model.without(experiment), self.options, draw, self.alpha)
        if self.options.error == "embedded":
            values = np.tile(draw(model, self.count // _SCATTERS_PER_DRAW), (_SCATTERS_PER_DRAW, 1))
            return scattered(values[:, : len(self.model.prior.axes)], spreads_of(model.prior, values), rng)

        values = draw(model, self.count)
        if self.options.error == "hierarchical" and estimate is not None:
            _, weights = HierarchicalPrior.of(self.model.prior, self.options).reweighting(values, estimate.alpha, rng)
            return values[resample(weights, rng)]
        return values
