"""The keys of a question. `docs/questions.md` describes them for users."""

from datetime import date
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from calibrant.config.keys.priors import PriorKeys
from calibrant.config.section import Section, refuse_several, shorthand


class ConditionKeys(PriorKeys):
    """An entry of `at`: a prior, or a `value`, which for the coordinate may be a list."""

    value: Any = None

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        if not self._replaces_prior("value"):
            self.build()  # Only for its checks.
        return self


class QuestionKeys(Section):
    """An entry of [questions]."""

    value: str
    at: dict[str, Annotated[ConditionKeys, shorthand("value", int, float, str, list, date)]] = Field(
        default_factory=dict
    )
    above: float | None = None
    below: float | None = None
    unit: str = ""

    @model_validator(mode="after")
    def _check_one_limit(self) -> Self:
        refuse_several(sorted(self.model_fields_set & {"above", "below"}))
        return self
