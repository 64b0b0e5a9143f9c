"""The versions of the shared numerics, in the stages' hashes."""

import pytest

import calibrant_flows
from calibrant import forward, model
from calibrant.store.layout import Layout
from helpers import calls, decay, fixed
from inline import run_inline


def stage_files(folder):
    return {path.name for path in Layout.of(folder).stages.iterdir()}


@pytest.mark.parametrize("package", [forward, model], ids=lambda package: package.__name__)
@pytest.mark.long
def test_a_raised_version_computes_every_stage_again_but_repeats_no_run(tmp_path, monkeypatch, package):
    run_inline(decay(tmp_path, fixed(16)))
    before, runs = stage_files(tmp_path), calls(tmp_path)
    run_inline(tmp_path)
    assert stage_files(tmp_path) == before

    monkeypatch.setattr(package, "VERSION", package.VERSION + 1)
    run_inline(tmp_path)
    assert len(stage_files(tmp_path) - before) == len(before)
    assert calls(tmp_path) == runs


def test_predictions_do_not_use_the_fits_of_an_earlier_version(tmp_path, monkeypatch):
    run_inline(decay(tmp_path, fixed(16)))
    asked_for = []
    read_bytes = type(tmp_path).read_bytes
    monkeypatch.setattr(type(tmp_path), "read_bytes", lambda path: asked_for.append(path.name) or read_bytes(path))
    measured_times = {"t": [step / 2 for step in range(9)]}
    calibrant_flows.predict(tmp_path, measured_times)
    assert stage_files(tmp_path) & set(asked_for)

    asked_for.clear()
    monkeypatch.setattr(forward, "VERSION", forward.VERSION + 1)
    calibrant_flows.predict(tmp_path, measured_times)
    assert not stage_files(tmp_path) & set(asked_for)
