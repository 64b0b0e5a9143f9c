"""Fitting an `Autoregression` to the runs' scatter, by maximum likelihood. Its module explains the terms.

Two steps take turns. One regresses each column on its lags and on the runs' expected factors, as the EM algorithm has
it. The other takes a step of Fisher's scoring for the modes, and keeps only the terms that the runs can show.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrant.arrays import Array
from calibrant.forward.scatter.autoregression import Autoregression, Process
from calibrant.forward.scatter.pooling import best_size, pooled

# The numbers of lags and of factors that are tried. Together they stay below one for so many runs.
_LAG_COUNTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)
_MOST_FACTORS = 6
_RUNS_PER_REGRESSOR = 5
_MOST_LAGGED_NUMBERS = 20_000_000
# What a coefficient must gain in log-likelihood. At 1 it would just pay for itself in a prediction (Akaike).
_COEFFICIENT_COST = 1.2
# Likewise a term of a mode's polynomial. Those are chosen among hundreds, so they must gain more.
_TERM_COST = 4.0
_MOST_TERMS = 120
# An output's modes are this many cosines along its curve, each with at least so many columns to itself.
_MOST_SHAPES = 5
_COLUMNS_PER_SHAPE = 3
# No innovation is below this share of its column's size, which keeps the algebra within the precision of a float.
_LEAST_INNOVATION = 1e-3
# A column that scatters less than this share of its output's median is as good as fixed, like a curve's start. It says
# nothing of the modes.
_FIXED_SHARE = 0.05
_EM_STEPS = 8
_SCORING_STEPS = 6


class Scatter(NamedTuple):
    """The runs to learn from."""

    x: Array
    """Their inputs: (runs, inputs)."""
    values: Array
    """Their scatter: (runs, columns)."""
    output_of_column: Array
    """The index of each column's output."""

    def of_runs(self, runs: Array) -> "Scatter":
        return Scatter(self.x[runs], self.values[runs], self.output_of_column)


class _Expectation(NamedTuple):
    """What a process makes of each run's scatter, with the factors integrated out."""

    log_likelihood: float
    factors: Array
    """Their mean given the run: (runs, factors)."""
    factor_covariances: Array
    innovations: Array
    """Their mean given the run: (runs, columns)."""


def fit_autoregression(scatter: Scatter, roughness: Array) -> Autoregression:
    """Return the process that best describes the runs. `roughness` (runs, outputs) guesses at their variance."""
    model = _choose_structure(scatter, _first_guess(scatter, roughness))
    for _ in range(_SCORING_STEPS):
        model = _regress_columns(scatter, _score_modes(scatter, model, reselect=True))
    return _regress_columns(scatter, model, choose_pooling=True)


def refitted(scatter: Scatter, model: Autoregression) -> Autoregression:
    """Return the model after one more step on these runs, with the same lags, factors and terms."""
    return _regress_columns(scatter, _score_modes(scatter, model, reselect=False))


def for_new_runs(scatter: Scatter, model: Autoregression) -> Autoregression:
    """Return a fitted model with its innovations enlarged, since it predicts other runs less well than its own."""
    # The share of a coefficient, and of an sd, that each column has fitted by itself.
    own_shares = np.ones((len(model.sizes), 2))
    for sizes, columns in zip(model.pooling, _poolable_columns(scatter, model), strict=True):
        own_shares[columns] = np.where(sizes == 0, 1, sizes / max(len(columns), 1))

    run_count = len(scatter.x)
    regressors = own_shares[:, 0] * (model.coefficients.shape[1] + model.loadings.shape[1])
    spare_runs = np.maximum(run_count - regressors - 2 * own_shares[:, 1], 1)
    inflation = run_count / spare_runs * (1 + regressors / spare_runs)
    return replace(model, log_sds=model.log_sds + np.log(inflation) / 2)


