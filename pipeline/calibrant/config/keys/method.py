"""The keys of a campaign file's [method] and [sampler].

`docs/campaign.md` describes them for users, or links to the page of the method that does.
"""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from calibrant.config.section import Section


class MethodKeys(Section):
    """The keys of all methods. `campaign/methods.py` says which of them each takes.

    A key that is None was left out, and the method chooses its default.
    """

    name: str
    initial: NonNegativeInt | None = None
    budget: NonNegativeInt | None = None
    batch: PositiveInt | None = None
    asynchronous: bool = False
    kind: Literal["separable", "reduced-basis"] | None = None
    mean: str | None = None
    pick: Literal["posterior", "map", "expected-improvement"] | None = None
    lengths: Literal["likelihood", "leave-one-out"] | None = None
    kernel: Literal["matern52", "squared-exponential"] | None = None
    trend: Literal["none", "constant", "linear"] | None = None
    posterior: Literal["trajectories", "mean", "cut", "pooled"] | None = None
    trajectories: int | None = Field(default=None, ge=20, le=10_000)
    error: Literal["none", "uniform", "hierarchical-map", "hierarchical", "embedded"] | None = None
    width: PositiveFloat | None = None
    bounds: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    window: PositiveFloat | None = None
    upstream_points: int | None = Field(default=None, gt=0, le=1000)
    runs_per_point: PositiveInt | None = None

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        """Refuse `bounds` that are back to front, and a first design that is larger than the budget."""
        if self.bounds and self.bounds[0] >= self.bounds[1]:
            raise ValueError("the first of `bounds` must be below the second")
        if self.initial and self.budget and self.initial > self.budget:
            raise ValueError(f"initial ({self.initial}) is above budget ({self.budget}). Lower initial")
        return self


class SamplerKeys(Section):
    """[sampler]. A key that is None was left out, and its default depends on the method and the problem's size."""

    chains: int | None = Field(default=None, ge=4, le=4096)
    particles: int | None = Field(default=None, ge=100, le=1_000_000)
    """Of the tempering that comes before the chains."""
    ess: int = Field(default=1000, ge=100)
    """The effective sample size to reach. Some campaigns default to more."""
    max_steps: int | None = Field(default=None, ge=20)
    """Of each chain."""
