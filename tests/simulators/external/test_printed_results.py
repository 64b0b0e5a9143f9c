"""Printed results that invite a misreading, and ordinary ones that look much like them."""

import h5py
import numpy as np
import pytest

from calibrant.io.tables.units import StatedUnit
from calibrant.simulators.coordinates.frame import Frame
from calibrant.simulators.external.reader import Reader
from calibrant.simulators.external.results import Expected, read_results
from calibrant.simulators.outputs import RunFailure

T = [1, 2, 3]
Y = [2.1, 3.9, 6.1]
ROWS = "1 2.1\n2 3.9\n3 6.1\n"
XVG = '@ title "Energies"\n@ xaxis label "Time (ps)"\n@ yaxis label "(K)"\n@ s0 legend "Temperature"\n' + ROWS
TWO_SERIES = '@ s0 legend "Potential"\n@ s1 legend "Temperature"\n1 -500 300\n2 -501 301\n3 -502 302\n'
VECTORS = "1 (7 2.1 0) 2.1\n2 (7 3.9 0) 3.9\n3 (7 6.1 0) 6.1\n"
SHAKE = "SHAKE stats (type/ave/delta/count) on step 2\n  1 0.97 1e-6 300\n  1 104.5 1e-5\n"


def read(folder, text, shapes, stated=None, columns=None, pattern=None, before=None, row=None):
    """Read a file's outputs. `stated` gives the units of the measurements."""
    if text is not None:
        (folder / "out").write_text(text)
    reader = Reader("out", None, columns or {}, {"y": pattern} if pattern else {}, None, None, before, row)
    units = {name: StatedUnit(unit, "observations.csv") for name, unit in (stated or {}).items()}
    if "curve" not in shapes.values():
        return read_results([reader], folder, shapes, None, None, None, {}, Expected(Frame(()), units))
    wanted = np.array(T, dtype=float)
    return read_results([reader], folder, shapes, "t", wanted, wanted, {}, Expected(Frame(("t",)), units))


def curve(folder, text, **keys):
    values = read(folder, text, {"y": "curve"}, **keys)
    return np.interp(T, values["t"], values["y"]).tolist()


