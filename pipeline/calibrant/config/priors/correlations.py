"""From the key `correlations` to copulas, with errors that name the pairs at fault."""

import numpy as np

from calibrant.arrays import Array
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.source import Source
from calibrant.errors import suggest
from calibrant.model.priors.joint.dependence import Copula

# A matrix with a smaller eigenvalue leaves some combination of the parameters less than a thousandth of its width.
_LEAST_EIGENVALUE = 1e-6


def read_copulas(keys: CampaignKeys, source: Source) -> list[Copula]:
    """Return a copula of the shared parameters in `correlations`, and one for each `per`. Other pairs have 0."""
    by_pair: dict[frozenset[str], float] = {}
    for first, second, correlation in keys.correlations:
        problem = _problem_with_name(keys, first) or _problem_with_name(keys, second)
        pair = frozenset((first, second))
        if first == second:
            problem = f"'{first}' is paired with itself. Name two parameters."
        elif pair in by_pair:
            problem = f"'{first}' and '{second}' are paired twice. Remove one of the two."
        elif not abs(correlation) < 1:
            problem = f"that of '{first}' and '{second}' is {correlation:g}. Give one above −1 and below 1."
        elif not problem and keys.parameters[first].per != keys.parameters[second].per:
            problem = (
                f"'{first}' and '{second}' differ in `per`, so their values do not come in pairs. "
                "Give both the same `per`, or remove the pair."
            )
        if problem:
            raise source.error(["correlations"], problem)
        by_pair[pair] = correlation

    correlated = {name for pair, correlation in by_pair.items() if correlation != 0 for name in pair}
    names_by_per: dict[str | None, list[str]] = {}
    for name, parameter in keys.parameters.items():
        if name in correlated:
            names_by_per.setdefault(parameter.per, []).append(name)

    copulas = []
    for names in map(tuple, names_by_per.values()):
        matrix = np.array([[by_pair.get(frozenset((row, column)), 0.0) for column in names] for row in names])
        np.fill_diagonal(matrix, 1)
        if not _is_possible(matrix):
            raise source.error(["correlations"], _describe_contradiction(names, matrix))
        copulas.append(Copula(names, matrix))
    return copulas


def _problem_with_name(keys: CampaignKeys, name: str) -> str | None:
    """Return why a name cannot be given a correlation, if it cannot."""
    if name not in keys.parameters:
        return f"'{name}' is no parameter. {suggest(name, keys.parameters)}"
    parameter = keys.parameters[name]
    if parameter.value is not None:
        return f"'{name}' is held at a value. Give it a prior, or remove the pair."
    if parameter.samples:
        return f"'{name}' has its correlations from its `samples`. Remove the pair."
    return None


def _is_possible(matrix: Array) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > _LEAST_EIGENVALUE)


def _describe_contradiction(names: tuple[str, ...], matrix: Array) -> str:
    """Name the pairs among a smallest group of parameters whose correlations cannot all hold."""
    group = list(range(len(names)))
    for index in range(len(names)):
        others = [member for member in group if member != index]
        if not _is_possible(matrix[np.ix_(others, others)]):
            group = others

    pairs = []
    for position, row in enumerate(group):
        for column in group[position + 1 :]:
            pairs.append(f"{names[row]} and {names[column]} ({matrix[row, column]:g})")
    return (
        f"these cannot all hold, since their matrix is not positive definite: {'; '.join(pairs)}. Weaken some, or "
        "give the pairs that are missing: those count as 0."
    )