def _first_guess(scatter: Scatter, roughness: Array) -> Autoregression:
    """Return a process of independent columns, whose sizes follow the roughness as well as a polynomial can."""
    column_count = scatter.values.shape[1]
    shapes, constant_shapes = _cosines(scatter.output_of_column)
    model = Autoregression(
        sizes=np.ones(column_count),
        coefficients=np.zeros((column_count, 0)),
        loadings=np.zeros((column_count, 0)),
        log_sds=np.zeros(column_count),
        shapes=shapes,
        varying_lags=0,
        input_range=np.array([scatter.x.min(axis=0), scatter.x.max(axis=0)]),
        term_means=np.zeros(()),
        amounts=np.zeros(()),
        pooling=np.zeros((roughness.shape[1], 2), dtype=int),
    )
    model = replace(model, term_means=model.terms(scatter.x).mean(axis=0))
    terms = model.terms(scatter.x)

    amounts = np.zeros((terms.shape[1], shapes.shape[1]))
    ridge = 0.1 * np.eye(terms.shape[1])
    amounts[:, constant_shapes] = np.linalg.solve(terms.T @ terms + ridge, terms.T @ np.log(roughness) / 2)
    model = replace(model, amounts=amounts)

    sizes = np.sqrt(np.mean((scatter.values / model.at(scatter.x).sds) ** 2, axis=0))
    for output in range(roughness.shape[1]):
        is_of_output = scatter.output_of_column == output
        sizes[is_of_output] = np.maximum(sizes[is_of_output], 1e-6 * sizes[is_of_output].max() + 1e-100)
    model = replace(model, sizes=sizes)

    # Sizes that jitter from column to column would make all that is measured by them jitter too.
    is_varying = _is_varying(scatter, model)
    for output in range(roughness.shape[1]):
        columns = np.flatnonzero((scatter.output_of_column == output) & is_varying)
        log_sizes = np.log(sizes[columns])[:, None]
        smooth = pooled(log_sizes, np.ones((len(columns), 1, 1)), min(_MOST_SHAPES, len(columns)))
        if np.abs(smooth - log_sizes).max() < 1:
            sizes[columns] = np.exp(smooth[:, 0])
    return model