def last_value(folder, text, **keys):
    return read(folder, text, {"y": "scalar"}, row=-1, **keys)["y"]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("t,y,note\n1,2.1,\n2,3.9,cut\n3,6.1,\n", {}),
        ("case,t,y,note\nA,1,2.1,ok\nA,2,3.9,\nA,3,6.1,ok\n", {}),
        ("time,y,note\n1,2.1,\n2,3.9,\n3,6.1,\n", {}),
        ("step t y\n1 1 2.1\nfinal 2 3.9\n3 3 6.1\n", {}),
        ('t,y\n1,"2,1"\n2,"3,9"\n3,"6,1"\n', {"columns": {"t": 1, "y": 2}}),
        ('"t,y"\n"1,2.1"\n"2,3.9"\n"3,6.1"\n', {}),
        ("t y\n" + ROWS + "\nEigenvalues\nMode Frequency\n1 50\n", {"before": "Eigenvalues"}),
        # Messages among the rows.
        ("t y\n0 0\n1 2.1\ncutback to 1.5 0.5\n2 3.9\n3 6.1\n", {}),
        ("t y\n0.7 0\n1 2.1\nstep rejected at 1.5 0.5\n2 3.9\n2.2 4\n3 6.1\n", {}),
        ("t y\n-1 0\niteration 0 1e-2\niteration 1 1e-5\n" + ROWS, {}),
        ("t y\n1 2.1\n\nWriting restart\n1 2.1\n2 3.9\n\nCREEP STAGE\n3 6.1\n", {}),
        ("t y\n" + ROWS + "\nCREEP STAGE\n400 7\n", {}),
        # Units and names that agree, or say nothing.
        ("# t y\n# s mm\n" + ROWS, {"stated": {"y": "mm"}}),
        ("# t y\n# (1) (2)\n" + ROWS, {"stated": {"t": "s", "y": "mm"}}),
        ("t y\ns mm\n1 2.1\n2 3.9\ny t\nmm s\n6.1 3\n", {}),
        ("Elapsed time Tip deflection\n" + ROWS, {"columns": {"y": "Tip deflection"}}),
        (ROWS, {"columns": {"y": "Tip deflection"}}),
        ("# column 1: t\n# column 2: y\n" + ROWS, {}),
        ("y = 0.5\n\n" + ROWS, {}),
        ("T y\n" + ROWS, {}),
        ("step  t  y\ninit 1 2.1\n1 2 3.9\n2 3 6.1\n", {}),
        ("t y z\n# y vs t\n1 2.1 9\n2 3.9 9\n3 6.1 9\n", {}),
        ("t y\nRestarting\ny t\n2.1 1\n3.9 2\n6.1 3\n", {}),
        ("My run\nt y\n" + ROWS, {"columns": {"t": 1, "y": 2}, "stated": {"t": "s"}}),
        ("#\tt\ty\n" + ROWS.replace(" ", "\t"), {}),
        ("time T y\n1 9 2.1\n2 8 3.9\n3 7 6.1\n", {"columns": {"t": "time"}}),
        ("# y vs t\n1 2.1 9\n2 3.9 9\n3 6.1 9\n", {"columns": {"t": 1, "y": 2}}),
        (XVG, {"stated": {"t": "ps", "y": "K"}}),
        ("t = 1\ny = 2.1\nt = 2\ny = 3.9\nt = 3\ny = 6.1\n", {}),
        # Programs' own forms.
        ("# Probe 0 (0 0 0)\n#   Probe   0\n#    Time\n" + ROWS, {}),
        ("# Time\t(total_x total_y total_z)\tp\n" + VECTORS, {"columns": {"t": "Time", "y": "total_y"}}),
        ("# Time\t(total_x total_y total_z)\tp\n" + VECTORS, {"columns": {"t": "Time", "y": "p"}}),
        ("# Time areaAverage(U) areaAverage(p)\n" + VECTORS, {"columns": {"t": "Time", "y": "areaAverage(p)"}}),
        ("# Time areaAverage(U) areaAverage(p)\n" + VECTORS, {"columns": {"t": "Time", "y": "areaAverage(U):2"}}),
        (f"Step t y\n0 1 2.1\n{SHAKE}2 2 3.9\n4 3 6.1\nLoop time of 1\n", {}),
        ('"report"\n"Time Step" "y etc.."\n("Time Step" "y" "t")\n7 2.1 1\n8 3.9 2\n9 6.1 3\n', {}),
        ("% Model: a.mph\n% Table: Probe\n% Time (s)    Temperature (K), Point Probe 1\n" + ROWS, {}),
        ("#! FIELDS t z y\n#! SET min_z -pi\n1 5 2.1\n2 5 3.9\n3 5 6.1\n", {}),
        ("#! FIELDS time y\n" + ROWS, {}),
        ("   t    y\n0  1  2.1\n1  2  3.9\n2  3  6.1\n", {}),
        ('"y" "t"\n"1" 2.1 1\n"2" 3.9 2\n"3" 6.1 3\n', {}),
    ],
)
def test_curves_that_are_read(tmp_path, text, keys):
    assert curve(tmp_path, text, **keys) == Y


