"""The keys of a campaign file's [method] and [sampler]."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from calibrant.campaign.keys.source import Section

_METHOD_KEYS = {
    "direct": "",
    "emulator": "initial budget batch kind mean pick lengths kernel trend",
    "likelihood-surrogate": "initial budget batch posterior trajectories",
    "transposition": "initial budget batch kind kernel trend error width bounds window",
    "conditional": "upstream_points runs_per_point posterior",
}


class MethodKeys(Section):
    name: Literal["direct", "emulator", "likelihood-surrogate", "transposition", "conditional"]
    initial: NonNegativeInt | None = None
    budget: NonNegativeInt | None = None
    batch: PositiveInt | None = None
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

    @property
    def treatment(self) -> str:
        """Of the model error, for `transposition`."""
        return self.error or "hierarchical"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in sorted(self.model_fields_set - {"name", *_METHOD_KEYS[self.name].split()}):
            other = next(name for name, keys in _METHOD_KEYS.items() if key in keys.split())
            raise ValueError(f"'{key}' does not go with '{self.name}'. Remove it, or use name = \"{other}\"")
        own = ("cut", "pooled") if self.name == "conditional" else ("trajectories", "mean")
        if self.posterior not in (None, *own):
            raise ValueError(f'`posterior` is "{own[0]}" or "{own[1]}" for this method. Choose one of those')
        if self.bounds and self.bounds[0] >= self.bounds[1]:
            raise ValueError("the first of `bounds` must be below the second")
        if self.initial and self.budget and self.initial > self.budget:
            raise ValueError(f"initial ({self.initial}) is above budget ({self.budget}). Lower initial")
        return self


class SamplerKeys(Section):
    chains: int | None = Field(default=None, ge=4, le=4096)
    particles: int | None = Field(default=None, ge=100, le=1_000_000)
    ess: int = Field(default=1000, ge=100)
    max_steps: int | None = Field(default=None, ge=20)
