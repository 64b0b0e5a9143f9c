"""The method `conditional`, from its sweeps on: θ(λ), joint draws, the compensation test and the warnings."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from calibrant.arrays import Array
from calibrant.campaign.campaign import Campaign
from calibrant.checks.caution import Caution
from calibrant.checks.failures import failed_runs
from calibrant.checks.residuals import misfit, poor_fit
from calibrant.design import upstream
from calibrant.emulators.kernels import squared_distances
from calibrant.errors import CampaignError
from calibrant.hashing import generator
from calibrant.methods.conditional import draws as conditional_draws
from calibrant.methods.conditional.calibration_function import CalibrationFunction, Cut, Pooled
from calibrant.methods.conditional.linearisation import Linear, Local
from calibrant.methods.conditional.sweeps import NONLINEAR, Point, Split
from calibrant.methods.shared.calibration import Calibration, predictive_values
from calibrant.samplers.chains import Chains
from calibrant.samplers.diagnostics import Diagnostics
from calibrant.samplers.posterior import Posterior
from calibrant.samplers.target import Tally
from calibrant.store.store import Variable

log = logging.getLogger(__name__)

COMPENSATED = 0.95
_SHARE_LIMIT, _BEYOND_LIMIT = 0.15, 0.05
_CHAINS, _VALUES_TESTED, _BAND_POINTS = 4, 1000, 60


@dataclass(frozen=True)
class Conditional:
    """θ(λ), from the posteriors at the upstream points."""

    split: Split
    given: Array
    means: Array
    covariances: Array

    @cached_property
    def function(self) -> CalibrationFunction:
        kind = Pooled if self.split.campaign.keys.method.posterior == "pooled" else Cut
        return kind.fit(self.unit(self.given), self.means, self.covariances)

    def unit(self, given: Array) -> Array:
        axes = [self.split.campaign.space.axes[index] for index in self.split.upstream]
        known, own = (
            np.column_stack([axis.coordinate(one) for axis, one in zip(axes, rows.T, strict=True)])
            for rows in (self.given, given)
        )
        return np.asarray((own - known.min(axis=0)) / np.ptp(known, axis=0))

    def is_beyond(self, given: Array) -> Array:
        """Which rows lie well outside the upstream points."""
        with np.errstate(invalid="ignore"):
            return np.asarray(~(np.abs(self.unit(given) - 0.5) <= 0.5 + max(0.25, 2 / len(self.given))).all(axis=1))

    def draw(self, given: Array, rng: np.random.Generator) -> Array:
        means, covariances, _ = self.function(self.unit(given))
        points = conditional_draws.one_each(self.split.space, self.split.weigher(given), means, covariances, rng)
        if np.isnan(points).any():
            raise CampaignError(
                "at some upstream values the measurements ask for parameters that `constraints` forbid."
            )
        return self.split.joined(given, self.split.space.values(points))

    def at(self, given: Array) -> Array:
        """(points, parameters, mean and sd and the 2.5% and 97.5% quantiles)"""
        rng, space = generator(self.split.campaign.keys.seed, "at"), self.split.space
        rows = zip(given, *self.function(self.unit(given))[:2], strict=True)
        return np.array(
            [
                conditional_draws.summary(space, self.split.weigher(one), mean, covariance, rng)
                for one, mean, covariance in rows
            ]
        )

    def table(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """What `predict` gives for points that hold only the upstream parameters."""
        given, names = np.column_stack(list(columns.values())), self.split.space.names
        if (beyond := self.is_beyond(given)).any():
            log.warning("%d of these points lie well outside the upstream points, so θ is extrapolated.", beyond.sum())
        found = pd.DataFrame(self.at(given).reshape(-1, 4), columns=["mean", "sd", "q2.5", "q97.5"])
        repeated = pd.DataFrame(
            {name: np.repeat(own, len(names)) for name, own in columns.items()} | {"output": names * len(given)}
        )
        return pd.concat([repeated, found], axis=1)


@dataclass(frozen=True)
class Swept:
    """The upstream points whose sweeps worked."""

    split: Split
    given: Array
    linears: Sequence[Linear]
    locals: Sequence[Local]

    @classmethod
    def of(cls, split: Split, points: Sequence[Point]) -> "Swept":
        kept = [(one.given, one.linear, one.local) for one in points if one.linear and one.local]
        if len(kept) < len(split.upstream) + 3:
            reason = next((reason for one in points for _, reason in one.failures), "they are not distinct")
            raise CampaignError(
                f"only {len(kept)} upstream points have enough finished runs. The first failure: {reason}"
            )
        return cls(split, np.array([one[0] for one in kept]), [one[1] for one in kept], [one[2] for one in kept])

    @property
    def campaign(self) -> Campaign:
        return self.split.campaign

    def conditional(self) -> Conditional:
        return Conditional(
            self.split,
            self.given,
            np.array([one.mean for one in self.locals]),
            np.array([one.covariance for one in self.locals]),
        )

    def sample(self, experiment: int | None, rng: np.random.Generator, count: int = 2000) -> Array:
        """At the upstream points themselves, which is all that a fold needs."""
        own = [Local.solve(self.campaign, self.split.space, one, experiment) for one in self.linears]
        which = np.resize(np.arange(len(own)), count)
        means, covariances = (
            np.array([one.mean for one in own])[which],
            np.array([one.covariance for one in own])[which],
        )
        points = conditional_draws.one_each(
            self.split.space, self.split.weigher(self.given[which]), means, covariances, rng
        )
        return self.split.joined(self.given[which], self.split.space.values(points))

    def simulate(self, experiment: int | None, values: Array, rng: np.random.Generator) -> dict[str, Array]:
        """By the linear model of each row's own upstream point."""
        nearest = squared_distances(values[:, self.split.upstream], self.given).argmin(axis=1)
        points = self.split.space.points(values[:, self.split.own])
        rows = [self.linears[index](point) for index, point in zip(nearest, points, strict=True)]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def compensation(self) -> Array:
        """For each measured value, how often two upstream points' predictions of it agree at 95% (eq. 41).

        Each is from the point's own posterior without that value, so the test is the same under either `posterior`.
        """
        left_out = np.array([one.left_out for one in self.locals])
        errors, variances = np.moveaxis(left_out[:, :, :: -(-left_out.shape[2] // _VALUES_TESTED)], 1, 0)
        first, second = np.triu_indices(len(errors), 1)
        return np.asarray(
            np.mean(
                (errors[first] - errors[second]) ** 2
                <= special.ndtri(0.975) ** 2 * (variances[first] + variances[second]),
                axis=0,
            )
        )


def conclude(split: Split, points: Sequence[Point]) -> Calibration:
    campaign, swept = split.campaign, Swept.of(split, points)
    rng, found = generator(campaign.keys.seed, "conditional"), swept.conditional()
    given = upstream.draw(campaign, _CHAINS * campaign.wanted_ess, rng)
    values = found.draw(given, rng).reshape(_CHAINS, -1, len(campaign.space.axes))
    blank = np.full(values.shape[:2], np.nan)
    posterior = Posterior(
        Chains(values, blank, blank, Diagnostics.of(values), True, Tally()), values, None, True, Tally()
    )
    simulated = swept.simulate(None, swept.sample(None, rng, len(predictive_values(campaign, posterior))), rng)

    _, covariances, doubt = found.function(found.unit(given[:1000]))
    share = np.mean(doubt / covariances.diagonal(axis1=1, axis2=2), axis=0)
    shift, coverage = max(one.shift for one in swept.locals), swept.compensation()
    cautions = _error_cautions(split, shift, share, float(found.is_beyond(given).mean()))
    cautions = cautions or poor_fit(misfit(campaign, campaign.compared(simulated)))
    cautions += _other_cautions(split, points, float(coverage.mean()), len(swept.given))
    details = {
        "posterior": campaign.keys.method.posterior or "cut",
        "upstream": campaign.with_role("upstream"),
        "upstream_points": len(swept.given),
        "sweeps": max(one.sweeps for one in points),
        "linearisation_shift": shift,
        "interpolation_share": dict(zip(split.space.names, share.tolist(), strict=True)),
        "compensation": float(coverage.mean()),
    }
    groups = {"conditional": _group(found, given, coverage)}
    return Calibration(posterior, simulated, cautions, {"conditional": details}, groups=groups)


def _group(found: Conditional, given: Array, coverage: Array) -> dict[str, Variable]:
    """With θ along each upstream parameter for the report, the others following it as they do on average."""
    steps = np.quantile(given, np.linspace(0.01, 0.99, _BAND_POINTS), axis=0).T
    covariance, centre = np.atleast_2d(np.cov(given, rowvar=False)), given.mean(axis=0)
    lines = centre + (steps - centre[:, None])[:, :, None] * (covariance / covariance.diagonal()[:, None])[:, None]
    lines = np.clip(lines, given.min(axis=0), given.max(axis=0))
    return {
        "given": Variable(("point", "upstream"), found.given),
        "mean": Variable(("point", "parameter"), found.means),
        "covariance": Variable(("point", "parameter", "other"), found.covariances),
        "estimate": Variable(("point", "parameter"), found.split.space.values(found.means)),
        "along": Variable(("upstream", "step"), steps),
        "band": Variable(("upstream", "step", "parameter", "statistic"), np.array([found.at(line) for line in lines])),
        "compensation": Variable(("value",), coverage),
    }


def _error_cautions(split: Split, shift: float, share: Array, beyond: float) -> list[Caution]:
    problems = []
    if beyond > _BEYOND_LIMIT:
        problems.append(
            f"{beyond:.0%} of the upstream draws lie well outside the upstream points that worked, so the parameters "
            "are extrapolated there. Raise `upstream_points`, or mend any runs that fail."
        )
    if shift > 2 * NONLINEAR:
        problems.append(
            f"The simulator is not linear even over the posterior: that may move a parameter by {shift:.2g} sds, which "
            "the intervals allow for only roughly. Narrow the priors, or give scales a loguniform prior."
        )
    if share.max() > _SHARE_LIMIT:
        problems.append(
            f"Interpolating between the upstream points makes up {share.max():.0%} of the variance of "
            f"{split.space.names[int(share.argmax())]}. Raise `upstream_points` and run again; the runs are kept."
        )
    return [Caution("emulator-error", " ".join(problems))] if problems else []


def _other_cautions(split: Split, points: Sequence[Point], coverage: float, kept: int) -> list[Caution]:
    cautions = []
    if coverage < COMPENSATED:
        message = (
            f"The calibrated predictions depend on the upstream parameters: two values of those agree in only "
            f"{coverage:.0%} of cases. So these measurements know something about them, which the posterior leaves "
            "out. Consider calibrating all together."
        )
        cautions.append(Caution("no-compensation", message))
    if failures := [failure for one in points for failure in one.failures]:
        lost = f" Only {kept} of the {len(points)} upstream points have enough runs." * (kept < len(points))
        reasons = [reason for _, reason in failures]
        cautions.append(
            failed_runs(
                len(failures), sum(one.tried for one in points), reasons, "", f"The regressions leave them out.{lost}"
            )
        )
    for code in dict.fromkeys(code for samples in split.campaign.samples for code in samples.warnings):
        if code in ("not-converged", "emulator-error", "poor-fit"):
            cautions.append(
                Caution(code, f"The upstream campaign warns {code}, so its posterior is in doubt here too.")
            )
    return cautions
