import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrant import InputError
from calibrant.io.tables.reading import read_table
from calibrant.io.tables.text import read_text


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


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path.read_bytes()


def test_workbooks(tmp_path):
    path, rows = (
        tmp_path / "t.xlsx",
        [["Rig 7"], [], [None, "Time", " y "], [None, "s", "m"], [None, 0, "1,5", "odd"], [None, 2]],
    )
    np.testing.assert_equal(read(path, workbook(path, notes=[["time is in s"]], data=rows)), [[0, 1.5], [2, np.nan]])
    with pytest.raises(InputError, match=r"sheets 'one' and 'two' both.*t\.xlsx#one"):
        read(path, workbook(path, one=rows, two=[["time", "y"], [0, "=1+1"]]))
    with pytest.raises(InputError, match=r"line 2: '=1\+1' in column 'y'"):
        read_table(tmp_path / "t.xlsx#two", ["y"]).numbers("y")
    with pytest.raises(InputError, match="no readable"):
        read(path, path.read_bytes()[:500])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["t;y\ns;°C\n1.3\t9.8\n8.4\t8.4\n", "t,y\n1,2±0.1\n", "\x1b[1mok\x1b[0m\nt y\n1 2\n "])
def test_text_that_is_unlike_prose_is_decoded(tmp_path, text, encoding):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "t.csv") == text


def test_a_header_is_found_far_below_a_summary_that_mentions_its_names(tmp_path):
    settings = "gain,high\n" * 150
    text = f"y\n7\n{settings}time,total\n{settings}time,y\n0,1.5\n"
    assert read(tmp_path / "t.csv", text).tolist() == [[0, 1.5]]


def test_a_title_in_an_unknown_code_page_does_no_harm(tmp_path):
    assert read(tmp_path / "t.csv", "Prüfung\ntime,y\n0,1.5\n".encode("cp850")).tolist() == [[0, 1.5]]


def test_a_column_is_not_taken_for_another_that_differs_in_case(tmp_path):
    (tmp_path / "t.csv").write_text("time,T\n0,20\n")
    assert not read_table(tmp_path / "t.csv", ["t", "T"]).has("t")


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(300 << 20)
    with pytest.raises(InputError, match="300 MiB is over the limit of 256"):
        read_table(tmp_path / "t.csv", ["y"])


@given(
    st.lists(st.tuples(numbers, st.none() | numbers), min_size=1, max_size=4),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["NA", "n/a", "NaN", "#N/A", "-"]),
    st.sets(st.sampled_from(["title", "units", "blank", "comment", "capitals"])),
)
def test_every_mix_of_habits_gives_the_clean_result(tmp_path_factory, rows, marks, encoding, end, missing, habits):
    rows = [(0.5, 0.25), *rows]
    lines = [[missing if cell is None else repr(cell).replace(".", marks[1]) for cell in row] for row in rows]
    lines[1:1] = [[]] * ("blank" in habits) + [["# recalibrated"]] * ("comment" in habits)
    head = [["Essai à 20 °C"]] * ("title" in habits) + [["TIME", "Y"] if "capitals" in habits else ["time", "y"]]
    text = end.join(marks[0].join(line) for line in head + [["s", "µm"]] * ("units" in habits) + lines)
    np.testing.assert_equal(
        read(tmp_path_factory.getbasetemp() / "mix.csv", text.encode(encoding)), np.array(rows, float)
    )


def test_labels_that_look_alike_are_alike_and_clear_thousands_are_read(tmp_path):
    (tmp_path / "t.csv").write_text('k,y\ne\u0301 1,"1,234.5"\n\u00e9\u00a01,"-1.234,5"\n\u00e9 1,"1 234,5"\n')
    table = read_table(tmp_path / "t.csv", ["k", "y"])
    assert (set(table.text("k")), table.numbers("y").tolist()) == ({"\u00e9 1"}, [1234.5, -1234.5, 1234.5])
