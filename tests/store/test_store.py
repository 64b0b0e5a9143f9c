import errno
import json
import os
import shutil
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import asdict

import numpy as np
import pytest
import xarray as xr

import calibrant
from calibrant import InputError
from calibrant.errors import DamagedError
from calibrant.store import heartbeat, results
from calibrant.store.columns import Column
from calibrant.store.layout import Layout
from calibrant.store.ledger import KEY, STATUS, Outcome
from calibrant.store.records import decode, encode
from calibrant.store.results import Variable
from calibrant.store.stages import Stages
from calibrant.store.store import Store
from helpers import flip_bit


def outcome(row):
    if row % 7 == 3:
        return Outcome(reason="it broke", duration=1.0)
    t = np.arange(2.0 + row % 5)
    return Outcome({"t": t, "y": t * row, "peak": np.array(row + 0.5)}, duration=2.0)


def fill(layout, count, deliver=lambda row: None):
    """What a driver and its workers do, in two batches. Like a campaign, it can be run again."""
    with Store.driving(layout) as store:
        for rows in np.array_split(np.arange(count), 2):
            planned = store.ledger.plan([{"a": row / 2, "case": f"c{row % 2}"} for row in rows.tolist()], "design")
            todo = [row for row in planned.tolist()[::-1] if store.ledger[STATUS][row] == "pending"]
            keys = [store.ledger[KEY][row] for row in todo]
            for row, key in zip(todo, keys, strict=True):
                store.inbox.put(key, store.inbox.pack(key, vars(outcome(row))))
                deliver(row)
            store.record_runs({row: outcome(row) for row in todo}, keys)
        store.publish({"posterior": {"a": Variable(("draw",), np.arange(3.0))}}, {"parameters": {}})


def assert_whole(layout, count):
    ledger = Store(layout).ledger
    assert ledger[STATUS].tolist() == ["failed" if outcome(row).reason else "done" for row in range(count)]
    assert [ledger.inputs(row) for row in range(count)] == [
        {"a": row / 2, "case": f"c{row % 2}"} for row in range(count)
    ]
    done = np.flatnonzero(ledger[STATUS] == "done")
    np.testing.assert_equal(list(ledger.outputs(done)), [outcome(row).values for row in done])
    with warnings.catch_warnings(action="error"):
        tree = xr.open_datatree(layout.root, engine="zarr")
    assert (tree["runs"].sizes["run"], tree["posterior"]["a"].values.tolist()) == (count, [0, 1, 2])


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    layout = Layout(tmp_path_factory.mktemp("filled") / "c.zarr")
    fill(layout, 300)
    assert_whole(layout, 300)
    return layout


@pytest.fixture
def copy(filled, tmp_path):
    return Layout(shutil.copytree(filled.root, tmp_path / "c.zarr"))


