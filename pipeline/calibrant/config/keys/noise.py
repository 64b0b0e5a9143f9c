"""The keys that describe an output's errors: `noise` and `censored`. `docs/errors.md` describes them for users."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PositiveFloat, PositiveInt, create_model, model_validator

from calibrant import spelling
from calibrant.config.keys.priors import NUMBER_AS_VALUE, PriorKeys, Scale, ScaleKeys
from calibrant.config.section import Section, refuse_several, shorthand
from calibrant.model.errors.distributions import DISTRIBUTIONS
from calibrant.model.errors.distributions.distribution import Distribution
from calibrant.model.priors.marginal import Marginal

# The keys of the distributions' own parameters.
_PARAMETERS = sorted({key for family in DISTRIBUTIONS.values() for key in family.parameters})
# The keys that a prior and the errors both have, like Student's `dof`.
_SHARED_KEYS = frozenset(PriorKeys.model_fields) & {"scale", *_PARAMETERS}
# With any of these, a `noise` table is the prior of the sd and nothing else.
_KEYS_OF_A_PRIOR = frozenset(PriorKeys.model_fields) - _SHARED_KEYS
# The ways to give the errors' size, of which a table may hold one.
_SIZES = ("scale", "sd", "column", "relative", "covariance", "identified", "unknown")
# Only normal errors can be correlated.
_CORRELATIONS = ("covariance", "identified", "correlation_length")
_EXAMPLE_PRIOR = {"prior": "loguniform", "lower": 0.001, "upper": 10}
_EXAMPLE_TRIALS = {"column": "n"}


UNNAMED_AXIS = ""
"""The key in `Lengths` of a length that the file gives without naming its axis."""


def _key_by_axis(length: Any) -> Any:
    """Return a table like `{ x = 2, y = { ... } }` as it is, and put a lone number or prior under `UNNAMED_AXIS`."""
    # With one of these it is a prior even if another key is unknown, so that a misspelling is reported as such.
    if not isinstance(length, dict) or length.keys() & {"prior", "lower", "upper"}:
        return {UNNAMED_AXIS: length}
    is_by_axis = any(isinstance(value, dict) or key not in ScaleKeys.model_fields for key, value in length.items())
    return length if is_by_axis else {UNNAMED_AXIS: length}


Lengths = Annotated[dict[str, Scale], BeforeValidator(_key_by_axis)]
"""A correlation length for each axis, or one for all."""


class NoiseScaleKeys(ScaleKeys):
    """The `scale` of some errors: a fixed `value`, a prior, or the `column` that holds it for each row."""

    column: str | None = None


class TrialsKeys(Section):
    """The number of `trials` behind binomial counts: one `value`, or the `column` that holds it for each row."""

    value: PositiveInt | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _check_one_form(self) -> Self:
        if (self.value is None) == (self.column is None):
            raise ValueError(f"write a number like 1000, or {spelling.value(_EXAMPLE_TRIALS)}")
        return self


def _keys_taken_by(family: type[Distribution]) -> set[str]:
    """Return the keys of `noise` that go with a distribution."""
    keys = set(family.parameters)
    if family.has_trials:
        keys.add("trials")
    if not family.is_of_counts:
        keys |= {*_SIZES, "proportional"}.difference(_CORRELATIONS)
    if family.name == "normal":
        keys |= set(_CORRELATIONS)
    return keys


if TYPE_CHECKING:

    class _DistributionKeys(PriorKeys):
        distribution: str

else:
    _DistributionKeys = create_model(
        "_DistributionKeys",
        __base__=PriorKeys,
        distribution=(Literal[tuple(DISTRIBUTIONS)], "normal"),
        **dict.fromkeys(_PARAMETERS, (Scale | None, None)),
    )


class NoiseKeys(_DistributionKeys):
    """An output's `noise`: a distribution with the keys that it takes, or else a prior for a normal one's sd."""

    scale: Annotated[NoiseScaleKeys, NUMBER_AS_VALUE] | None = None  # type: ignore[assignment]
    """The sd, or Student's scale. If the table is a prior, it is that prior's."""
    sd: Annotated[NoiseScaleKeys, NUMBER_AS_VALUE] | None = None
    """Another name for `scale`."""
    column: str | None = None
    """The column that holds each row's standard deviation."""
    relative: PositiveFloat | None = None
    """The standard deviation, as a share of the measured value."""
    covariance: str | None = None
    """The file that holds the errors' covariance matrix."""
    identified: Literal[True] | None = None
    """Whether the errors are learnt from the measurements under [reference]."""
    unknown: Literal[True] | None = None
    """Whether the sd is estimated, under a prior that the measurements' size sets."""
    proportional: Scale | None = None
    """A further part of the standard deviation, as a share of the simulated value."""
    trials: Annotated[TrialsKeys, NUMBER_AS_VALUE] | None = None
    correlation_length: Lengths | None = None

    @property
    def family(self) -> type[Distribution]:
        """The class of the `distribution`."""
        return DISTRIBUTIONS[self.distribution]

    @property
    def is_prior(self) -> bool:
        """Whether the whole table is the prior of the sd of plain normal errors."""
        return not self.model_fields_set or not self.model_fields_set.isdisjoint(_KEYS_OF_A_PRIOR)

    @property
    def is_plain(self) -> bool:
        """Whether the errors are normal, with a covariance that is known but for one factor."""
        return self.distribution == "normal" and not self.proportional and not self.correlation_length

    @property
    def size(self) -> NoiseScaleKeys | None:
        """What the table gives under `scale` or `sd`, unless it is a prior."""
        return None if self.is_prior else self.scale or self.sd

    @property
    def sd_column(self) -> str | None:
        """The column that holds each row's sd, in whichever way the table names it."""
        return self.size.column if self.size else self.column

    @property
    def shapes(self) -> dict[str, ScaleKeys]:
        """Those of the errors' own parameters, besides their size, that the table gives; by their keys.

        A correlation length that names its coordinate has a key like "correlation_length.x".
        """
        if self.is_prior:
            return {}
        shapes = {"proportional": self.proportional}
        for axis, length in (self.correlation_length or {}).items():
            shapes[f"correlation_length.{axis}" if axis else "correlation_length"] = length
        shapes |= {key: getattr(self, key) for key in _PARAMETERS}
        return {key: shape for key, shape in shapes.items() if shape}

    @property
    def priors(self) -> dict[str, Marginal]:
        """The prior of each of the errors' parameters that is estimated, by its key. That of the sd is "scale"."""
        priors = {}
        if self.is_prior:
            priors["scale"] = self.build()
        elif self.size and not self.size.value and not self.size.column:
            priors["scale"] = self.size.build()
        for key, shape in self.shapes.items():
            if shape.value is None:
                priors[key] = shape.build()
        return priors

    @property
    def estimated_keys(self) -> list[str]:
        """The keys of all that is estimated."""
        return ["scale", *self.priors] if self.unknown else list(self.priors)

    def _numbers(self) -> dict[str, float]:
        numbers = self.model_dump(include=set(_KEYS_OF_A_PRIOR - {"prior", "arguments"}), exclude_none=True)
        for key in _SHARED_KEYS:
            given = getattr(self, key)
            if given and given.value is None:
                raise ValueError(f"this table is a prior, whose `{key}` is a number. Give one")
            if given:
                numbers[key] = given.value
        return numbers

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        """Refuse keys that do not go together, a lacking one, and a percentage."""
        if self.is_prior:
            self._check_prior()
            return self

        self._check_keys_of_distribution()
        self._check_size()
        shares = {"relative": self.relative, "proportional": self.proportional.value if self.proportional else None}
        for key, share in shares.items():
            if share and share > 1:
                raise ValueError(f"{key} is a share, not a percentage. Write {share / 100:g}")
        return self

    def _check_prior(self) -> None:
        """Refuse a prior of the sd that has other keys beside it, or reaches below 0."""
        for key in _SIZES[1:]:
            self._replaces_prior(key)
        own_keys = _SHARED_KEYS if "prior" in self.model_fields_set else {"scale"}
        others = sorted(self.model_fields_set - _KEYS_OF_A_PRIOR - own_keys)
        if others and self.model_fields_set.isdisjoint({"prior", "lower", "upper"}):
            stray = sorted(self.model_fields_set & _KEYS_OF_A_PRIOR)[0]
            raise ValueError(f"'{stray}' is a key of priors. The errors' size is called `scale`")
        if others:
            raise ValueError(
                f"'{others[0]}' cannot stand beside a prior. Put the prior under the key that it is for, like "
                + spelling.value({others[0]: ..., "scale": _EXAMPLE_PRIOR})
            )
        if self.build().lower < 0:
            raise ValueError("a standard deviation cannot be negative. Give this prior `lower = 0`")

    def _check_keys_of_distribution(self) -> None:
        """Refuse a key that the distribution does not take, and the lack of one that it needs."""
        for key in sorted(self.model_fields_set - {"distribution", *_keys_taken_by(self.family)}):
            owners = [name for name, family in DISTRIBUTIONS.items() if key in _keys_taken_by(family)]
            owner = "normal" if "normal" in owners else owners[0]
            raise ValueError(
                f"{self.distribution} errors take no '{key}'. Remove it, or give distribution = \"{owner}\""
            )

        if self.family.has_trials and not self.trials:
            example = spelling.value(_EXAMPLE_TRIALS)
            raise ValueError(f"{self.distribution} counts need their `trials`. Add a number like 1000, or {example}")
        for key, default in self.family.parameters.items():
            if default is None and not getattr(self, key):
                example = spelling.value(_EXAMPLE_PRIOR)
                raise ValueError(f"{self.distribution} errors need a `{key}`. Add a number, or {example}")

    def _check_size(self) -> None:
        """Refuse errors whose size is given twice, or not at all."""
        sizes = [key for key in _SIZES if key in self.model_fields_set]
        refuse_several(sizes)
        for key in ("covariance", "identified"):
            self._replaces_prior(key, may_go_with=("distribution",))
        if not sizes and not self.proportional and not self.family.is_of_counts:
            raise ValueError(
                f"the errors need a size. Add `scale`: a number, or a prior like {spelling.value(_EXAMPLE_PRIOR)}"
            )


