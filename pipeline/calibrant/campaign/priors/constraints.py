"""Inequalities between parameters, such as "s0 > sinf", read without running any of their text."""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import reduce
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
_UNARY: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
}
_FOLDS: dict[str, Callable[..., Any]] = {"min": np.minimum, "max": np.maximum}


@dataclass(frozen=True)
class Constraint:
    text: str
    tree: ast.expr = field(compare=False)

    @classmethod
    def parse(cls, text: str, names: Collection[str]) -> "Constraint":
        """Raises ValueError, with the mend, unless `text` is an inequality in `names`."""
        try:
            constraint = cls(text, ast.parse(text.strip(), mode="eval").body)
            answer = constraint.holds({name: np.ones(1) for name in names})
        except (SyntaxError, TypeError):
            answer = np.ones(1)
        if answer.dtype != bool:
            raise ValueError(f'"{text}" is not an inequality. Write it like "a + b < 2"')
        return constraint

    def holds(self, values: Mapping[str, Array | float]) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate(self.tree, values))

    def _evaluate(self, node: ast.expr, values: Mapping[str, Array | float]) -> Any:
        def each(*nodes: ast.expr) -> list[Any]:
            return [self._evaluate(inner, values) for inner in nodes]

        match node:
            case ast.Constant(value=int(number) | float(number)):
                return float(number)
            case ast.Name(id=name) if name in values:
                return values[name]
            case ast.Name(id=name):
                raise ValueError(f"'{name}' is not a parameter. {suggest(name, values)}".rstrip("."))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*each(operand))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](*each(left, right))
            case ast.BoolOp(op, operands):
                return reduce(_OPERATORS[type(op)], each(*operands))
            case ast.Compare(left, ops, rights) if all(type(op) in _OPERATORS for op in ops):
                sides = each(left, *rights)
                steps = (_OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(ops))
                return reduce(np.logical_and, steps)
            case ast.Call(ast.Name(id=name), [argument], []) if name in _UNARY:
                return _UNARY[name](*each(argument))
            case ast.Call(ast.Name(id=name), [_, _, *_] as arguments, []) if name in _FOLDS:
                return reduce(_FOLDS[name], each(*arguments))
        raise ValueError(
            f'"{ast.unparse(node)}" is not allowed. Use numbers, parameters, + - * /, ** for powers, < <= > >=, '
            f"and, or, not, and {', '.join([*_UNARY, *_FOLDS])}"
        )