def test_no_flipped_bit_in_a_record_goes_unseen():
    record = {"x": np.arange(4.0), "nested": [{"text": np.array(["a", "b"])}, 1.5, None]}
    data, caught = encode(record), 0
    for position in range(len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 1 << position % 8
        try:
            np.testing.assert_equal(decode(bytes(damaged)), record)
        except DamagedError:
            caught += 1
    assert caught > len(data) / 2


def test_a_record_holds_no_objects():
    with pytest.raises(ValueError, match="allow_pickle"):
        encode({"x": np.array([object()])})


@pytest.mark.parametrize("part", range(4))
@pytest.mark.long
def test_a_write_that_fails_at_any_point_loses_no_saved_run(tmp_path, monkeypatch, part):
    replace, state, lock = os.replace, {"left": 10**9}, threading.Lock()

    def failing(*args):
        with lock:
            state["left"] -= 1
            if state["left"] < 0:
                raise OSError(errno.ENOSPC, "No space left on device")
        replace(*args)

    monkeypatch.setattr(os, "replace", failing)
    monkeypatch.setattr(heartbeat.Heartbeat, "_write", lambda self: None)
    fill(Layout(tmp_path / "whole.zarr"), 6)
    writes = 10**9 - state["left"]
    for allowed in range(part * 2, writes, 7):
        layout, delivered = Layout(tmp_path / f"{allowed}.zarr"), []
        state["left"] = allowed
        with pytest.raises(OSError, match="No space"):
            fill(layout, 6, delivered.append)
        time.sleep(0.02)
        state["left"] = 10**9
        fill(layout, 6, delivered.append)
        assert sorted(delivered) == list(range(6))
        assert_whole(layout, 6)


@pytest.mark.parametrize("harm", [flip_bit, os.remove, lambda path: os.truncate(path, 0)], ids=["bit", "gone", "empty"])
@pytest.mark.parametrize(
    ("file", "recomputed"),
    [
        ("runs/y/c.1.0", range(256, 300)),
        ("runs/peak/c.0", range(300)),
        ("runs/a/c.0", []),
        ("runs/key/c.0", []),
        ("runs/status/c.0", []),
        ("runs/checksum/c.0", []),
        ("work/ledger/000000.npz", []),
    ],
)
def test_damage_is_found_and_only_what_it_touched_is_recomputed(copy, caplog, harm, file, recomputed):
    harm(copy.root / file)
    again = []
    fill(copy, 300, again.append)
    assert sorted(again) == [row for row in recomputed if not outcome(row).reason]
    assert caplog.messages
    assert_whole(copy, 300)


@pytest.mark.parametrize("harm", [flip_bit, os.remove])
def test_a_reader_never_takes_damage_for_data(copy, harm):
    harm(copy.root / "runs/y/c.0.0")
    with pytest.raises(DamagedError, match="calibrant resume"):
        list(Store(copy).ledger.outputs([1]))


def test_damaged_and_foreign_inbox_files_are_set_aside(tmp_path, caplog):
    layout = Layout(tmp_path / "c.zarr")
    with Store.driving(layout) as store:
        store.ledger.plan([{"a": 0.0}, {"a": 1.0}, {"a": 2.0}], "design")
        keys, foreign = store.ledger[KEY].tolist(), type(store.inbox)(layout.inbox, "another simulator")
        for key, inbox in zip(keys, (store.inbox, store.inbox, foreign), strict=True):
            inbox.put(key, inbox.pack(key, vars(outcome(1))))
    flip_bit(layout.inbox / f"{keys[1]}.npz", 0.1)
    with Store.driving(layout) as store:
        assert store.ledger[STATUS].tolist() == ["done", "pending", "pending"]
    assert "damaged" in caplog.text
    assert "another simulator" in caplog.text


def test_stages_are_remembered_by_what_they_depend_on_and_recomputed_if_damaged(tmp_path):
    stages, computed = Stages(tmp_path), []

    def ask(depends):
        return stages.once("fit", depends, lambda: computed.append(depends) or {"x": np.full(500, depends)})["x"][0]

    assert [ask(1), ask(1)] == [1, 1]
    flip_bit(next(tmp_path.iterdir()))
    assert [ask(1), ask(2)] == [1, 2]
    assert computed == [1, 1, 2]


def test_many_results_of_a_stage_share_a_file_and_are_still_found_one_by_one(tmp_path):
    stages, computed = Stages(tmp_path), []

    def ask(numbers):
        computed.clear()
        records = stages.keyed("fit", numbers, lambda _, x: computed.append(x) or {"x": x}, None, numbers)
        assert [record["x"] for record in records] == list(numbers)
        return computed

    assert ask(range(40)) == list(range(40))
    (bundle,) = tmp_path.iterdir()
    assert ask([39, 40, 3]) == [40]
    stages.forget(lambda record: record["x"] == 7)
    assert ask(range(41)) == [7]
    flip_bit(bundle, 0.01)
    assert ask([0, 40]) == [0]


def outputs_group(count):
    """Outputs of several lengths, of which every other one is a curve, and with names that no path can hold."""
    group = {"draw": Variable(("draw",), np.arange(2))}
    for number in range(count):
        name, size = f"y{number}" if number else "dy/dx", 1 + number % 3
        along = (f"{name}_point",)
        labels = {f"{name}_experiment": Variable(along, np.arange(size))}
        if number % 2:
            labels[f"{name}_t"] = Variable(along, np.arange(size) / 4, {"origin": "2020-01-01"})
        attributes = {"unit": "m", "coordinates": " ".join(labels)} if number else {}
        group[name] = Variable(("draw", *along), number + np.arange(2.0 * size).reshape(2, size), attributes)
        group |= labels
    return group


def test_many_outputs_take_few_files_and_read_back_as_if_each_had_its_own(copy, monkeypatch):
    with Store.driving(copy) as store:
        store.publish({"posterior_predictive": outputs_group(33)}, {})
        stacked = calibrant.open(copy.root).group("posterior_predictive")
        assert len(list((copy.root / "posterior_predictive").rglob("*"))) < 20
        plain = xr.open_datatree(copy.root, engine="zarr")["posterior_predictive"]
        np.testing.assert_array_equal(plain["outputs"][:, plain["output"] == "y5"], [[5, 6, 7], [8, 9, 10]])

        monkeypatch.setattr(results, "_MOST_SEPARATE_OUTPUTS", 33)
        store.publish({"posterior_predictive": outputs_group(33)}, {})
    assert (copy.root / "posterior_predictive/y5").is_dir()
    xr.testing.assert_identical(stacked, calibrant.open(copy.root).group("posterior_predictive"))


def test_columns_and_attributes_that_a_later_release_adds_are_kept(copy):
    units = Column("ledger", "units", "text")
    with Store.driving(copy) as store:
        store.ledger.set(units, np.array([1]), np.array(['{"y": "m"}']))
        store.annotate(answers={"peak": 1.5})
    with Store.driving(copy) as store:
        store.ledger.plan([{"a": 0.0, "case": "c0", "mesh": "fine"}], "pick")
        store.publish({"posterior": {"a": Variable(("draw",), np.arange(3.0))}}, {})
    store = Store(copy)
    assert store.ledger[units][[0, 1, 300]].tolist() == ["", '{"y": "m"}', ""]
    assert [store.ledger.inputs(row).get("mesh") for row in (0, 300)] == [None, "fine"]
    assert store.attributes["answers"] == {"peak": 1.5}


def test_names_that_clash_or_are_no_paths_stay_apart(tmp_path):
    inputs = {"status": 1.0, "run": 2.0, "../up": 3.0, "zarr.json": 4.0, "M": 5.0, "m": 6.0}
    with Store.driving(Layout(tmp_path / "c.zarr")) as store:
        store.ledger.plan([inputs], "design")
    assert Store(Layout(tmp_path / "c.zarr")).ledger.inputs(0) == inputs
    assert xr.open_datatree(tmp_path / "c.zarr", engine="zarr")["runs"]["status"].values.tolist() == ["pending"]


def test_a_newer_format_is_refused_untouched(copy):
    root = copy.root / "zarr.json"
    root.write_text(text := root.read_text().replace('"format_version": 2', '"format_version": 99'))
    with pytest.raises(InputError, match=r"format 99.*Upgrade"), Store.driving(copy):
        pass
    assert root.read_text() == text


def test_a_live_driver_is_named_and_a_killed_one_keeps_no_lock(copy):
    program = (
        "import sys, time; from calibrant.store.lock import *\n"
        "with locked(Layout.of(sys.argv[1])): print(flush=True); time.sleep(300)"
    )
    with subprocess.Popen([sys.executable, "-c", program, copy.root], stdout=subprocess.PIPE) as first:
        try:
            first.stdout.readline()
            with pytest.raises(InputError, match=f"in use by process {first.pid} on"), Store.driving(copy):
                pass
        finally:
            first.kill()
    with Store.driving(copy) as store:
        assert len(store.ledger) == 300


@pytest.mark.long
def test_a_driver_on_another_node_is_known_by_its_heartbeat_alone(copy, monkeypatch):
    monkeypatch.setattr(heartbeat, "SILENCE", 1.0)
    remote, beating = asdict(heartbeat.Process("node17", 5, 0.0, "812")), threading.Event()

    def beat():
        while not beating.wait(0.05):
            (copy.work / "next").write_text(json.dumps({"process": remote, "beat": time.time()}))
            (copy.work / "next").replace(copy.work / "driver.json")

    thread = threading.Thread(target=beat)
    thread.start()
    time.sleep(0.3)
    try:
        with pytest.raises(InputError, match=r"process 5 on node17 \(job 812\)"), Store.driving(copy):
            pass
    finally:
        beating.set()
        thread.join()
    with Store.driving(copy) as store:
        assert len(store.ledger) == 300
