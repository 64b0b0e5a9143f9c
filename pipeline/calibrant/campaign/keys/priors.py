"""The keys of a prior, wherever one may stand in a campaign file."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, PositiveFloat, model_validator

from calibrant.campaign.keys.section import Section
from calibrant.campaign.priors.prior import KEYS, Kind, Prior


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
