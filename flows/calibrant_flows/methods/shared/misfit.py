"""Calibrating under the stated errors, and then again with an allowance for misfit if the residuals reject those.

Before that, the noise takes in the error of interpolating the simulator's curves, if that matters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from calibrant.arrays import Array
from calibrant.checks.interpolation import noise_factors
from calibrant.checks.warning import ResultWarning
from calibrant.hashing import digest
from calibrant.infer.draws import spread_draws
from calibrant.infer.misfit import estimation
from calibrant.infer.target import Target
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.methods.shared.finishing import unpublished_summary
from calibrant.methods.shared.misfit import DRAWS, estimate_on_worker, has_moved, outputs_to_judge
from calibrant.model.errors.errors import Errors
from calibrant.model.forward import Forward
from calibrant.model.misfit.allowance import Allowance
from calibrant.model.model import Model
from calibrant.store.ledger import CHECKSUM
from calibrant.store.records import Record
from calibrant.store.stages import Stages
from calibrant_flows.session import Session

# So often at most, an allowance is found anew at the posterior that the one before it gave.
_MOST_REVIEWS = 2


class Conclusion(NamedTuple):
    """A method's answer under the errors that its session's campaign has. The first three are as for `publish`."""

    calibration: Calibration
    target: Target | None
    judge_fit: bool
    forward: Forward | None
    """What it sampled through. None if a better fit may lie elsewhere, or scatter explains the residuals."""


def calibrate_with_misfit(session: Session, conclude: Callable[[Session], Conclusion]) -> None:
    """Publish what a method concludes, with whatever the residuals call for added to the stated errors."""
    campaign = session.identify_errors()
    conclusion = cache(partial(conclude, session))
    may_misfit = campaign.options.misfit == "estimate"
    is_provisional = may_misfit and campaign.simulator.fidelity is not None
    session.campaign = replace(campaign, is_provisional=is_provisional)
    interpolation = _remembered(session, "interpolation", lambda: _interpolation(session, conclusion()))
    factors = dict(interpolation["factors"])
    if factors:
        campaign = campaign.with_wider_noise(factors)
        session.campaign = replace(campaign, is_provisional=is_provisional)
        conclusion.cache_clear()

    found = _remembered(session, 0, lambda: _judge(session, conclusion())) if may_misfit else {}
    if is_provisional:
        conclusion.cache_clear()
    session.campaign = campaign

    latest = found
    for review in range(1, _MOST_REVIEWS + 2):
        if not latest.get("allowance"):
            break
        session.campaign = campaign.with_allowance(Allowance.from_record(latest["allowance"]))
        conclusion.cache_clear()
        if review <= _MOST_REVIEWS:
            latest = _remembered(session, review, partial(_review, session, conclusion, found, latest["rows"]))

    calibration, target, judge_fit, _ = conclusion()
    session.publish(_beside_stated(calibration, found) if found.get("allowance") else calibration, target, judge_fit)


def _remembered(session: Session, step: int | str, compute: Callable[[], Record]) -> Record:
    """Return a record that is computed once for a campaign, unless a run that was there by then has changed since.

    Later runs do not count. They serve the enlarged errors, and a resumed campaign must not begin anew from them.
    """
    campaign = session.campaign

    def with_runs() -> Record:
        return {**compute(), "rows": len(session.ledger), "runs": digest(session.ledger[CHECKSUM])}

    allowance = campaign.data.allowance
    depends = digest(estimation.VERSION, campaign.method.revision, campaign.digest, step, allowance)
    while True:
        record = session.stages.once("misfit", depends, with_runs)
        runs = digest(session.ledger[CHECKSUM][: record["rows"]])
        if runs == record["runs"]:
            return record
        depends = digest(depends, runs)


def _interpolation(session: Session, conclusion: Conclusion) -> Record:
    """Return the "factors" on the noise of outputs whose curves are too coarse, each after its output's name."""
    values = predictive_values(session.campaign, conclusion.calibration.posterior)
    return {"factors": [list(item) for item in noise_factors(session.campaign, session.ledger, values).items()]}


def _judge(session: Session, conclusion: Conclusion) -> Record:
    """Return the "allowance" that the stated errors need, if any, with what is to be kept of the answer under those."""
    campaign = session.campaign
    calibration = conclusion.calibration
    if conclusion.forward is None:
        return {}
    model = _stated_model(session, conclusion.forward)
    names = outputs_to_judge(campaign, model, calibration)
    if not names:
        return {}

    draws = spread_draws(calibration.posterior.values, DRAWS)
    with session.stage("look for misfit"):
        record = _estimate(session, model, (names, draws, draws, campaign.seed, False))
        if record["allowance"] is None:
            return {}
        summary = unpublished_summary(campaign, session.store, session.stages, calibration, conclusion.target)

    # Scatter would pass for misfit. Only the whole summary shows that.
    codes = {warning["code"] for warning in summary["warnings"]} - {warning.code for warning in calibration.warnings}
    if "noisy-simulator" in codes:
        return {}
    return {**record, "names": names, "draws": draws, "summary": summary}


def _review(session: Session, conclude: Callable[[], Conclusion], found: Record, rows_before: int) -> Record:
    """Return a new "allowance" if further runs have shown the posterior to lie far from where this one was found."""
    campaign = session.campaign
    assert campaign.data.allowance is not None
    conclusion = conclude()
    if conclusion.forward is None or len(session.ledger) == rows_before:
        return {}
    if not has_moved(campaign, campaign.data.allowance, conclusion.calibration):
        return {}

    draws = spread_draws(conclusion.calibration.posterior.values, DRAWS)
    task = (found["names"], draws, found["draws"], campaign.seed, True)
    with session.stage("look for misfit"):
        return _estimate(session, _stated_model(session, conclusion.forward), task)


def _estimate(session: Session, model: Model, task: tuple[list[str], Array, Array, int, bool]) -> Record:
    """Look for an allowance on a worker. The caller stores what is found."""
    (record,) = Stages(executor=session.pool).each("allowance", None, estimate_on_worker, model, [task])
    return record


def _stated_model(session: Session, forward: Forward) -> Model:
    stated = session.campaign.as_stated()
    return Model(stated.prior, forward, Errors(stated.prior, stated.data), stated.data)


def _beside_stated(calibration: Calibration, found: Record) -> Calibration:
    """Return a calibration with the stated errors' answer beside it, and with their evidence, which can be compared.

    A conflict with the prior is still warned of, since an allowance would take that up too.
    """
    stated = found["summary"]
    details = {**calibration.details, "as_stated": stated["parameters"]}
    if "evaluations" in stated:
        details["evaluations"] += stated["evaluations"]
    conflicts = [ResultWarning(**warning) for warning in stated["warnings"] if warning["code"] == "prior-conflict"]
    posterior = replace(calibration.posterior, log_evidence=stated["log_evidence"])
    return replace(calibration, posterior=posterior, details=details, warnings=calibration.warnings + conflicts)
