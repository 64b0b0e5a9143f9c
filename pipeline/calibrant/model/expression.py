"""Expressions like "a + 2 * b < 1". Python's parser reads them, and only the operations listed here are carried out."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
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


@lru_cache
def tree_of(text: str) -> ast.expr:
    """Return an expression's syntax tree, or raise `SyntaxError`."""
    return ast.parse(text.strip(), mode="eval").body


def names_in(tree: ast.expr) -> set[str]:
    """Return the names of the quantities in an expression."""
    parts = list(ast.walk(tree))
    functions = {part.func for part in parts if isinstance(part, ast.Call)}
    return {part.id for part in parts if isinstance(part, ast.Name) and part not in functions}


@dataclass(frozen=True)
class Scope:
    """The values that an expression may name."""

    values: Mapping[str, Array | float]
    noun: str = "a parameter"
    """What each of them is, for messages."""
    functions: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    """Further functions of one argument."""

    def evaluate(self, node: ast.expr) -> Any:
        """Return the value of an expression, element by element. Raises ValueError for anything that is not allowed."""
        of_one = {**_FUNCTIONS_OF_ONE, **self.functions}
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return float(number)
            case ast.Name(id=name):
                if name not in self.values:
                    raise ValueError(f"'{name}' is not {self.noun}. {suggest(name, self.values)}".rstrip("."))
                return self.values[name]
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](self.evaluate(operand))
            case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
                return self._evaluate_chain(node)
            case ast.BoolOp(operator, operands):
                return reduce(_OPERATORS[type(operator)], map(self.evaluate, operands))
            case ast.Compare(first, operators, later) if all(type(operator) in _OPERATORS for operator in operators):
                # A chain like a < b < c holds where each of its comparisons does.
                sides = [self.evaluate(side) for side in (first, *later)]
                links = zip(sides, operators, sides[1:], strict=False)
                return reduce(np.logical_and, (_OPERATORS[type(sign)](left, right) for left, sign, right in links))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name in of_one and len(arguments) == 1:
                    return of_one[name](self.evaluate(arguments[0]))
                if name in _FUNCTIONS_OF_SEVERAL and len(arguments) >= 2:
                    return reduce(_FUNCTIONS_OF_SEVERAL[name], map(self.evaluate, arguments))

        functions = ", ".join({**of_one, **_FUNCTIONS_OF_SEVERAL})
        raise ValueError(
            f'"{ast.unparse(node)}" is not allowed. Use numbers, names, + - * /, ** for powers, < <= > >=, '
            f"and, or, not, and {functions}"
        )

    def _evaluate_chain(self, node: ast.expr) -> Any:
        """Return the value of a chain like a + b - c from left to right. A long one is too deep for recursion."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            steps.append((_OPERATORS[type(node.op)], node.right))
            node = node.left
        result = self.evaluate(node)
        for operation, operand in reversed(steps):
            result = operation(result, self.evaluate(operand))
        return result
