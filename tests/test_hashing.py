"""What enters the hashes. A change here has released stores computed again, or changes their draws.

So nothing below is ever renamed or removed. New names may be added.
"""

import ast
from dataclasses import dataclass, field, fields

import numpy as np
import pytest

from calibrant.campaign.measurements.error_model import Coefficients, ErrorModel
from calibrant.campaign.measurements.observations import Control, Discrepancy, Experiment, Measured, Noise, Output
from calibrant.campaign.measurements.reference import Reference
from calibrant.campaign.measurements.spectrum import Spectrum
from calibrant.campaign.priors.constraints import Constraint
from calibrant.campaign.priors.prior import Prior
from calibrant.campaign.priors.samples import Samples
from calibrant.campaign.priors.space import Axis, Space
from calibrant.campaign.run_table import RunTable
from calibrant.emulators.region import Region
from calibrant.hashing import ADDED, digest, generator
from calibrant.methods.transposition.hierarchical_prior import HierarchicalPrior
from calibrant.mixture import Mixture
from calibrant.samplers.job import Settings
from calibrant.simulators.external.reader import Reader
from helpers import ROOT

HASHED_FIELDS = {
    Axis: "is_noise name prior",
    Coefficients: "measured model name parts positions shape transform",
    Constraint: "text",
    Control: "is_text lower name upper",
    Discrepancy: "kernel lengths proportional_to scale",
    ErrorModel: "colour curves mean rest weight whitener",
    Experiment: "controls coordinates",
    HierarchicalPrior: "lower upper width window",
    Measured: "coordinate experiment noise values",
    Mixture: "centres factors weights",
    Noise: "blocks estimated sd",
    Output: "measured name shape transform",
    Prior: "kind lower shape upper",
    Reader: "after before columns file format patterns python row",
    Reference: "case_files components experiments outputs parameters",
    Region: "held logarithmic lower names parameters upper",
    RunTable: "content is_store",
    Samples: "draws warnings",
    Settings: "chain_tasks chains jumps moves particle_tasks particles",
    Space: "axes constraints fixed",
    Spectrum: "frequencies starts times",
}
ADDED_FIELDS = {
    Measured: "censored",
    Noise: "correlation_length dispersion distribution dof proportional trials",
    Output: "discrepancy spectrum",
}

STAGES = """
differing, discrepancy, error-model, error-weight, fit, focus, fold, fold-misfits, left-out, linear-view, misfits,
modes, lines, predictive, regression, scatter, smooth, smooth-scale, smooth-sets, specimen-survey, specimens-start,
surrogate, survey, trajectory
"""
STREAMS = """
after, at, chains, conditional, design, discrepancy, elsewhere, embedded, focus, fold, gaps, hsic, identified, inside,
jackknife, known, left out, line, levels, modes, noise, pick, predict, predictive, prior, range, reference, reweight,
rivals, sample, scores, sets, shift, new specimen, shuffle, specimens,
sweep, synthetic, trajectories, trajectory, trial, unvisited, upstream
"""


def test_hashes_and_random_streams_are_those_of_format_1():
    assert digest(1, 2.5, "a", None, {"b": [np.arange(3)], "a": (True,)}) == "d21e9cd606f5c2e14aee4a3fd9c2be91"
    assert generator(3, "design", 0).integers(10**9) == 829907729


@pytest.mark.parametrize("kind", HASHED_FIELDS, ids=lambda kind: kind.__name__)
def test_a_hashed_dataclass_keeps_its_fields(kind):
    compared = [entry for entry in fields(kind) if entry.compare]
    assert sorted(entry.name for entry in compared if entry.metadata != ADDED) == HASHED_FIELDS[kind].split()
    assert {entry.name for entry in compared} >= set(ADDED_FIELDS.get(kind, "").split())


def test_an_added_field_enters_a_hash_only_once_it_is_set():
    @dataclass
    class Before:
        size: int

    @dataclass
    class After:
        size: int
        colour: str | None = field(default=None, metadata=ADDED)

    assert digest(After(1)) == digest(Before(1)) != digest(After(1, "red"))


def texts_given_to(functions):
    """Every literal text that the source passes to a function or method of one of these names."""
    texts = set()
    for path in [*(ROOT / "pipeline").rglob("*.py"), *(ROOT / "flows").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in functions:
                texts |= {argument.value for argument in node.args if isinstance(argument, ast.Constant)}
    return texts


@pytest.mark.parametrize(
    ("names", "functions"),
    [
        (STAGES, {"once", "each", "keyed", "on_workers", "run_tasks"}),
        (STREAMS, {"generator", "rng", "draw_measurements"}),
    ],
    ids=["stages", "streams"],
)
def test_stages_and_random_streams_keep_their_names(names, functions):
    assert {name.strip() for name in names.split(",")} - texts_given_to(functions) == set()
