"""A question's answer: its distribution, its probability, where its variance comes from, and what is wrong with it."""

import re
from typing import Any

import numpy as np

from calibrant import spelling
from calibrant.arrays import Array
from calibrant.checks.failures import by_chance, failed_runs, where_runs_fail
from calibrant.checks.warning import ResultWarning
from calibrant.hashing import generator
from calibrant.model.priors.marginal import Marginal
from calibrant.store.ledger import REASON, STATUS, Ledger
from calibrant.studies.aimed.aim import input_names
from calibrant.studies.aimed.emulator import Emulators
from calibrant.studies.aimed.goal import is_near_failures
from calibrant.studies.questions.goal import QuestionGoal, emulator_share
from calibrant.studies.questions.reach import is_beyond_runs
from calibrant.studies.questions.response import Response, Samples
from calibrant.studies.questions.tail import Population, Tail, probability_interval, sampling_variance

_SAMPLES = 16384
_SAMPLES_FOR_SHARES = 4096

# Subset simulations of this size are repeated until their mean has this relative error, within these numbers.
_LEVEL_SIZE = 4000
_SAMPLING_TOLERANCE = 0.015
_FEWEST_SIMULATIONS = 8
_MOST_SIMULATIONS = 40

# The emulators' error is warned of from this share of the question's sd, or from a range of this share of the
# probability. Each is several times what the runs aim for.
_WARNING_SHARE = 0.25
_WARNING_RANGE = 0.6

_HISTOGRAM_BINS = 60

# An uncertain control lies beyond the experiments if one of these quantiles does.
_BULK = np.array([0.1, 0.9])


def answer_of(goal: QuestionGoal, emulators: Emulators, ledger: Ledger, effective_draws: float) -> dict[str, Any]:
    """Return all that `calibrant answer --json` says of a question, and a "histogram" for the report."""
    question = goal.quantity.question
    rng = generator(goal.error.problem.seed, "answer")
    response = Response(goal.quantity, goal.error, emulators)
    samples = goal.samples(_SAMPLES if response.dimensions else goal.error.count, rng)
    values, sds = response(samples)
    draws = values + sds * rng.standard_normal(len(values))

    answer: dict[str, Any] = {"mean": float(values.mean()), "sd": float(np.sqrt(values.var() + np.mean(sds**2)))}
    answer |= {f"q{percent:g}": float(np.percentile(draws, percent)) for percent in (2.5, 50, 97.5)}
    sentences = []
    if emulator_share(values, sds) > _WARNING_SHARE:
        sentences.append(f"The emulator's error is {np.sqrt(np.mean(sds**2)) / answer['sd']:.0%} of this sd.")

    tail = goal.tail(response, values)
    if tail:
        probability, interval, doubt = _probability(goal, tail, ledger, effective_draws, rng)
        if (tail.side > 0) != (question.above is not None):
            probability, interval = 1 - probability, [1 - interval[1], 1 - interval[0]]
        answer |= {"probability": probability, "probability_interval": interval}
        answer["above" if question.below is None else "below"] = question.limit
        if doubt:
            sentences.append(f"{doubt}, so go by the probability's interval.")

    answer["shares"] = _shares(goal, response, float(np.mean(sds**2)), rng)
    answer["runs"] = len(goal.aim.own_rows(ledger)) if emulators else 0
    simulator = goal.error.problem.simulator
    if simulator.fidelity and emulators:
        answer["levels"] = {str(level): len(goal.aim.own_rows(ledger, level)) for level in simulator.levels()}
    warnings = _emulator_error(goal, sentences) + (_failed_runs(goal, ledger) if answer["runs"] else [])
    if unknown := goal.error.unknown_in(goal.quantity.outputs):
        warnings.append(ResultWarning("unmeasured-output", unknown))
    answer["warnings"] = [{"code": warning.code, "message": warning.message} for warning in warnings]

    counts, edges = np.histogram(draws, _HISTOGRAM_BINS, tuple(np.quantile(draws, [0.001, 0.999])))
    return answer | _description(goal) | {"histogram": {"counts": counts.tolist(), "edges": edges.tolist()}}


def _probability(
    goal: QuestionGoal, tail: Tail, ledger: Ledger, effective_draws: float, rng: np.random.Generator
) -> tuple[float, list[float], str]:
    """Return the probability of the rarer side, its interval, and why the emulators leave much open, if they do."""
    simulations = [tail.population(_LEVEL_SIZE, rng)]
    variance = 0.0
    while tail.response.dimensions and len(simulations) < _MOST_SIMULATIONS:
        simulations.append(tail.population(_LEVEL_SIZE, rng))
        estimates = np.array([simulation.probability for simulation in simulations])
        variance = estimates.var(ddof=1) / len(estimates)
        if len(simulations) >= _FEWEST_SIMULATIONS and variance <= (_SAMPLING_TOLERANCE * estimates.mean()) ** 2:
            break

    population = Population.joined(simulations, 1 / len(simulations))
    variance += sampling_variance(population, len(goal.error.values))
    low, high = probability_interval(population, variance, effective_draws)
    least, most = population.bounds
    doubt = ""
    if most - least > max(_WARNING_RANGE * population.probability, (high - low) / 2):
        doubt = "The emulator is unsure where the limit is passed"

    if tail.response.emulators:  # Where runs fail, or none has come, the value may lie on either side.
        is_unknown = is_beyond_runs(tail, population)
        if is_unknown.any():
            doubt = "The runs do not reach the limit"
        is_unknown |= is_near_failures(goal.aim, ledger, tail.response.inputs(population.samples))
        low = max(low - population.weights @ (is_unknown * population.chances), 0)
        high = min(high + population.weights @ (is_unknown * (1 - population.chances)), 1)
    return population.probability, [float(low), float(high)], doubt


