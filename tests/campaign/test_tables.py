import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrant import InputError
from calibrant.campaign.tables import read_table


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, ["time", "y"])
    return np.column_stack([table.numbers("time"), table.numbers("y")])


@pytest.mark.parametrize(
    "content",
    [
        "time,y\n0,1.5\n2,\n",
        "time,y\r\n0,1.5\r\n2,NA\r\n".encode("utf-16"),
        "time;y\n0;1,5\n2;#N/A\n".encode("utf-8-sig"),
        "Rig 7: time and y, at 20 °C\n\n Time , Y \ns,°C\n0, 1.5\n,\n2,n/a\n".encode("cp1252"),
        "# time y\n0.0D0   15e-1\n# a pause\n2 nan\n",
        'sep=,\n"time (s)","y [m]",\n"0","1,5",\n2,-,\n',
        "time,y\n-,-\n0,1.5\n2,\n",
        "shot,time,y\n#1,0,1.5\n#2,2,\n",
        "time\ty\n0\t1.5\ntime\ty\n2\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    np.testing.assert_equal(read(tmp_path / "t.csv", content), [[0, 1.5], [2, np.nan]])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("time,y\n0,1\n1,2..5\n", "line 3: '2..5' in column 'y' is not a number"),
        ("time,y\n0,1\n#DIV/0!,2\n", "line 3: '#DIV/0!'"),
        ("time,y\n0,inf\n", "line 2: 'inf'"),
        ("time,y\n0,1,5\n", "line 2: 3 values under 2 column names"),
        ("time;y\n0;1,234\n", "decimal mark or a thousands separator"),
        ("time;y\n0,5;1.234\n", "decimal mark or a thousands separator"),
        ("time,y,y\n0,1,2\n", "2 columns are named 'y'"),
        ("time,y\n", "no rows"),
        ("", "empty"),
        (b"\x89PNG\0\0\1" + bytes(range(1, 200)), "not a text file"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, content, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path / "t.csv", content)


numbers = st.floats(allow_nan=False, allow_infinity=False)


@given(st.lists(st.tuples(numbers, numbers), min_size=1, max_size=5), st.sampled_from([",", ";", "\t", "  "]))
def test_numbers_come_back_exactly(tmp_path_factory, rows, delimiter):
    text = "\n".join(delimiter.join(map(str, row)) for row in [("time", "y"), *rows])
    np.testing.assert_equal(read(tmp_path_factory.getbasetemp() / "exact.csv", text), rows)