def test_quotes_keep_thousands_together(tmp_path):
    text = '1,"1,234.5"\n2,"2,125.0"\n3,"3,000.5"\n'
    assert curve(tmp_path, text, columns={"t": 1, "y": 2}) == [1234.5, 2125, 3000.5]
    text = 't,y,z\n1,"1,234.5",7\n2,2.125,8\n3,"15,000",9\n'
    assert curve(tmp_path, text) == [1234.5, 2.125, 15000]


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("t y z\n1 2.1 0\n2 did not converge\n3 6.1 0\n", {}, "line 3: .* seems to be a row"),
        ("t y z\n1 2.1 0\n2 9.9 not converged\n3 6.1 0\n", {}, "line 3: 4 values"),
        ("t y\n1 2.1\nR 2 9.9\n3 6.1\n", {}, "line 3: .* seems to be a row"),
        ("t y\n0 0\n1 2.1\nWarning: step cut 2 9.9\n3 6.1\n", {}, "line 4: .* seems to be a row"),
        ("phase t y\nheat 0 0\nheat 1 2\ncool down 2 9\ncool down 3 9\nhold 4 6\n", {}, "line 4: .* seems to be a row"),
        ("t y\n" + ROWS + "\nEigenvalues\nMode Frequency\n1 50\n", {}, 'line 6: another .* before = "Eigenvalues"'),
        ("t y\n1 2.1\n2 3.9\n\nMesh statistics\nNodes Elements\n400 361\n", {}, "line 5: another table"),
        ("# y vs t\n1 2.1 1\n2 3.9 2.5\n3 6.1 3\n", {}, "seems to be a title"),
        ("time T y\n0 1 0\n1 2 2.1\n3 3 6.1\n", {}, "could be the column 'T' or 'time'"),
        ("Elapsed time Reaction force\n" + ROWS, {"columns": {"y": "Tip deflection"}}, "line 1: .* 'Tip deflection'"),
        ("# column 1: y\n# column 2: t\n" + ROWS, {}, "line 1: .* does not have the order t, y"),
        (XVG, {"columns": {"y": "Potential"}}, "there is no 'y'.*Temperature"),
        (XVG, {"stated": {"t": "ns"}}, "'t' is in 'ps'"),
        (XVG, {"stated": {"y": "degC"}}, "'y' is in 'K'"),
        ("# t y\n# s mm\n" + ROWS, {"stated": {"y": "m"}}, "'y' is in 'mm'"),
        ("t y\nElapsed Tip\ns mm\n" + ROWS, {"stated": {"y": "m"}}, "'y' is in 'mm'"),
        ("t y\ns mm\n1 2.1\n2 3.9\nt y\ns m\n3 0.0061\n", {}, "line 5: 'y' is in 'm' from here on, but in 'mm'"),
        ("Time = 0.5\ny = 2.1\nTime = 1.5\ny = 3.9\nTime = 4\ny = 6.1\n", {}, "no 't', but it has 'Time'"),
        ("     t    y\n0    1  2.1\n..  ..  ...\n99   3  6.1\n", {}, "there is no 'y'"),
        ("y=2.1\ny=nan\ny=3.9\ny=6.1\n", {"pattern": r"y=(\d+\.\d+)"}, "line 2: .* not a finite number"),
        ("y=900m\ny=1.2\ny=1.5\n", {"pattern": r"y=([\d.]+)"}, "line 1: 'm, or milli' follows"),
    ],
)
def test_curves_that_are_refused(tmp_path, text, keys, said):
    with pytest.raises(RunFailure, match=said):
        curve(tmp_path, text, **keys)


def test_series_go_by_position_unless_their_legends_say_otherwise(tmp_path):
    values = read(tmp_path, TWO_SERIES, {"pot": "curve", "temp": "curve"})
    assert (values["pot"][0], values["temp"][0]) == (-500, 300)
    with pytest.raises(RunFailure, match="there is no 'temp'"):
        read(tmp_path, TWO_SERIES, {"temp": "curve", "pot": "curve"})