def _shares(
    goal: QuestionGoal, response: Response, emulator_variance: float, rng: np.random.Generator
) -> dict[str, float]:
    """Return each source's total effect on the variance (Jansen's estimator), scaled so that they sum to 1.

    The simulator's own error gets what the parameters and the controls cannot explain linearly.
    """
    samples = goal.samples(_SAMPLES_FOR_SHARES, rng)
    others = samples.take(rng.permutation(len(samples.draws)))
    values, _ = response(samples)

    def effect_of(changed: Samples) -> float:
        return float(np.mean((response(changed)[0] - values) ** 2) / 2)

    effects = {"parameters": effect_of(Samples(others.draws, samples.scores))}
    for index, name in enumerate(goal.quantity.question.uncertain):
        scores = samples.scores.copy()
        scores[:, index] = others.scores[:, index]
        effects[name] = effect_of(Samples(samples.draws, scores))

    inputs = response.inputs(samples)
    simulated = response.simulated(inputs)
    unexplained = _unexplained_variance(values - simulated, np.column_stack([inputs, simulated]))
    if unexplained > 0:
        effects["parameters"] = max(effects["parameters"] - unexplained, 0)
        effects["scatter" if goal.error.problem.stochastic == "physical" else "misfit"] = unexplained
    effects["emulator"] = emulator_variance
    total = sum(effects.values())
    return {name: effect / total if total else 0.0 for name, effect in effects.items()}


def _unexplained_variance(values: Array, predictors: Array) -> float:
    is_finite = np.isfinite(values) & np.isfinite(predictors).all(axis=1)
    values = values[is_finite] - values[is_finite].mean()
    centred = predictors[is_finite] - predictors[is_finite].mean(axis=0)
    scaled = centred / np.where(np.ptp(centred, axis=0) > 0, centred.std(axis=0), np.inf)
    return float(np.var(values - scaled @ np.linalg.lstsq(scaled, values)[0]))


def _emulator_error(goal: QuestionGoal, sentences: list[str]) -> list[ResultWarning]:
    if not sentences:
        return []
    mend = "Add runs at these conditions to the table."
    if goal.error.problem.simulator.exists:
        mend = f"Answer again with a larger {spelling.option('budget')}; the runs made so far are kept."
    return [ResultWarning("emulator-error", " ".join([*sentences, mend]))]


def _failed_runs(goal: QuestionGoal, ledger: Ledger) -> list[ResultWarning]:
    rows = goal.aim.own_rows(ledger)
    has_failed = ledger[STATUS][rows] == "failed"
    if not has_failed.any():
        return []
    inputs = goal.aim.inputs_of(ledger, rows)
    chance = by_chance(goal.aim.cloud.to_unit(inputs), has_failed)
    where = "" if chance else where_runs_fail(input_names(goal.error.problem), inputs, has_failed)
    consequence = chance or "They may depend on the inputs, so the emulator is guessing there. Mend the simulator."
    reasons = ledger[REASON][rows[has_failed]].tolist()
    return [failed_runs(len(reasons), len(rows), reasons, where, consequence)]


def _description(goal: QuestionGoal) -> dict[str, Any]:
    """Return what was asked, in words, with the controls at which no experiment has tested the simulator."""
    campaign = goal.quantity.campaign
    question = goal.quantity.question
    at = {}
    beyond = []
    for name, given in question.at.items():
        spelt = f"{given:g}" if isinstance(given, float) else str(given).removesuffix(" on [-inf, inf]")
        at[name] = f"{spelt} {campaign.unit_of(name)}".strip()
        tested = [experiment.controls[name] for experiment in campaign.data.experiments]
        if _lies_beyond(given.quantile(_BULK) if isinstance(given, Marginal) else [given], tested):
            beyond.append(name)

    grids = [grid for grid in campaign.data.grids.values() if grid is not None]
    if question.coordinates is not None and not any(np.array_equal(question.coordinates, grid) for grid in grids):
        for name, shown in campaign.frame.shown(question.coordinates).items():
            ends = dict.fromkeys(f"{end:g}" if isinstance(end, float) else str(end) for end in shown[[0, -1]])
            unit = "" if name == campaign.frame.dated else campaign.unit_of(name)
            at[name] = f"{' to '.join(ends)} {unit}".strip()
        if _lies_beyond(question.coordinates, np.concatenate(grids)):
            beyond.append(campaign.frame.names[0])

    # Sums and extremes of things in one unit keep it.
    units = {campaign.unit_of(name) for name in goal.quantity.names}
    keeps_unit = re.fullmatch(r"((max|min|mean|last)\(|\w++(?!\s*\()|[-+\s,)])+", question.value)
    unit = question.unit or (units.pop() if keeps_unit and len(units) == 1 else "")
    value = f"{question.function.function}()" if question.function else question.value
    return {"value": value, "unit": unit, "at": at, "beyond_experiments": beyond}


def _lies_beyond(values: Any, tested: Any) -> bool:
    """Say whether some number is outside the range of the tested ones, or some text is not among them."""
    return any(one not in tested if isinstance(one, str) else not min(tested) <= one <= max(tested) for one in values)
