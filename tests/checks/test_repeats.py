"""Measurements that an earlier campaign has used already, and new ones that only look so."""

import numpy as np
import pytest

import calibrant
from calibrant.checks.earlier import doubtful_priors
from calibrant.checks.repeats import Reading, count_repeated_measurements, find_copies
from calibrant.methods.shared.groups import constant_data, observed_data
from calibrant.store.results import Variable, write_group
from helpers import decay, edit, fixed, write_csv
from inline import run_inline, session_for

PRIORS = "a = { lower = 1, upper = 3 }\nb = { lower = 0.2, upper = 1.2 }"
TIMES = np.arange(40) / 20


def readings(values, times=None, experiment=0, scatter=0.1):
    times = range(len(values)) if times is None else times
    pairs = enumerate(zip(times, values, strict=True))
    return [Reading(experiment, position, (), (time,), float(value), scatter) for position, (time, value) in pairs]


@pytest.mark.parametrize("step", [0.001, 0.0488, 0.1, 0.25, 1])
@pytest.mark.parametrize("slope", [0, 0.02, 3])
def test_new_readings_of_a_coarse_instrument_are_no_copies(step, slope):
    rng = np.random.default_rng(0)
    for _ in range(10):
        exact = 2 + slope * np.arange(60) + rng.normal(0, 0.1, (2, 60))
        first, second = (np.round(exact / step) * step).round(4)
        assert not find_copies(readings(second), readings(first))


def test_copies_are_found_among_new_readings_and_at_shifted_times():
    first, second = (2 + 0.02 * np.arange(60) + np.random.default_rng(0).normal(0, 0.1, (2, 60))).round(3)
    assert len(find_copies(readings(np.r_[first[:15], second[15:]]), readings(first))) == 15
    assert len(find_copies(readings(first, 60.5 + np.arange(60)), readings(first))) == 60

    coarse = readings(first.round(1), experiment=1)
    assert find_copies(readings(second.round(1)) + coarse, readings(first.round(1))) == set(coarse)


def test_one_precise_value_is_a_copy_but_a_shared_initial_value_is_not():
    assert find_copies(readings([2.2371, 2.3012], [0, 0]), readings([2.2371]))
    assert not find_copies(readings([37.125, 30.217, 25.933]), readings([37.125, 30.352, 25.871]))


@pytest.mark.parametrize("output_count", [2, 40], ids=["separate", "stacked"])
def test_copies_are_found_by_their_dates_and_controls_in_either_layout_of_a_store(tmp_path, output_count):
    rng = np.random.default_rng(0)
    outputs = {f"y{index}": rng.normal(2, 0.05, 40).round(3) for index in range(output_count)}
    columns = {"t": np.datetime64("2020-03-01") + np.arange(40), "rig": ["steel"] * 40, **outputs}
    write_csv(decay(tmp_path) / "observations.csv", **columns)
    edit(tmp_path, "[observations]", "[controls]\nrig = {}\n[observations]")
    edit(tmp_path, "[outputs.y]\nnoise = 0.05", "[outputs]\n" + "\n".join(f"{name}.noise = 0.05" for name in outputs))
    campaign = calibrant.load(tmp_path)

    store = tmp_path / "earlier.zarr"
    predicted = {name: Variable(("draw", f"{name}_point"), rng.normal(2, 0.05, (100, 40))) for name in outputs}
    write_group(store / "posterior_predictive", predicted)
    write_group(store / "observed_data", observed_data(campaign))
    write_group(store / "constant_data", constant_data(campaign))

    later = {name: column[10:] for name, column in columns.items()}  # Its dates count from another origin.
    for rig, copies in (("steel", 30), ("brass", 0)):
        write_csv(tmp_path / "observations.csv", **later | {"rig": [rig] * 30})
        assert count_repeated_measurements(calibrant.load(tmp_path), store) == copies * output_count


@pytest.mark.long
@pytest.mark.slow
def test_copies_are_found_in_a_subset_a_logarithm_another_name_and_a_grandparent(tmp_path):
    old, new = (2 * np.exp(-0.7 * TIMES) + np.random.default_rng(0).normal(0, 0.05, (2, 40))).round(3)

    def campaign(name, source, times, values):
        folder = decay(tmp_path / name, fixed(12))
        write_csv(folder / "observations.csv", t=times, y=values)
        if source:
            edit(folder, PRIORS, f'a = {{ samples = "../{source}" }}\nb = {{ samples = "../{source}" }}')
        return folder

    def said(folder):
        return str(doubtful_priors(calibrant.load(folder)))

    run_inline(campaign("first", None, TIMES, old))
    subset = campaign("subset", "first", TIMES[10:], old[10:])
    edit(subset, "[outputs.y]", '[outputs.z]\ncolumn = "y"\ntransform = "log"')
    assert "holds 30 of the same" in said(subset)

    second = campaign("second", "first", TIMES, new)
    assert "of the same" not in said(second)
    run_inline(second)
    with session_for(second) as session:  # As a driver does.
        session.store.annotate(campaign=session.campaign.source.text)
    assert "first/campaign.zarr, which holds 40 of the same" in said(campaign("third", "second", TIMES, old))
