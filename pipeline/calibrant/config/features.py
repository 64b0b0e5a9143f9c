"""The features that a campaign uses, worked out from its keys and its data. `refusals.py` says which go together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from calibrant.config.keys.measurements import OutputKeys
from calibrant.config.keys.priors import ParameterKeys
from calibrant.config.keys.schema import CampaignKeys
from calibrant.learn.problem import Problem


class Feature(StrEnum):
    """Something that a campaign may use, in the words of messages and of the docs."""

    TABLE = "a table of runs"
    TABLE_ALONE = "a table of runs with no simulator"
    MANUAL = "runs made by hand"
    FIDELITY = "`fidelity`"
    NUMERICAL_SCATTER = "numerical scatter"
    PHYSICAL_SCATTER = "physical scatter"

    FIELD = "a field"
    PATH = "a `path`"
    LOGARITHM = '`transform = "log"`'
    SPECTRUM = "a spectrum"

    ASYNCHRONOUS = "`asynchronous`"
    CHEAP_MODEL = "a cheap model as `mean`"
    MAP_PICK = '`pick = "map"`'
    EXPECTED_IMPROVEMENT = "expected improvement"
    SEPARABLE = '`kind = "separable"`'
    LEAVE_ONE_OUT = '`lengths = "leave-one-out"`'
    EMBEDDED = '`error = "embedded"`'
    POOLED = '`posterior = "pooled"`'

    CORRELATIONS = "`correlations`"
    SAMPLES = "`samples` as a prior to update"
    NOT_UNIFORM = "a prior that is not uniform"
    INTEGER = "a calibrated `integer`"
    SPECIMENS = "specimens (`per`)"
    MODEL_ERROR = '`role = "model-error"`'
    UPSTREAM = '`role = "upstream"`'

    NOT_NORMAL = "errors that are not normal (like Student's, or counts)"
    ESTIMATED_NOISE = "estimated noise"
    COUNTS = "counts"
    NO_NORMAL_MIXTURE = "errors that are no mixture of normal ones (like counts)"
    NOISE_BY_ROW = "an sd for each row"
    PROPORTIONAL = "proportional errors"
    CORRELATION_LENGTH = "a `correlation_length`"
    COVARIANCE = "a `covariance`"
    COVARIANCE_ACROSS_EXPERIMENTS = "a `covariance` across experiments"
    IDENTIFIED = "identified errors"
    CENSORED = "censored values"
    DISCREPANCY = "a discrepancy"
    DISCREPANCY_ACROSS_EXPERIMENTS = "a discrepancy with a `length` along a control"
    SPECTRA_AT_DIFFERING_TIMES = "spectra of signals sampled at different times"
    TABLE_WITH_SUCH_SPECTRA = "a table of runs with spectra of signals sampled at different times"


@dataclass(frozen=True)
class Use:
    """A place at which a campaign uses a feature, or names its method."""

    feature: str
    keys: tuple[str, ...]
    """They lead to that place from the top of the campaign file."""
    cell: str | None = None
    """The place in a table, if it is the data that show the use."""

    def meets(self, other: "Use") -> bool:
        """Return whether two uses bear on each other. Those of two different outputs, or parameters, do not.

        But a whole number bears on the sampler, and so on every parameter.
        """
        if Feature.INTEGER in (self.feature, other.feature):
            return True
        if self.keys[0] == other.keys[0] and self.keys[0] in ("outputs", "parameters"):
            return self.keys[1] == other.keys[1]
        return True


def uses_in_keys(keys: CampaignKeys) -> list[Use]:
    """Return the uses that the keys alone show, the method's name first."""
    simulator = keys.simulator
    method = keys.method
    uses = [Use(method.name, ("method", "name"))]
    uses += _uses_under(
        ("simulator",),
        {
            Feature.TABLE: ("table", simulator.table),
            Feature.TABLE_ALONE: ("table", not simulator.can_run),
            Feature.MANUAL: ("manual", simulator.manual),
            Feature.FIDELITY: ("fidelity", simulator.fidelity),
            Feature.NUMERICAL_SCATTER: ("stochastic", simulator.stochastic == "numerical"),
            Feature.PHYSICAL_SCATTER: ("stochastic", simulator.stochastic == "physical"),
        },
    )
    uses += _uses_under(
        ("method",),
        {
            Feature.ASYNCHRONOUS: ("asynchronous", method.asynchronous),
            Feature.CHEAP_MODEL: ("mean", method.mean),
            Feature.MAP_PICK: ("pick", method.pick == "map"),
            Feature.EXPECTED_IMPROVEMENT: ("pick", method.pick == "expected-improvement"),
            Feature.SEPARABLE: ("kind", method.kind == "separable"),
            Feature.LEAVE_ONE_OUT: ("lengths", method.lengths == "leave-one-out"),
            Feature.EMBEDDED: ("error", method.error == "embedded"),
            Feature.POOLED: ("posterior", method.posterior == "pooled"),
        },
    )
    uses += _uses_under(
        ("observations",),
        {
            Feature.FIELD: ("coordinate", len(keys.observations.coordinate) > 1),
            Feature.PATH: ("path", keys.observations.path),
        },
    )
    for name, parameter in keys.parameters.items():
        uses += _uses_under(("parameters", name), _features_of_parameter(parameter))
        if any(name in (first, second) for first, second, _ in keys.correlations):
            uses.append(Use(Feature.CORRELATIONS, ("parameters", name)))
    for name, output in keys.outputs.items():
        uses += _uses_under(("outputs", name), _features_of_output(output))
    return uses


