"""The keys of a campaign file, and the checks that need nothing but the file."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from calibrant.campaign.priors import KEYS, Kind, Prior
from calibrant.campaign.settings import Section
from calibrant.campaign.simulator_keys import SimulatorKeys, listed

_KNOWN_NOISE = ("sd", "column", "relative", "covariance", "identified")

_METHOD_KEYS = {
    "direct": "",
    "emulator": "initial budget batch kind mean pick lengths kernel trend",
    "likelihood-surrogate": "initial budget batch posterior trajectories",
    "transposition": "initial budget batch kind kernel trend error width bounds window",
    "conditional": "upstream_points runs_per_point posterior",
}


class PriorKeys(Section):
    prior: Kind = "uniform"
    lower: float | None = None
    upper: float | None = None
    mu: float | None = None
    sigma: PositiveFloat | None = None
    alpha: PositiveFloat | None = None
    beta: PositiveFloat | None = None
    shape: PositiveFloat | None = None
    scale: PositiveFloat | None = None
    rate: PositiveFloat | None = None

    def build(self) -> Prior:
        return Prior.create(self.prior, **self.model_dump(include=set(KEYS), exclude_none=True))

    def _alone(self, key: str, *harmless: str) -> bool:
        """Whether `key` is set; it then stands in for a prior."""
        if key not in self.model_fields_set:
            return False
        if others := sorted(self.model_fields_set - {key, *harmless}):
            raise ValueError(f"'{key}' cannot go with '{others[0]}'. Remove one of them")
        return True


class ParameterKeys(PriorKeys):
    value: float | None = None
    unit: str = ""
    role: Literal["model-error", "upstream"] | None = None
    samples: str | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _fixed_or_prior(self) -> Self:
        if (self.samples and self.role != "upstream") or (self.column and not self.samples):
            raise ValueError('`samples`, and its `column`, are for a parameter with role = "upstream". Add that')
        if not self._alone("value", "unit") and not self._alone("samples", "role", "column", "unit"):
            self.build()
        return self


class ScaleKeys(PriorKeys):
    value: PositiveFloat | None = None

    @model_validator(mode="after")
    def _fixed_or_positive(self) -> Self:
        if not self._alone("value") and self.build().lower < 0:
            raise ValueError("this cannot be negative. Give its prior `lower = 0`")
        return self


Scale = Annotated[
    ScaleKeys, BeforeValidator(lambda given: {"value": given} if isinstance(given, int | float) else given)
]


class DiscrepancyKeys(Section):
    kernel: Literal["squared-exponential", "matern52", "exponential"] = "squared-exponential"
    scale: Scale
    length: dict[str, Scale] = Field(default_factory=dict)
    proportional_to: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)

    @field_validator("length", mode="before")
    @classmethod
    def _by_axis(cls, given: Any) -> Any:
        """One that names no axis goes under the empty name."""
        is_named = isinstance(given, dict) and any(
            isinstance(one, dict) or key not in ScaleKeys.model_fields for key, one in given.items()
        )
        return given if is_named and not given.keys() & {"prior", "lower", "upper"} else {"": given}


class NoiseKeys(PriorKeys):
    sd: PositiveFloat | None = None
    column: str | None = None
    relative: PositiveFloat | None = None
    covariance: str | None = None
    identified: Literal[True] | None = None

    @property
    def is_estimated(self) -> bool:
        return not self.model_fields_set & set(_KNOWN_NOISE)

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.relative and self.relative > 1:
            raise ValueError(f"relative is a share, not a percentage. Write {self.relative / 100:g}")
        known = any(self._alone(key) for key in _KNOWN_NOISE)
        if not known and self.build().lower < 0:
            raise ValueError("a standard deviation cannot be negative. Give this prior `lower = 0`")
        return self


def _number_is_an_sd(value: Any) -> Any:
    if isinstance(value, int | float) and not value > 0:
        raise ValueError(f"a standard deviation must be greater than 0, not {value}")
    if value == "identified":
        return {"identified": True}
    return {"sd": value} if isinstance(value, int | float) else value


class ControlKeys(Section):
    lower: float | None = None
    upper: float | None = None
    unit: str = ""
    text: bool | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower > self.upper:
            raise ValueError(f"lower ({self.lower:g}) is above upper ({self.upper:g}). Swap them")
        return self


class OutputKeys(Section):
    noise: Annotated[NoiseKeys, BeforeValidator(_number_is_an_sd)] | None = None
    column: str | None = None
    transform: Literal["log", "spectrum"] | None = None
    band: Annotated[list[NonNegativeFloat], Field(min_length=2, max_length=2)] | None = None
    bins: PositiveInt | None = None
    discrepancy: DiscrepancyKeys | None = None
    scalar: bool | None = None
    unit: str = ""

    @model_validator(mode="after")
    def _spectrum(self) -> Self:
        if (self.transform == "spectrum") != bool(self.band) or (self.bins and not self.band):
            raise ValueError('a spectrum takes transform = "spectrum" and its frequencies, like band = [0.5, 20]')
        if self.discrepancy and (not self.noise or self.noise.identified or self.band):
            raise ValueError("a discrepancy needs `noise`, and goes with neither a spectrum nor an identified error")
        if self.band and self.noise and (self.noise.column or self.noise.relative or self.noise.covariance):
            raise ValueError(
                'the noise of a spectrum is an sd in dB, a prior for one, or "identified". Give one of those'
            )
        return self


class ObservationKeys(Section):
    file: str | None = None
    coordinate: str | None = None
    experiment: str | None = None


class ExperimentKeys(Section):
    file: str
    name: str | None = None
    controls: dict[str, Any] = Field(default_factory=dict)


class ReferenceKeys(Section):
    file: str | None = None
    experiments: list[ExperimentKeys] = Field(default_factory=list)
    parameters: dict[str, float] = Field(default_factory=dict)
    components: PositiveInt | None = None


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


class CampaignKeys(Section):
    name: str | None = None
    extends: str | None = None
    seed: int = 0
    constraints: list[str] = Field(default_factory=list)
    simulator: SimulatorKeys
    parameters: dict[str, ParameterKeys]
    controls: dict[str, ControlKeys] = Field(default_factory=dict)
    observations: ObservationKeys = ObservationKeys()
    experiments: list[ExperimentKeys] = Field(default_factory=list)
    outputs: dict[str, OutputKeys]
    reference: ReferenceKeys | None = None
    method: MethodKeys
    sampler: SamplerKeys = SamplerKeys()