def expand_noise(written: Any) -> Any:
    """Take a bare number for `{ sd = number }`, and a word like "unknown" for `{ unknown = true }`."""
    if isinstance(written, int | float):
        if not written > 0:  # Unlike `<= 0`, this refuses nan too.
            raise ValueError(f"a standard deviation must be greater than 0, not {written}")
        return {"sd": written}
    if written in ("identified", "unknown"):
        return {written: True}
    if isinstance(written, dict) and written.get("distribution") == "lognormal":
        raise ValueError('for lognormal errors, remove `distribution` and give the output transform = "log"')
    if isinstance(written, str) and written in DISTRIBUTIONS:
        return {"distribution": written}
    return written


def _check_cell_value(written: Any) -> Any:
    """Refuse what no cell could equal."""
    if not isinstance(written, str | int | float):
        raise ValueError("write a number, true, false, or a word in quotes")
    return written


class FlagKeys(Section):
    """A column that flags rows: those whose cell `equals` something, or else those with 1, true or yes."""

    column: str
    equals: Annotated[Any, BeforeValidator(_check_cell_value)] = None


class CensoredKeys(Section):
    """An output's `censored`: the rows whose true value lies `above` the one in the table, and those `below`."""

    above: Annotated[FlagKeys, shorthand("column", str)] | None = None
    below: Annotated[FlagKeys, shorthand("column", str)] | None = None

    @property
    def flags(self) -> dict[int, FlagKeys]:
        """The flags that are given, by their side: 1 for above, and −1 for below."""
        by_side = {1: self.above, -1: self.below}
        return {side: flag for side, flag in by_side.items() if flag}

    @model_validator(mode="after")
    def _check_some_side(self) -> Self:
        if not self.flags:
            raise ValueError(f"name the column that flags the rows, like {spelling.value({'above': 'survived'})}")
        return self


def with_bare_values(keys: Any) -> Any:
    """Return nested keys in which each table of only a `value`, or a lone length, is replaced by that value."""
    if not isinstance(keys, Mapping):
        return keys
    if list(keys) in (["value"], [UNNAMED_AXIS]):
        return with_bare_values(*keys.values())
    return {key: with_bare_values(item) for key, item in keys.items()}
