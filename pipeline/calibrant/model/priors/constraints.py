"""Inequalities between parameters, such as "s0 > sinf", read without running any of their text."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from calibrant.arrays import Array
from calibrant.errors import suggest

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_FUNCTIONS_OF_ONE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
}
_FUNCTIONS_OF_SEVERAL: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum}

_Values = Mapping[str, Array | float]


@dataclass(frozen=True)
class Constraint:
    """A condition on the parameters. Python's parser reads it, and only the operations listed above are carried out."""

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
        return Condition(_tree_of(self.text)).holds(values)

    @property
    def conditions(self) -> list["Condition"]:
        """The parts of it that must all hold."""
        return [Condition(node) for node in _conditions(_tree_of(self.text))]


@dataclass(frozen=True)
class Condition:
    """A part of a constraint."""

    tree: ast.expr

    @property
    def names(self) -> set[str]:
        """The parameters in it."""
        parts = list(ast.walk(self.tree))
        functions = {part.func for part in parts if isinstance(part, ast.Call)}
        return {part.id for part in parts if isinstance(part, ast.Name) and part not in functions}

    @property
    def inequalities(self) -> list["Condition"]:
        """The single comparisons in it."""
        chains = [part for part in ast.walk(self.tree) if isinstance(part, ast.Compare)]
        return [Condition(link) for chain in chains for link in _conditions(chain)]

    def holds(self, values: _Values) -> Array:
        """Return where it is met, as `Constraint.holds` does."""
        with np.errstate(all="ignore"):
            return np.asarray(_evaluate(self.tree, values))


def _conditions(node: ast.expr) -> list[ast.expr]:
    """Split an expression into conditions that must all hold: at each `and`, and within a chain like a < b < c."""
    match node:
        case ast.BoolOp(ast.And(), operands):
            return [condition for operand in operands for condition in _conditions(operand)]
        case ast.Compare(first, operators, later):
            links = zip([first, *later], operators, later, strict=False)
            return [ast.Compare(left, [operator], [right]) for left, operator, right in links]
    return [node]


@lru_cache
def _tree_of(text: str) -> ast.expr:
    return ast.parse(text.strip(), mode="eval").body


def _evaluate(node: ast.expr, values: _Values) -> Any:
    """Return the value of an expression, element by element. Raises ValueError for anything that is not allowed."""
    match node:
        case ast.Constant(value=int(number) | float(number)):
            return float(number)

        case ast.Name(id=name):
            if name not in values:
                raise ValueError(f"'{name}' is not a parameter. {suggest(name, values)}".rstrip("."))
            return values[name]

        case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](*_evaluate_all([operand], values))

        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            return _evaluate_chain(node, values)

        case ast.BoolOp(operator, operands):
            return reduce(_OPERATORS[type(operator)], _evaluate_all(operands, values))

        case ast.Compare(first, operators, later) if all(type(operator) in _OPERATORS for operator in operators):
            # A chain like a < b < c holds where each of its comparisons does.
            sides = _evaluate_all([first, *later], values)
            comparisons = (
                _OPERATORS[type(operator)](sides[index], sides[index + 1]) for index, operator in enumerate(operators)
            )
            return reduce(np.logical_and, comparisons)

        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            if name in _FUNCTIONS_OF_ONE and len(arguments) == 1:
                return _FUNCTIONS_OF_ONE[name](*_evaluate_all(arguments, values))
            if name in _FUNCTIONS_OF_SEVERAL and len(arguments) >= 2:
                return reduce(_FUNCTIONS_OF_SEVERAL[name], _evaluate_all(arguments, values))

    functions = ", ".join([*_FUNCTIONS_OF_ONE, *_FUNCTIONS_OF_SEVERAL])
    raise ValueError(
        f'"{ast.unparse(node)}" is not allowed. Use numbers, parameters, + - * /, ** for powers, < <= > >=, '
        f"and, or, not, and {functions}"
    )


def _evaluate_chain(node: ast.expr, values: _Values) -> Any:
    """Return the value of a chain like a + b - c from left to right. A long one is too deep for recursion."""
    steps = []
    while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
        steps.append((_OPERATORS[type(node.op)], node.right))
        node = node.left

    result = _evaluate(node, values)
    for operation, operand in reversed(steps):
        result = operation(result, _evaluate(operand, values))
    return result


def _evaluate_all(nodes: list[ast.expr], values: _Values) -> list[Any]:
    return [_evaluate(node, values) for node in nodes]