@pytest.mark.parametrize(
    "text",
    [
        "step y\n1 2.1\n2 2.5\nfinal 2.7\n",
        "step y\n1 2.1\n2 2.7\nElapsed 11.2\n",
        "iter y\n1 2.1\n2 2.5\n\nNext stage\n1 2.6\n2 2.7\n",
        "case,y,note\nA,2.1,ok\nA,2.7,\n",
        "12345\nSolver 2.1\ny = 2.7\n",
        "2.7\nThe run is over\ny = 2.71\n",
        "y = 2.7 +/- 0.1",
        "y = 2.7 ± 0.1 mm",
        "y = 2.7 mm (converged)",
        "y = 2.7 at= 1e-3",
        "y = 2.7 in 5 steps",
        "y = 2.7, z = 3.1",
        "y = 2.7.",
        "y = 2.7mm",
        "y: 2.7 mm at node 5",
        "y [mm] ..... 2.7",
        "y = k * x\ny = 2.7",
        "y = 2.5\ny = 2.7 (final value)",
        "y 2.5\ny 2.7 (final value)\ny 3 times written",
        "y = 2.5\nFinal y = 2.7",
    ],
)
def test_scalars_that_are_read(tmp_path, text):
    assert last_value(tmp_path, text, stated={"y": "mm"}) == 2.7


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("iter y\n1 2.5\n2 2.7\n\nTimings\nrank seconds\n0 11.2\n", 'line 5: another .* before = "Timings"'),
        ("iter,y\n1,2.5\n2,\n", "line 3: '' in column 'y'"),
        ("y = 2.7\n---\n---\n---\n12345\n", "line 5: these numbers have no names"),
        ("y = 2.7 E-03", "line 1: .* not one plain number"),
        ("y = 2.7 x10^-3", "line 1: .* not one plain number"),
        ("y = 2.7k", "line 1: .* not one plain number"),
        ("y = 1.5, 2.5, 3.5", "line 1: .* not one plain number"),
        ("y = 2.7 FAILED", "line 1: .* not one plain number"),
        ("y = 2.5\ny = ****", "line 2: .* `before` or a `pattern`"),
        ("y = 2.5\ny = diverged", "line 2: 'diverged'"),
        ("y = 2.5 mm\ny = 0.0027 m", "line 2: 'y' is in 'm' here, but in 'mm' above"),
        ("y = 2.7 N m", "'y' is in 'N m'"),
        ("y,2.7,m", "'y' is in 'm'"),
    ],
)
def test_scalars_that_are_refused(tmp_path, text, said):
    with pytest.raises(RunFailure, match=said):
        last_value(tmp_path, text, stated={"y": "mm"})


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ("y = inf\ny = 2.7\nnorm = inf\n*****\n", r"y = ([\d.]+)", 2.7),
        ("2.7\n*****\n", r"^([\d.]+)$", 2.7),
        ("y = 2.7k\n", r"y = ([\d.]+)k", 2.7),
        ("y = 1 234.5 17\n", r"y = (\S+)", 1),
        ("y = 1 234.5\n", r"y = (\S+) \S+", 1),
    ],
)
def test_patterns_that_are_read(tmp_path, text, pattern, value):
    assert last_value(tmp_path, text, pattern=pattern) == value


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("y = 2.7 E-03\n", "since 'E-03' follows"),
        ("y = 1 234.5\n", "since '234.5' follows"),
        ("y = 2.7k\n", "since 'k' follows"),
        ("y = 2.7m\n", "may be milli or the metre"),
        ("y = 2.5\ny = NaN\n", "line 2: .* not a finite number"),
    ],
)
def test_patterns_that_are_refused(tmp_path, text, said):
    with pytest.raises(RunFailure, match=said):
        last_value(tmp_path, text, pattern=r"y = ([\d.]+)", stated={"y": "V"})


def test_hdf5_values_are_unpacked_and_keep_their_unit(tmp_path):
    with h5py.File(tmp_path / "out", "w") as file:
        file["res/t"] = T
        file["res/y"] = np.array([110, 290, 510], "i2")
        file["res/y"].attrs.update(scale_factor=0.01, add_offset=1, _FillValue=-9999, units=np.array([b"mm"]))
    assert curve(tmp_path, None) == pytest.approx(Y)
    with pytest.raises(RunFailure, match="'y' is in 'mm'"):
        curve(tmp_path, None, stated={"y": "m"})

    with h5py.File(tmp_path / "out", "a") as file:
        file["res/y"][1] = -9999
    with pytest.raises(RunFailure, match="'y' holds NaN"):
        curve(tmp_path, None)
