"""The keys of a prior, wherever one may stand in a campaign file. `docs/campaign.md` describes them for users."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, PositiveFloat, model_validator

from calibrant.config.section import Section, refuse_several, shorthand
from calibrant.errors import suggest
from calibrant.model.priors.families import FAMILIES
from calibrant.model.priors.marginal import Marginal
from calibrant.model.priors.scipy_families import SCIPY_PREFIX

NUMBER_AS_VALUE = shorthand("value", int, float)


def _known_family(name: str) -> str:
    """Refuse any name but a family's, or one that stands for a distribution of scipy."""
    if name not in FAMILIES and not name.startswith(SCIPY_PREFIX):
        raise ValueError(f"{name!r} is not known. {suggest(name, FAMILIES).removesuffix('.')}")
    return name


def require_whole(**numbers: float | None) -> None:
    """Raise ValueError if one of an entry's keys is a fraction."""
    for key, number in numbers.items():
        if number is not None and number != round(number):
            raise ValueError(f"{key} = {number:g} is no whole number. Round it, or remove `integer`")


class PriorKeys(Section):
    """The name of a family of priors, and the keys of all families. Each family says which of them it takes."""

    prior: Annotated[str, AfterValidator(_known_family)] = "uniform"
    lower: float | None = None
    upper: float | None = None
    mu: float | None = None
    sigma: PositiveFloat | None = None
    alpha: PositiveFloat | None = None
    beta: PositiveFloat | None = None
    shape: PositiveFloat | None = None
    scale: PositiveFloat | None = None
    rate: PositiveFloat | None = None
    dof: PositiveFloat | None = None
    mode: float | None = None
    arguments: list[float] | None = None
    """Those of a distribution of scipy, in its own order."""

    def build(self) -> Marginal:
        """Return the prior that these keys describe. Raises ValueError, with a message for the user, if none."""
        if self.prior.startswith(SCIPY_PREFIX):
            return Marginal.of_scipy(self.prior, self.arguments or [], **self._numbers())
        if self.arguments is not None:
            raise ValueError(f'`arguments` go only with a prior like "{SCIPY_PREFIX}weibull_min". Remove them')
        return Marginal.create(self.prior, **self._numbers())

    def _numbers(self) -> dict[str, float]:
        """Return the prior's numbers by their keys. A subclass's further keys, like `unit`, are not the prior's."""
        numeric_keys = set(PriorKeys.model_fields) - {"prior", "arguments"}
        return self.model_dump(include=numeric_keys, exclude_none=True)

    def _replaces_prior(self, key: str, may_go_with: tuple[str, ...] = ()) -> bool:
        """Return whether the file gives `key` in place of a prior.

        Raises ValueError if it stands beside any key but those that it `may_go_with`.
        """
        if key not in self.model_fields_set:
            return False
        refuse_several([key, *sorted(self.model_fields_set - {key, *may_go_with})])
        return True


class ScaleKeys(PriorKeys):
    """A quantity that cannot be negative, like a discrepancy's scale or length: a fixed `value`, or a prior."""

    value: PositiveFloat | None = None

    @model_validator(mode="after")
    def _check_not_negative(self) -> Self:
        """Refuse a mixture of two forms, and a prior that reaches below 0. Only a subclass has a `column`."""
        is_known = self._replaces_prior("column") or self._replaces_prior("value")
        if not is_known and self.build().lower < 0:
            raise ValueError("this cannot be negative. Give its prior `lower = 0`")
        return self


Scale = Annotated[ScaleKeys, NUMBER_AS_VALUE]


class LocationKeys(PriorKeys):
    """A quantity of any sign: a fixed `value`, or a prior."""

    value: float | None = None

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        if not self._replaces_prior("value"):
            self.build()  # Only for its checks.
        return self


class ParameterKeys(PriorKeys):
    """An entry of [parameters]: a prior, a fixed `value`, or `samples` from another campaign or a table."""

    value: float | None = None
    unit: str = ""
    integer: bool = False
    """Whether it takes only whole numbers. Each has the probability that the prior gives to all that round to it."""
    role: Literal["model-error", "upstream"] | None = None
    samples: str | None = None
    column: str | None = None
    """Its name in the table or campaign that `samples` names."""
    per: str | None = None
    """The word "experiment", or a column of labels: it has a value of its own for each."""
    mu: Annotated[LocationKeys, NUMBER_AS_VALUE] | None = None  # type: ignore[assignment]
    sigma: Scale | None = None  # type: ignore[assignment]

    def population_moments(self) -> tuple[float | Marginal, float | Marginal] | None:
        """Return `mu` and `sigma`, each as a number or a prior; or None, unless one of them is a prior."""
        if self.mu is None or self.sigma is None or None not in (self.mu.value, self.sigma.value):
            return None
        mu = self.mu.build() if self.mu.value is None else self.mu.value
        return mu, self.sigma.value or self.sigma.build()

    def _numbers(self) -> dict[str, float]:
        """For an estimated population, these describe a prior that is about as wide as that of a new specimen."""
        numbers = super()._numbers()
        if self.integer and "upper" in numbers:
            numbers["upper"] += 0.5
        is_cut_at_zero = numbers.get("lower") == 0 and self.prior in FAMILIES and FAMILIES[self.prior].is_positive
        if self.integer and "lower" in numbers and not is_cut_at_zero:
            numbers["lower"] -= 0.5
        for key, given in (("mu", self.mu), ("sigma", self.sigma)):
            if given is not None:
                numbers[key] = given.value if given.value is not None else 1.0
        moments = self.population_moments()
        if moments is None:
            return numbers

        mu, sigma = moments
        low, middle, high = mu.at_scores(np.array([-1.0, 0.0, 1.0])) if isinstance(mu, Marginal) else (mu, mu, mu)
        large_sigma = float(sigma.at_scores(np.array(1.0))) if isinstance(sigma, Marginal) else sigma
        # Rounded, since they enter the campaign's hash.
        numbers["mu"] = float(f"{middle:.10g}")
        numbers["sigma"] = float(f"{np.hypot((high - low) / 2, large_sigma):.4g}")
        return numbers

    def _check_population(self) -> None:
        """Refuse a prior for `mu` or `sigma` unless they are those of specimens, and `per` where it has no meaning."""
        if self.per is not None and not self.per.strip():
            raise ValueError('`per` is "experiment" or the name of a column')
        for key, given in (("mu", self.mu), ("sigma", self.sigma)):
            if given is None or given.value is not None:
                continue
            if self.per is None:
                raise ValueError(
                    f'`{key}` is estimated only for a population. Add per = "experiment", or give a number'
                )
            if self.prior not in ("normal", "lognormal"):
                raise ValueError(f'`{key}` is estimated only where prior is "normal" or "lognormal". Choose one')

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        """Refuse an entry unless it is exactly one of a fixed value, samples and a proper prior."""
        if self.column and not self.samples:
            raise ValueError("`column` names this parameter in its `samples`. Add those, or remove it")

        if self.integer:
            require_whole(value=self.value, lower=self.lower, upper=self.upper)
        if self._replaces_prior("value", may_go_with=("unit", "integer")):
            return self
        beside_samples = ("role",) if self.role else ("lower", "upper")
        if self._replaces_prior("samples", may_go_with=(*beside_samples, "column", "unit")):
            return self
        self._check_population()
        self.build()  # Only for its checks.
        return self
