"""The keys that describe the measurements: controls, experiments, outputs and their errors."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from calibrant.campaign.keys.priors import PriorKeys, Scale, ScaleKeys
from calibrant.campaign.keys.section import Section, listed

_KNOWN_NOISE = ("sd", "column", "relative", "covariance", "identified")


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