_Candidates = Mapping[Feature, tuple[str, object]]
"""For each feature of a section, its key, and a value that is true if it is used."""


def _uses_under(section: tuple[str, ...], candidates: _Candidates) -> list[Use]:
    return [Use(feature, (*section, key)) for feature, (key, is_used) in candidates.items() if is_used]


def _features_of_parameter(parameter: ParameterKeys) -> _Candidates:
    return {
        Feature.SAMPLES: ("samples", parameter.samples and parameter.role != "upstream"),
        Feature.NOT_UNIFORM: ("prior", parameter.prior != "uniform"),
        Feature.INTEGER: ("integer", parameter.integer and parameter.value is None),
        Feature.SPECIMENS: ("per", parameter.per),
        Feature.MODEL_ERROR: ("role", parameter.role == "model-error"),
        Feature.UPSTREAM: ("role", parameter.role == "upstream"),
    }


def _features_of_output(output: OutputKeys) -> _Candidates:
    noise = output.noise
    if noise is None:
        return {}
    is_normal = noise.distribution == "normal"
    return {
        Feature.LOGARITHM: ("transform", output.transform == "log"),
        Feature.SPECTRUM: ("transform", output.transform == "spectrum"),
        Feature.NO_NORMAL_MIXTURE: ("noise", not is_normal and not noise.family.is_normal_mixture),
        Feature.NOISE_BY_ROW: ("noise", noise.sd_column or noise.relative),
        Feature.NOT_NORMAL: ("noise", not is_normal),
        Feature.ESTIMATED_NOISE: ("noise", noise.estimated_keys),
        Feature.COUNTS: ("noise", noise.family.is_of_counts),
        Feature.PROPORTIONAL: ("noise", noise.proportional),
        Feature.CORRELATION_LENGTH: ("noise", noise.correlation_length),
        Feature.COVARIANCE: ("noise", noise.covariance),
        Feature.IDENTIFIED: ("noise", noise.identified),
        Feature.DISCREPANCY: ("discrepancy", output.discrepancy),
    }


def uses_in_data(problem: Problem) -> Iterator[Use]:
    """Yield the uses that show only once the measurements have been read. Censoring is found as they are read."""
    for output, measured in problem.data.observed:
        if any(len(np.unique(measured.experiment[positions])) > 1 for positions, _ in measured.noise.blocks):
            yield Use(Feature.COVARIANCE_ACROSS_EXPERIMENTS, ("outputs", output.name, "noise"))
        if output.discrepancy and any(control.name in output.discrepancy.lengths for control in problem.data.controls):
            yield Use(Feature.DISCREPANCY_ACROSS_EXPERIMENTS, ("outputs", output.name, "discrepancy"))

    for output in problem.data.outputs:
        if output.spectrum is None:
            continue
        for experiments in problem.cases.values():
            distinct_times = {tuple(output.spectrum.times[index]) for index in experiments}
            distinct_times.discard(())  # An experiment may lack this signal.
            if len(distinct_times) > 1:
                yield Use(Feature.SPECTRA_AT_DIFFERING_TIMES, ("outputs", output.name, "transform"))
                if problem.has_table:
                    yield Use(Feature.TABLE_WITH_SUCH_SPECTRA, ("simulator", "table"))
