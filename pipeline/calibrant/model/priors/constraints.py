"""Inequalities between parameters, such as "s0 > sinf", read without running any of their text."""

import ast
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from calibrant.arrays import Array
from calibrant.model.expression import Scope, names_in, tree_of

_Values = Mapping[str, Array | float]


@dataclass(frozen=True)
class Constraint:
    """A condition on the parameters."""

    text: str

    @classmethod
    def parse(cls, text: str, names: Collection[str]) -> "Constraint":
        """Return the constraint that `text` states about the parameters with these `names`.

        Raises ValueError, with a message for the user, unless it is an inequality in them.
        """
        try:
            constraint = cls(text)
            # A trial on any numbers finds unknown names and operations, and shows the type of the answer.
            answer = constraint.holds({name: np.ones(1) for name in names})
            is_inequality = answer.dtype == bool
        except (SyntaxError, TypeError):
            is_inequality = False
        except (RecursionError, MemoryError, OverflowError):
            raise ValueError(f'"{text[:40]}…" is too long or too deeply nested. Simplify it') from None

        if not is_inequality:
            raise ValueError(f'"{text}" is not an inequality. Write it like "a + b < 2"')
        return constraint

    def holds(self, values: _Values) -> Array:
        """Return where the constraint is met, given each parameter's array of values, or its one fixed value."""
        return Condition(tree_of(self.text)).holds(values)

    @property
    def conditions(self) -> list["Condition"]:
        """The parts of it that must all hold."""
        return [Condition(node) for node in _conditions(tree_of(self.text))]


@dataclass(frozen=True)
class Condition:
    """A part of a constraint."""

    tree: ast.expr

    @property
    def names(self) -> set[str]:
        """The parameters in it."""
        return names_in(self.tree)

    @property
    def inequalities(self) -> list["Condition"]:
        """The single comparisons in it."""
        chains = [part for part in ast.walk(self.tree) if isinstance(part, ast.Compare)]
        return [Condition(link) for chain in chains for link in _conditions(chain)]

    def holds(self, values: _Values) -> Array:
        """Return where it is met, as `Constraint.holds` does."""
        with np.errstate(all="ignore"):
            return np.asarray(Scope(values).evaluate(self.tree))


def _conditions(node: ast.expr) -> list[ast.expr]:
    """Split an expression into conditions that must all hold: at each `and`, and within a chain like a < b < c."""
    match node:
        case ast.BoolOp(ast.And(), operands):
            return [condition for operand in operands for condition in _conditions(operand)]
        case ast.Compare(first, operators, later):
            links = zip([first, *later], operators, later, strict=False)
            return [ast.Compare(left, [operator], [right]) for left, operator, right in links]
    return [node]
