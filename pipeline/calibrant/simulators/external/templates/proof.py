"""Reading back what a template's formats write, to see that a deck holds what was meant."""

import re
import string
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jinja2.runtime import Context
from jinja2.sandbox import SandboxedEnvironment

LEAST_PRECISION = 1e-3
"""A value that is the same in every run must be written to within this share."""

# What is left of a number like sin(pi).
_ROUNDING = 1e-15
# Like "%10.4f" or "%(k)-8.3e".
_PERCENT_FIELD = re.compile(r"%(?:\((?P<key>\w+)\))?(?P<spec>[-+ #0]*\d*(?:\.\d+)?[a-zA-Z%])")
_SPEC = re.compile(r"\D*?0?(?P<width>\d*)(?:\.(?P<decimals>\d+))?[a-zA-Z]?")


class Field(NamedTuple):
    """One number as a format has written it."""

    spec: str
    """Like "10.4f"."""
    value: float
    text: str
    site: int | None
    """Tells its place in the template from the others. The numbers of one loop share it."""

    @property
    def written(self) -> float:
        try:
            return float(self.text)
        except ValueError:
            return self.value

    @property
    def overflows(self) -> bool:
        """Whether it is wider than its field. One like "1.6e", which no number could fit, only pads."""
        spec = _SPEC.fullmatch(self.spec)
        width = int(spec["width"] or 0) if spec else 0
        least = int(spec["decimals"] or 0) + (6 if self.spec[-1:] in "eE" else 2) if spec else 0
        return least <= width < len(self.text)


def _site() -> int | None:
    """Return the line of the compiled template that is being rendered. Each of its expressions has its own."""
    lines = (line for frame, line in traceback.walk_stack(None) if "__jinja_template__" in frame.f_globals)
    return next(lines, None)


class _Text(str):
    """The value of a text control."""

    __slots__ = ()


class _NotingFormatter(string.Formatter):
    """Does what `str.format` does, and notes each number."""

    def __init__(self, fields: list[Field]) -> None:
        self._fields = fields

    def format_field(self, value: Any, format_spec: str) -> str:
        text = format(value, format_spec)
        if isinstance(value, int | float):
            self._fields.append(Field(format_spec, value, text, _site()))
        return text


class _Proofreader(SandboxedEnvironment):
    """Renders a template while it notes each formatted number."""

    intercepted_binops = frozenset(["%", "*"])

    def __init__(self) -> None:
        super().__init__()
        self.fields: list[Field] = []
        self.filters["format"] = lambda text, *values, **named: self._with_percent(str(text), named or values)

    def is_safe_attribute(self, obj: Any, attr: str, value: Any) -> bool:
        return True  # The template is the user's own, and runs freely later.

    def call_binop(self, context: Context, operator: str, left: Any, right: Any) -> Any:
        if operator == "%" and isinstance(left, str):
            return self._with_percent(left, right)
        if operator == "*" and _Text in (type(left), type(right)):
            text = left if isinstance(left, _Text) else right
            raise TypeError(f"'*' would repeat the text '{text}'. To use it as a number, add `| int` or `| float`")
        return super().call_binop(context, operator, left, right)

    def wrap_str_format(self, value: Any) -> Callable[..., str] | None:
        if getattr(value, "__name__", "") != "format" or not isinstance(getattr(value, "__self__", None), str):
            return None
        return lambda *values, **named: _NotingFormatter(self.fields).vformat(value.__self__, values, named)

    def _with_percent(self, text: str, values: Any) -> str:
        in_order = iter(values if isinstance(values, tuple) else [values])
        for field in _PERCENT_FIELD.finditer(text):
            if field["spec"] != "%":
                value = values[field["key"]] if field["key"] else next(in_order, None)
                if isinstance(value, int | float):
                    self.fields.append(Field(field["spec"], value, f"%{field['spec']}" % value, _site()))
        return str(text % values)


def formatted_fields(text: str, values: Mapping[str, Any]) -> list[Field]:
    """Render a template, and return the numbers that its formats write. Raises TypeError for arithmetic on text."""
    proofreader = _Proofreader()
    marked = {name: _Text(value) if isinstance(value, str) else value for name, value in values.items()}
    proofreader.from_string(text).render(marked)
    return proofreader.fields


def faults_of_fields(renderings: Sequence[Sequence[Field]]) -> Iterator[str]:
    """Yield a sentence on each field that does not hold its value, given one template's fields at several inputs."""
    is_aligned = len({tuple(field.spec for field in fields) for fields in renderings}) == 1
    columns = zip(*renderings, strict=True) if is_aligned else ()
    for field in (field for fields in renderings for field in fields if field.overflows):
        yield f"the format {field.spec} writes {field.value:g} as {field.text}, which is wider. Raise or drop the width"

    # Among the numbers of one loop, as in the tail of a decay, only an error beside the largest matters.
    largest: dict[int | None, float] = {}
    for field in renderings[0]:
        largest[field.site] = max(largest.get(field.site, 0), abs(field.value))
    counts = Counter(field.site for field in renderings[0] if field.site is not None)

    for column in columns:
        site = column[0].site
        harmless = max(LEAST_PRECISION * largest[site] if counts[site] > 1 else 0, _ROUNDING)
        values = [field.value for field in column]
        is_constant = len(set(values)) == 1
        keeps_sign = min(values) > 0 or max(values) < 0
        for field in column:
            is_lost = keeps_sign and field.written == 0 and abs(field.value) > harmless
            is_blunt = is_constant and abs(field.written - field.value) > max(
                LEAST_PRECISION * abs(field.value), harmless
            )
            if is_lost or is_blunt:
                yield (
                    f"the format {field.spec} writes {field.value:g} as {field.text.strip()}. Give it more digits, or "
                    "an exponent like %.6e"
                )
