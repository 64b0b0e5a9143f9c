import numpy as np
import pytest

import calibrant
from helpers import decay, edit, write_csv

NAN = float("nan")


def with_controls(folder, controls, **columns):
    edit(decay(folder), "[observations]", f"[controls]\n{controls}\n[observations]")
    write_csv(folder / "observations.csv", **columns)
    return folder


def test_rows_with_the_same_controls_are_one_experiment(tmp_path):
    columns = {"x": [2, 1, 2, 2, 1], "rig": list("ABAAB"), "t": [3, 0, 1, 3, 2], "y": [1, NAN, 3, 4, 5]}
    campaign = calibrant.load(with_controls(tmp_path, "x = {}\nrig = {}", **columns))
    assert [one.controls for one in campaign.data.experiments] == [{"x": 2, "rig": "A"}, {"x": 1, "rig": "B"}]
    assert [one.coordinates.tolist() for one in campaign.data.experiments] == [[1, 3], [0, 2]]
    measured = campaign.data.outputs[0].measured
    assert (measured.experiment.tolist(), measured.coordinate.tolist()) == ([0, 0, 0, 1], [3, 1, 3, 2])


def test_a_column_can_tell_experiments_apart(tmp_path):
    with_controls(tmp_path, "x = {}", shot=["p", "q", "q"], x=[1, 1, 1], t=[0, 0, 1], y=[1, 2, 3])
    edit(tmp_path, 'coordinate = "t"', 'coordinate = "t"\nexperiment = "shot"')
    assert [one.name for one in calibrant.load(tmp_path).data.experiments] == ["p", "q"]
    edit(tmp_path / "observations.csv", "q,1,1,3", "q,2,1,3")
    with pytest.raises(calibrant.InputError, match=r"line 4: experiment 'q' has x = 2 here"):
        calibrant.load(tmp_path)


def test_one_file_an_experiment(tmp_path):
    with_controls(tmp_path, "power = {}\nambient = {}", t=[0, 1], y=[1, 2])
    write_csv(tmp_path / "second.csv", t=[5], y=[7])
    entries = "".join(
        f'[[experiments]]\nfile = "{name}"\ncontrols = {{ power = "{name}", ambient = 22 }}\n'
        for name in ("observations.csv", "second.csv")
    )
    edit(tmp_path, 'file = "observations.csv"\n', "")
    edit(tmp_path, "[outputs.y]", entries + "[outputs.y]")
    campaign = calibrant.load(tmp_path)
    assert campaign.data.experiments[1].controls == {"power": "second.csv", "ambient": 22.0}
    assert campaign.data.outputs[0].measured.values.tolist() == [1, 2, 7]
    assert set(campaign.simulator.case_files) == {"observations.csv", "second.csv"}


def test_a_measured_control_outside_its_range_is_refused(tmp_path):
    with_controls(tmp_path, "x = { lower = 0, upper = 1 }", x=[0, 2], t=[0, 0], y=[1, 2])
    with pytest.raises(calibrant.InputError, match=r"line 3 has x = 2, outside this range"):
        calibrant.load(tmp_path)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [1, 2, 3, 4], "peak": [7, 7, 9, 9]},
        {"x": [1, 1, 2, 2], "t": [0, NAN, 0, NAN], "y": [1, NAN, 3, NAN], "peak": [NAN, 7, NAN, 9]},
    ],
    ids=["filled down", "on its own row"],
)
def test_a_scalar_beside_curves_counts_once(tmp_path, columns):
    edit(with_controls(tmp_path, "x = {}", **columns), "[method]", "[outputs.peak]\nnoise = 1\n[method]")
    peak = calibrant.load(tmp_path).data.outputs[1]
    assert (peak.shape, peak.measured.values.tolist(), peak.measured.coordinate) == ("scalar", [7, 9], None)


def test_a_flat_curve_alone_is_still_a_curve(tmp_path):
    write_csv(decay(tmp_path) / "observations.csv", t=[0, 1, 2], y=[0, 0, 0])
    assert calibrant.load(tmp_path).data.outputs[0].shape == "curve"


@pytest.mark.parametrize(
    ("keys", "values", "sd"),
    [
        ('column = "T1"\nnoise = { column = "sd" }', [2, 4], [0.1, 0.3]),
        ('column = "T1"\nnoise = { relative = 0.5 }', [2, 4], [1, 2]),
        ('column = "T1"\ntransform = "log"\nnoise = { relative = 0.5 }', np.log([2, 4]), [0.5, 0.5]),
    ],
)
def test_noise_forms(tmp_path, keys, values, sd):
    edit(decay(tmp_path), "noise = 0.05", keys)
    write_csv(tmp_path / "observations.csv", t=[0, 1, 2], T1=[2, NAN, 4], sd=[0.1, NAN, 0.3])
    measured = calibrant.load(tmp_path).data.outputs[0].measured
    np.testing.assert_allclose([measured.values, measured.noise.sd], [values, sd])


@pytest.mark.parametrize(
    ("matrix", "said"),
    [
        ("1,0\n0,1", "2 × 2, but the output has 3"),
        ("1,1,0\n0,1,0\n0,0,1", r"\(1, 2\) differs"),
        ("1 1 1\n" * 3, "definite"),
    ],
)
def test_a_bad_covariance_is_refused(tmp_path, matrix, said):
    edit(decay(tmp_path), "noise = 0.05", 'noise = { covariance = "c.csv" }')
    write_csv(tmp_path / "observations.csv", t=[0, 1, 2], y=[1, 2, 3])
    (tmp_path / "c.csv").write_text(matrix)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)
