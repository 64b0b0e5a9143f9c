"""Result files, as solvers write them and as crashes leave them."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from calibrant.simulators.external.reader import Reader
from calibrant.simulators.external.results import read_results
from calibrant.simulators.outputs import RunFailure

T, Y = np.array([0.0, 1, 2]), np.array([1.5, -2.5e-3, 1.4e-270])


def reader(file="out", columns=None, patterns=None, python=None, after=None, before=None, row=None, **more):
    return Reader(file, None, columns or {}, patterns or {}, python, after, before, row, **more)


def read(folder, text=None, shapes=None, wanted=T, **options):
    if text is not None:
        (folder / options.get("file", "out")).write_text(text)
    return read_results([reader(**options)], folder, shapes or {"y": "curve"}, "t", wanted, None, {})


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t,y\n0,1.5\n1,-2.5e-3\n2,1.4e-270", {}),
        ('"t";"y";\n0;1,5;\n1;-2,5e-3;\n2;1,4e-270;\n', {}),
        ("*******\n3 steps of y\n\n T (s)  Y (m)\n ------\n0. 0.15D+01\n1.-0.25D-02\n2. 1.4-270\n******\nok\n", {}),
        ("Index t y\n0 0 1.5\nwarning: step 2 halved\n\fIndex t y\n1 1 -.0025\n2 2 1.4e-270\nTotal time 3\n", {}),
        ("# t y\n0 1.5\n1 -0.0025\n2 1.4e-270\n", {}),
        ("0 1.5\n1 -0.0025\n2 1.4e-270\n", {}),
        ("3 7\n1.5 9 0\n-0.0025 9 1\n1.4e-270 9 2\n", {"columns": {"t": 3, "y": 1}}),
        ("t y\n0 9\nFINAL\nt y\n0 1.5\n1 -0.0025\n2 1.4e-270\n2 warnings\n", {"after": "FINAL", "before": "warn"}),
        ("t=0 y=1.5\nt=1 y=-2.5D-3\nt=2 y=1.4-270\n", {"patterns": dict.fromkeys("ty", r"t=(?P<t>\S+) y=(?P<y>\S+)")}),
        (json.dumps({"t": T.tolist(), "a": {"b": Y.tolist()}}), {"file": "o.json", "columns": {"y": "a.b"}}),
        (json.dumps([{"t": t, "y": y} for t, y in zip(T, Y, strict=True)]), {"file": "o.json"}),
    ],
)
def test_text_results(tmp_path, text, options):
    np.testing.assert_equal(read(tmp_path, text, **options), {"t": T, "y": Y})


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("t y\n0 1\n1 *****\n2 3\n", {}, r"out, line 3: '\*+' in column 'y' overflowed"),
        ("t y\n0 1\n1.0*****\n2 3\n", {}, "out, line 3: 1 values in a table of 2"),
        ("t y\n0 1\n*********\n2 3\n", {}, "out, line 3: an overflowed row"),
        ("0 ***\n1 2\n2 3\n", {}, "out, line 1"),
        ("t,y\n0,1\n1,\n2,3\n", {}, "out, line 3"),
        ("t y\n0 1\n1 NaN\n2 3\n", {}, "out, line 3: 'NaN'"),
        ("t y\n0 1\n1 2\n2", {}, "out, line 4: .*cut short"),
        ("t y\n0 1.50E+03\n1 1.20E+03\n2 1.1", {}, "out, line 4: the file ends in the middle"),
        ("t y\n0 1\n1 2\n", {}, "out, line 3: its curves cover t = 0 to 1, but 0 to 2 is wanted"),
        ("t u\n0 1\n1 2\n2 3\n", {}, "there is no 'y'"),
        ("s u\n0 1\n1 2\n2 3\n", {}, "there is no 'y'"),
        ("", {}, "no table of numbers"),
        (None, {}, "did not write this file"),
        ("y=1.5D-3\n", {"patterns": {"y": r"y=([\d.]+)"}}, "line 1: .* only part of a number"),
        ("\ny=****\n", {"patterns": {"y": r"y=(\S+)"}}, r"line 2: '\*+', found for 'y', is not a number"),
        ('{"t": [0, 1, 2],\n"y": [1, 2', {"file": "o.json"}, "o.json, line 2: .*cut short"),
        ('{"t": [0, 1, 2], "y": [1, null, 2]}', {"file": "o.json"}, "'y' is not a real number"),
    ],
)
def test_nothing_is_made_up(tmp_path, text, options, said):
    with pytest.raises(RunFailure, match=said):
        read(tmp_path, text, **options)


WRITERS = {
    "o.npy": lambda path: np.save(path, np.column_stack([T, Y])),
    "o.npz": lambda path: np.savez(path, t=T, y=Y),
    "o.nc": lambda path: xr.Dataset({"y": (("probe", "t"), Y[None])}, {"t": T}).to_netcdf(path, engine="h5netcdf"),
    "o.cdf": lambda path: xr.Dataset({"y": ("t", Y)}, {"t": T}).to_netcdf(path, engine="scipy"),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("file", WRITERS)
def test_binary_results_whole_and_cut(tmp_path, file):
    WRITERS[file](path := tmp_path / file)
    np.testing.assert_equal(read(tmp_path, file=file), {"t": T, "y": Y})
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(RunFailure, match="not a whole"):
        read(tmp_path, file=file)


def test_a_scalar_written_many_times_needs_a_choice(tmp_path):
    options = {"text": "y\n1\n2\n", "shapes": {"y": "scalar"}, "wanted": None}
    with pytest.raises(RunFailure, match="Choose one with `row`"):
        read(tmp_path, **options)
    assert read(tmp_path, **options, row=-1) == {"y": 2}


def test_several_files_and_a_function(tmp_path):
    (tmp_path / "a").write_text("t y\n0 0\n2 4\n")
    (tmp_path / "b").write_text("t z\n0 1\n1 5\n3 13\n")
    readers, shapes = [reader("a"), reader("b"), reader("a", python="f")], {"y": "curve", "z": "curve", "n": "scalar"}
    values = read_results(readers, tmp_path, shapes, "t", T, None, {"f": lambda path: {"n": path.stat().st_size}})
    np.testing.assert_equal(values, {"t": T, "y": [0, 2, 4], "z": [1, 5, 9], "n": 12})


def fortran(value):
    mantissa, exponent = f"{value: .16E}".split("E")
    return mantissa + ("D" if len(exponent) == 3 else "") + exponent


finite = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(finite, min_size=3, max_size=6), st.sampled_from(["", " ", ",", "\t"]), st.data())
def test_a_fortran_table_comes_back_exactly_and_never_when_cut(tmp_path_factory, values, delimiter, data):
    rows = [f"{fortran(float(t))}{delimiter}{fortran(y)}\n" for t, y in enumerate(values)]
    text, wanted = f" RUN 1\nt{delimiter or ' '}y\n" + "".join(rows), np.arange(len(values), dtype=float)
    folder = tmp_path_factory.getbasetemp()
    np.testing.assert_equal(read(folder, text, wanted=wanted, missing=[])["y"], values)
    with pytest.raises(RunFailure):
        read(folder, text[: -data.draw(st.integers(2, len(rows[-1]) + 5))], wanted=wanted, missing=[])
