"""The base class of the models that describe a TOML file's tables."""

from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    """A table of a TOML file, with a field for each key that it may have.

    Unknown keys, values of another type (like "1" for a number), `inf` and `nan` are refused. A validator raises
    ValueError with a message for the user and no final full stop, which `explanations.explain` adds.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def listed(value: Any) -> Any:
    """Return a list as it is, and anything else as a list of one. It serves keys that take one item or several."""
    return value if isinstance(value, list) else [value]


def shorthand(key: str, *kinds: type) -> BeforeValidator:
    """Return a validator that takes a bare value of one of these `kinds` for a table with just this key."""
    return BeforeValidator(lambda written: {key: written} if isinstance(written, kinds) else written)


def refuse_several(keys: Sequence[str]) -> None:
    """Raise ValueError if more than one is given of some keys that exclude each other."""
    if len(keys) > 1:
        raise ValueError(f"'{keys[0]}' cannot go with '{keys[1]}'. Remove one of them")