def _cosines(output_of_column: Array) -> tuple[Array, list[int]]:
    """Return each output's first few cosines over its own columns, as (columns, shapes), and which are constant."""
    shapes: list[Array] = []
    constant_shapes = []
    for output in np.unique(output_of_column):
        columns = np.flatnonzero(output_of_column == output)
        constant_shapes.append(len(shapes))
        for order in range(int(np.clip(len(columns) // _COLUMNS_PER_SHAPE, 1, _MOST_SHAPES))):
            shape = np.zeros(len(output_of_column))
            shape[columns] = np.cos(np.pi * order * (np.arange(len(columns)) + 0.5) / len(columns))
            shapes.append(shape)
    return np.column_stack(shapes), constant_shapes


def _choose_structure(scatter: Scatter, guess: Autoregression) -> Autoregression:
    """Return the process with the numbers of lags and factors that have the best penalised likelihood."""
    run_count, column_count = scatter.values.shape
    most_regressors = min(run_count // _RUNS_PER_REGRESSOR, column_count - 1)
    most_lags = max(_MOST_LAGGED_NUMBERS // scatter.values.size, 1)

    best_criterion = -np.inf
    best = guess
    for factor_count in range(min(_MOST_FACTORS, most_regressors) + 1):
        criteria: list[float] = []
        for lag_count in _LAG_COUNTS:
            has_peaked = len(criteria) > 2 and max(criteria) > max(criteria[-2:])
            if has_peaked or lag_count > min(most_lags, most_regressors - factor_count):
                break
            model = _with_structure(scatter, guess, lag_count, factor_count)
            coefficient_count = (lag_count + factor_count) * (column_count - (lag_count + factor_count) / 2)
            criteria.append(_expect(scatter, model).log_likelihood - _COEFFICIENT_COST * coefficient_count)
            if criteria[-1] > best_criterion:
                best_criterion = criteria[-1]
                best = model
        if best.loadings.shape[1] < factor_count - 1:
            break
    return best


def _with_structure(scatter: Scatter, guess: Autoregression, lag_count: int, factor_count: int) -> Autoregression:
    """Return a fit of so many lags and factors, with the modes as guessed. Factors start as principal components."""
    column_count = scatter.values.shape[1]
    standardised = scatter.values / guess.sizes / guess.at(scatter.x).sds
    loadings = np.zeros((column_count, 0))
    if factor_count:
        _, lengths, directions = np.linalg.svd(standardised, full_matrices=False)
        loadings = directions[:factor_count].T * lengths[:factor_count] / np.sqrt(len(standardised))
    leftover_variances = np.maximum(
        np.mean(standardised**2, axis=0) - np.sum(loadings**2, axis=1), _LEAST_INNOVATION**2
    )

    varying_lags = min(lag_count, 2 * len(np.unique(scatter.output_of_column)))
    of_lags = np.zeros((len(guess.amounts), varying_lags * guess.shapes.shape[1]))
    overall_size = guess.amounts @ guess.shapes.mean(axis=0)
    model = replace(
        guess,
        coefficients=np.zeros((column_count, lag_count)),
        loadings=loadings,
        log_sds=np.log(leftover_variances) / 2,
        varying_lags=varying_lags,
        amounts=np.column_stack([guess.amounts, of_lags, *[overall_size] * factor_count]),
    )
    for _ in range(_EM_STEPS if factor_count else 1):
        model = _regress_columns(scatter, model)
    return model


def _expect(scatter: Scatter, model: Autoregression, process: Process | None = None) -> _Expectation:
    """Return the runs' log-likelihood up to a constant, and their expected factors and innovations."""
    process = process or model.at(scatter.x)
    whitened = process.lag_residuals(scatter.values / model.sizes) / process.sds
    loadings = process.loadings / process.sds[..., None]

    precisions = np.eye(loadings.shape[-1]) + loadings.mT @ loadings
    covariances = np.linalg.inv(precisions)
    factors = (covariances @ (loadings.mT @ whitened[..., None]))[..., 0]
    innovations = whitened - (loadings @ factors[..., None])[..., 0]

    squares = np.sum(innovations**2) + np.sum(factors**2)
    log_determinant = 2 * np.log(process.sds).sum() + np.linalg.slogdet(precisions)[1].sum()
    return _Expectation(-0.5 * float(squares + log_determinant), factors, covariances, innovations)


def _lagged(values: Array, lag_count: int) -> Array:
    """Return what precedes each column: (runs, columns, lags), with 0 before the first."""
    lagged = np.zeros((*values.shape, lag_count))
    for lag in range(1, lag_count + 1):
        lagged[:, lag:, lag - 1] = values[:, :-lag]
    return lagged


def _regress_columns(scatter: Scatter, model: Autoregression, choose_pooling: bool = False) -> Autoregression:
    """Return the model with each column's φ, W and s fitted by weighted least squares, given the modes.

    They are then pooled along the curves: as in the model, or else as the runs now suggest.
    """
    run_count = len(scatter.x)
    lag_count = model.coefficients.shape[1]
    expected = _expect(scatter, model)
    gram, moments, squares = _normal_equations(scatter, model, expected)

    def variances_under(solution: Array) -> Array:
        explained = 2 * np.sum(solution * moments, axis=1) - np.einsum("cp,cpq,cq->c", solution, gram, solution)
        return np.asarray(np.maximum((squares - explained) / run_count, _LEAST_INNOVATION**2))

    def pool(estimates: Array, informations: Array, which: int) -> None:
        for output, columns in enumerate(_poolable_columns(scatter, model)):
            if choose_pooling:
                pooling[output, which] = best_size(estimates[columns], informations[columns])
            estimates[columns] = pooled(estimates[columns], informations[columns], pooling[output, which])

    pooling = model.pooling.copy()
    solution = np.linalg.solve(gram, moments[..., None])[..., 0]
    pool(solution, gram / variances_under(solution)[:, None, None], which=0)
    log_sds = np.log(variances_under(solution))[:, None] / 2
    pool(log_sds, np.full((len(log_sds), 1, 1), 2.0 * run_count), which=1)

    # The factors' own spread moves into W, which makes EM converge far sooner (Liu, Rubin and Wu).
    factor_spreads = np.sqrt(np.mean(expected.factors**2 + expected.factor_covariances.diagonal(0, 1, 2), axis=0))
    loadings = solution[:, lag_count:] * factor_spreads
    return replace(
        model, coefficients=solution[:, :lag_count], loadings=loadings, log_sds=log_sds[:, 0], pooling=pooling
    )


def _poolable_columns(scatter: Scatter, model: Autoregression) -> list[Array]:
    """Return each output's columns that vary, as all those do that their lags reach."""
    is_poolable = _is_varying(scatter, model)
    is_poolable &= _lagged(is_poolable[None].astype(float), model.coefficients.shape[1])[0].all(axis=1)
    return [np.flatnonzero(is_poolable & (scatter.output_of_column == output)) for output in range(len(model.pooling))]


def _normal_equations(scatter: Scatter, model: Autoregression, expected: _Expectation) -> tuple[Array, Array, Array]:
    """Return XᵀX, Xᵀy and yᵀy of each column's regression on its lags and the factors, expected over the latter."""
    values = scatter.values / model.sizes
    run_count = len(values)
    lag_count = model.coefficients.shape[1]

    # With φ = 0, W = 1 and s = 1, the process is what the modes alone contribute.
    neutral = replace(
        model, coefficients=0 * model.coefficients, loadings=1 + 0 * model.loadings, log_sds=0 * model.log_sds
    )
    of_modes = neutral.at(scatter.x)
    factor_sizes = of_modes.loadings[:, 0]
    factors = np.broadcast_to((expected.factors * factor_sizes)[:, None], of_modes.loadings.shape)
    regressors = np.concatenate([_lagged(values, lag_count), factors], axis=-1) / of_modes.sds[..., None]
    regressors = np.ascontiguousarray(regressors.swapaxes(0, 1))  # (columns, runs, regressors)
    targets = (of_modes.lag_residuals(values) / of_modes.sds).T

    factor_variances = expected.factor_covariances * factor_sizes[:, :, None] * factor_sizes[:, None, :]
    gram = regressors.mT @ regressors
    gram[:, lag_count:, lag_count:] += np.tensordot(of_modes.sds.T**-2, factor_variances, axes=1)
    gram += run_count * _LEAST_INNOVATION**2 * np.eye(gram.shape[-1])
    return gram, (regressors.mT @ targets[..., None])[..., 0], np.sum(targets**2, axis=1)


def _score_modes(scatter: Scatter, model: Autoregression, reselect: bool) -> Autoregression:
    """Return the model after a step of Fisher's scoring for the modes' polynomials, shortened if it overshoots.

    With `reselect`, their terms are chosen anew. Otherwise those in use stay so.
    """
    terms = model.terms(scatter.x)
    scores, informations = _scores_of_runs(scatter, model)
    size = model.amounts.size
    products = (terms[:, :, None] * terms[:, None, :]).reshape(len(terms), -1)
    information = np.tensordot(products, informations, axes=(0, 0)).reshape(
        terms.shape[1], terms.shape[1], -1, scores.shape[1]
    )
    information = information.swapaxes(1, 2).reshape(size, size) + 1e-6 * np.eye(size)
    linear_term = information @ model.amounts.ravel() + (terms.T @ scores).ravel()

    chosen = _forward_selection(information, linear_term) if reselect else np.flatnonzero(model.amounts)
    stepped = np.zeros(size)
    stepped[chosen] = np.linalg.solve(information[np.ix_(chosen, chosen)], linear_term[chosen])
    step = stepped.reshape(model.amounts.shape) - model.amounts

    least_allowed = _expect(scatter, model).log_likelihood
    if reselect:  # Dropping terms loses a little, and is meant to.
        least_allowed -= _TERM_COST * np.count_nonzero(model.amounts)
    for share in (1, 0.5, 0.25, 0.1):
        trial = replace(model, amounts=model.amounts + share * step)
        if _expect(scatter, trial).log_likelihood >= least_allowed:
            return trial
    return model


def _scores_of_runs(scatter: Scatter, model: Autoregression) -> tuple[Array, Array]:
    """Return each run's log-likelihood's gradient by the modes (runs, modes), and about its curvature by them.

    Both are divided by how much more the gradients vary than normal scatter would let them, so that heavy tails do not
    pass for a dependence on the inputs.
    """
    process = model.at(scatter.x)
    expected = _expect(scatter, model, process)
    loadings = process.loadings / process.sds[..., None]
    shapes = model.shapes * _is_varying(scatter, model)[:, None]

    # The share of each innovation, and of each factor, that a run reveals.
    column_shares = 1 - np.sum((loadings @ expected.factor_covariances) * loadings, axis=-1)
    factor_shares = 1 - expected.factor_covariances.diagonal(0, 1, 2)

    of_sds = (expected.innovations**2 - column_shares) @ shapes
    sd_slopes = np.sqrt(2) * column_shares[..., None] * shapes
    blocks = [(of_sds, sd_slopes.mT @ sd_slopes)]

    if model.varying_lags:
        lagged = _lagged(scatter.values / model.sizes, model.varying_lags) / process.sds[..., None]
        slopes = (lagged[..., None] * shapes[:, None, :]).reshape(*lagged.shape[:2], -1)
        along_factors = loadings.mT @ slopes
        curvature = slopes.mT @ slopes - along_factors.mT @ expected.factor_covariances @ along_factors
        blocks.append(((slopes.mT @ expected.innovations[..., None])[..., 0], curvature))
    if factor_shares.size:
        curvature = 2 * factor_shares[..., None] ** 2 * np.eye(factor_shares.shape[1])
        blocks.append((expected.factors**2 - factor_shares, curvature))

    mode_count = model.amounts.shape[1]
    scores = np.empty((len(loadings), mode_count))
    informations = np.zeros((len(loadings), mode_count, mode_count))
    start = 0
    for block_scores, curvature in blocks:
        modes = slice(start, start + block_scores.shape[1])
        start = modes.stop
        dispersion = max(np.sum(block_scores**2) / (np.trace(curvature.sum(axis=0)) + 1e-300), 1.0)
        scores[:, modes] = block_scores / dispersion
        informations[:, modes, modes] = curvature / dispersion
    return scores, informations


def _is_varying(scatter: Scatter, model: Autoregression) -> Array:
    """Return a mask of the columns that are not as good as fixed."""
    is_varying = np.empty(len(model.sizes), dtype=bool)
    for output in np.unique(scatter.output_of_column):
        columns = scatter.output_of_column == output
        is_varying[columns] = model.sizes[columns] > _FIXED_SHARE * np.median(model.sizes[columns])
    return is_varying


def _forward_selection(information: Array, linear_term: Array) -> Array:
    """Return the indices of a few β that make aimᵀβ − ½ βᵀ information β large, each the best given those before."""
    remaining_term = linear_term.copy()
    remaining_information = information.diagonal().copy()
    least_information = 1e-6 * remaining_information
    factor = np.zeros((0, len(linear_term)))

    chosen: list[int] = []
    while len(chosen) < _MOST_TERMS:
        is_open = remaining_information > least_information
        gains = np.where(is_open, remaining_term**2 / np.maximum(remaining_information, 1e-300) / 2, 0)
        best = int(gains.argmax())
        if gains[best] < _TERM_COST:
            break
        chosen.append(best)

        root = np.sqrt(remaining_information[best])
        row = (information[best] - factor[:, best] @ factor) / root
        factor = np.vstack([factor, row])
        remaining_term -= row * remaining_term[best] / root
        remaining_information -= row**2
    return np.array(chosen, dtype=int)
