"""Files that invite a misreading, each with its right values, its notice or its refusal; and their ordinary twins."""

from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

import calibrant
from calibrant import InputError

ROWS = "1,2.1\n2,3.9\n3,6.1\n"
SPACED = ROWS.replace(",", " ")
SPECIMENS = "specimen,y\nA,10\nB,12\nC,14\n"
WIDE = 'wide = "specimen"'


@pytest.fixture
def load(tmp_path):
    """Load a campaign with one output `y`. A list of rows becomes a workbook."""

    def loaded(content, coordinate="t", keys="", controls="", output=""):
        file = tmp_path / ("o.csv" if isinstance(content, str) else "o.xlsx")
        if isinstance(content, str):
            file.write_text(content, encoding="utf-8")
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(file)
        if coordinate:
            keys += f'\ncoordinate = "{coordinate}"'
        (tmp_path / "model.py").write_text("def simulate(**inputs): ...")
        (tmp_path / "campaign.toml").write_text(
            '[simulator]\npython = "model.py:simulate"\n[parameters]\nk = { lower = 0, upper = 9 }\n'
            f'[controls]\n{controls}\n[observations]\nfile = "{file.name}"\n{keys}\n'
            f'[outputs.y]\nnoise = 0.1\n{output}\n[method]\nname = "emulator"\n',
            encoding="utf-8",
        )
        return calibrant.load(tmp_path)

    return loaded


def values(campaign):
    return campaign.data.outputs[0].measured.values.tolist()


def coordinates(campaign):
    return campaign.data.outputs[0].measured.coordinate.tolist()


def in_rows(header, *rows):
    """A table whose rows end in y = 1, 2, 3."""
    return "\n".join([f"{header},y", *(f"{row},{y}" for y, row in enumerate(rows, start=1))])


DAYS = [datetime(2024, 2, 27), datetime(2024, 2, 27), date(2024, 2, 28)]
LOGGED = [["date", "time", "y"], *([day, time(hour), 1] for day, hour in zip(DAYS, (6, 18, 6), strict=True))]


@pytest.mark.parametrize(
    ("content", "coordinate", "keys"),
    [
        (LOGGED, "date", ""),
        (LOGGED, "time", ""),
        (in_rows("time,date", "06:00,2024-02-27", "18:00,2024-02-27", "06:00,2024-02-28"), "date", ""),
        (in_rows("time,date", "06:00,2024-02-27", "18:00,2024-02-27", "06:00,2024-02-28"), "time", ""),
        (in_rows("EndDate,at,EndTime", "2024-02-27,A,6:00", "2024-02-27,B,18:00", "2024-02-28,A,6:00"), "EndDate", ""),
        (in_rows("date,aika", "2024-02-27,06:00", "2024-02-27,18:00", "2024-02-28,06:00"), "date", ""),
        (in_rows("date,hour", "2024-02-27,6", "2024-02-27,18", "2024-02-28,6"), "date", ""),
        (in_rows("date,hour,minute", "2024-02-27,6,5", "2024-02-27,18,5", "2024-02-28,6,5"), "date", ""),
        (in_rows("date,time,half", "2/27/2024,6:00,AM", "2/27/2024,6:00,PM", "2/28/2024,6:00,AM"), "date", ""),
        (in_rows("date,time", "20240227,6:00", "20240227,18:00", "20240228,6:00"), "date", 'date_format = "%Y%m%d"'),
        (in_rows("date,at", "2024-02-27,18:00", "2024-02-28,6:00", "2024-02-28,18:00"), "date", 'time_of_day = "at"'),
        ("date y\n02/27/2024 6:00 AM 1\n02/27/2024 6:00 PM 2\n02/28/2024 6:00 AM 3\n", "date", ""),
        (in_rows("t", "13:00:00", "25:00:00", "37:00:00"), "t", ""),
        ([["t", "y"], *([timedelta(hours=hours), 1] for hours in (13, 25, 37))], "t", ""),
    ],
)
def test_times_of_day_count(load, content, coordinate, keys):
    campaign = load(content, coordinate, keys)
    assert (coordinates(campaign), campaign.notices) == ([0, 0.5, 1], ())


def test_a_duration_is_no_time_of_day(load):
    content = in_rows("date,duration", "2024-02-27,12:30", "2024-02-28,02:10", "2024-02-29,20:00")
    campaign = load(content, "date")
    assert coordinates(campaign) == [0, 1, 2]
    assert 'time_of_day = "duration"' in campaign.notices[0]
    assert load(content, "date", "time_of_day = false").notices == ()


def test_a_date_without_its_time_is_midnight(load):
    campaign = load(in_rows("date,time", "2024-02-27,", "2024-02-27,12:00", "2024-02-28,06:00"), "date")
    assert coordinates(campaign) == [0, 0.5, 1.25]
    assert "line 2: the date has no time" in campaign.notices[0]


def test_months_by_name(load):
    assert coordinates(load(in_rows("t", "Jan 2024", "Feb 2024", "March 2024"))) == [0, 31, 60]


@pytest.mark.parametrize(
    "summary",
    [
        "Mean,12\nStd. Deviation,2",
        "Average of 3,12",
        "Mean,12\nSE,1.15\nn,3",
        "Mean,12\nCOV,0.167",
        "Mean [MPa],12",
        "Moyenne,12\nÉcart-type,2",
        "Mean,12\nStreuung,2",
    ],
)
def test_summaries_under_other_words(load, summary):
    campaign = load(SPECIMENS + summary, coordinate="")
    assert values(campaign) == [10, 12, 14]
    assert "summing up" in campaign.notices[0]


@pytest.mark.parametrize(
    ("content", "right"),
    [
        ("load,rep,y\n1,1,10\n1,2,12\n1,Mean,11\n1,SD,1.41\n2,1,20\n2,2,22\n2,Mean,21\n2,SD,1.41", [10, 12, 20, 22]),
        ("batch,y\nA,10\nA,12\nA Total,22\nB,20\nB,22\nB Total,42\nGrand Total,64", [10, 12, 20, 22]),
        ("specimen,width,y\nA,5,10\nB,5,12\nC,5,14\nSD,5,2", [10, 12, 14]),
        ("specimen,y\nMean,12\nSD,2\nA,10\nB,12\nC,14", [10, 12, 14]),
        ("batch,y\nA,10\nA,12\nA Total,22\nB,20\nB,22", [10, 12, 20, 22]),
        # These are all measured.
        ("day,kind,y\n1,min,10\n1,max,20\n1,mean,15", [10, 20, 15]),
        ("rig,kind,y\nA,mean,10\nB,mean,12\nC,mean,11", [10, 12, 11]),
        ("side,y\nS,3\nE,5\nN,2\nSE,1", [3, 5, 2, 1]),
        ("specimen,y,remark\nA,10,\nB,12,\nC,11,about average", [10, 12, 11]),
        ("case,y\nlow,10\nhigh,12\nmax load,12", [10, 12, 12]),
        ("case,y\naverage,12\nlow,10\nhigh,14", [12, 10, 14]),
    ],
)
def test_summaries_in_other_places(load, content, right):
    assert values(load(content, coordinate="")) == right


@pytest.mark.parametrize(
    ("cells", "keys", "right"),
    [
        ([1.234, 12, 15.678], "", [1.234, 12, 15.678]),
        (["<0,5", 1.234, 2.46], "", [0.5, 1.234, 2.46]),
        (["1.234", 1.234, "2,5"], 'decimal = ","', [1234, 1.234, 2.5]),
    ],
)
def test_a_workbooks_numbers_are_taken_as_stored(load, cells, keys, right):
    assert values(load([["t", "y"], *enumerate(cells)], keys=keys)) == right


@pytest.mark.parametrize(
    ("headings", "first"),
    [
        ("y(-10),y(20)", -10),
        ("y (-10) [mm],y (20) [mm]", -10),
        ("y@-10,y@20", -10),
        ("y: -10,y: 20", -10),
        ("y_temp(-10),y_temp(20)", -10),
        ("y-10,y20", -10),
        ("y-10,y-20", 10),
        ("y - 10,y - 20", 10),
        ("y_-1e-3,y_20", -0.001),
        ("y_.5,y_20", 0.5),
    ],
)
def test_a_number_in_a_heading_keeps_its_sign(load, headings, first):
    campaign = load(f"t,{headings}\n1,2.1,3.9\n2,4.0,8.1\n", controls="temp = {}")
    assert [experiment.controls["temp"] for experiment in campaign.data.experiments] == [first, 20]


@pytest.mark.parametrize(
    ("content", "names", "is_noticed"),
    [
        ("t,y_A,y_A_sd,y_B,y_B_sd\n1,2.1,.1,3.9,.2", ["A", "B"], True),
        ("t,A,B,Mean,SE,Max\n1,2.1,3.9,3,.9,3.9\n2,4.0,8.1,6.05,2.05,8.1", ["A", "B"], True),
        ("t,Min,Mid,Max\n1,2.1,3,3.9", ["Min", "Mid", "Max"], False),
        ("t,Control,Media,Drug\n1,2.1,3,3.9\n2,4.0,9,8.1", ["Control", "Media", "Drug"], False),
        ("t,y_raw,y_annealed\n1,2.1,3", ["raw", "annealed"], False),
        ("t,A,t.1,B\n1,2.1,1,3.9\n2,4.0,2,8.1", ["A", "B"], False),
        ("t,t1,t2\n1,2.1,3.9\n2,4.0,8.1", ["t1", "t2"], False),
    ],
)
def test_which_columns_of_a_wide_table_are_experiments(load, content, names, is_noticed):
    campaign = load(content, keys=WIDE)
    assert [experiment.name for experiment in campaign.data.experiments] == names
    assert bool(campaign.notices) == is_noticed


@pytest.mark.parametrize(
    ("content", "heading"),
    [
        ("# t y\n# s mm\n" + SPACED, "y"),
        ("t,y\nElapsed,LVDT A\ns,mm\n" + ROWS, "y"),
        ("t,y\nCH1,CH2\ns,mm\n" + ROWS, "y"),
        ("t,y (mm)\nRN,Avg\n" + ROWS, "y"),
        ("t,y (avg) [mm]\n" + ROWS, "y"),
        ("t,y/mm\n" + ROWS, "y/mm"),
        ("t,y in mm\n" + ROWS, "y in mm"),
        ("t,y,unit\n" + ROWS.replace("\n", ",mm\n"), "y"),
    ],
)
def test_a_unit_counts_wherever_it_is_stated(load, content, heading):
    keys = f'columns = {{ y = "{heading}" }}'
    with pytest.raises(InputError, match="'y' is in 'mm' here, but in 'm'"):
        load(content, keys=keys, output='unit = "m"')
    converted = load(content, keys=f"{keys}\nconvert = true", output='unit = "m"')
    assert values(converted) == pytest.approx([0.0021, 0.0039, 0.0061])


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("t,x/L\n" + ROWS, 'columns = { y = "x/L" }'),
        ("t,y,unit\n1,2.1,A\n2,3.9,B\n3,6.1,C\n", ""),
        ("# t y\n# at rest\n" + SPACED, ""),
        ("# y vs t\n" + SPACED, ""),
        ("# y vs t\n" + ROWS, ""),
        ("# Columns: t y\n" + SPACED, ""),
        ("# Columns: t, y\n" + ROWS, ""),
        ("# t y\n1 2.1\n2 3.9\n# Y T\n6.1 3\n", ""),
        ("t y\n1 2.1 # first\n2 3.9\n3 < 6.1\n", ""),
        ("t vs y\n1 7 2.1\n2 7 3.9\n3 7 6.1\n", ""),
        ("t,y,n\n1,2.1,\n2,3.9,4\n3,6.1,5,\n", ""),
        ("specimen  t  y  Air Temp\nA 1  1  2.1  20\nA 2  2  3.9  21\nA 3  3  6.1  21\n", ""),
        ("Stamp  t  y  Air Temp\n" + "".join(f"2024-02-27 06:00  {row}  20\n" for row in SPACED.splitlines()), ""),
    ],
)
def test_what_is_read_without_a_word(load, content, keys):
    campaign = load(content, keys=keys, output='unit = "m"')
    assert (coordinates(campaign), values(campaign), campaign.notices) == ([1, 2, 3], [2.1, 3.9, 6.1], ())


@pytest.mark.parametrize(
    ("content", "arguments", "said"),
    [
        ("# y vs t\n1 2.1 0.1\n2 3.9 0.2\n", {}, "line 2: .* columns = "),
        ("t,y,note\n1,980,\n2,1,234,\n", {}, "line 3: .*'1,234' may be one number"),
        ("t,y,unit\n1,2.1,mg/L\n2,3900,ug/L\n", {}, "line 3: 'y' is in 'ug/L' here"),
        ("# t(s) y(mm)\n1 2.1\n# t(s) y(m)\n3 0.0061\n", {}, "line 3: 'y' is in 'm' from here on"),
        ("t,y temp=-10 F,y temp=20 F\n1,2,3\n", {"controls": 'temp = { unit = "degC" }'}, "'temp' is in 'F'"),
        ("t,A,t2,B\n1,2.1,1.5,3.9\n2,4.0,2.5,8.1\n", {"keys": WIDE}, "'t2' seems to be a second 't'"),
        ("t,y_A,t_B,y_B\n1,2.1,1.5,3.9\n2,4.0,2.5,8.1\n", {"keys": WIDE}, "'t_B' seems to be a second 't'"),
        ([["t", "y"], [datetime(2024, 12, 2), 1], ["13/02/2024", 2]], {}, "line 2: .* swapped its day and month"),
        ("t,y\n20240228,1\n20240301,2\n", {"keys": "origin = 2024-02-28"}, 'line 2: .* date_format = "%Y%m%d"'),
        (SPECIMENS + "Mean,12\n97.5%,13.9\n", {"coordinate": ""}, "line 6: '97.5%' stands below a summary"),
        ("sample,y\nblank,n.q.\nS1,3.9\n", {"coordinate": ""}, "line 2: 'n.q.'"),
        ("y\nBLOQ\n3.9\n", {"coordinate": ""}, "line 2: 'BLOQ'"),
        ("y\n3.9\nnot detected\n", {"coordinate": ""}, "line 3: 'not detected'"),
        ("bar y\nA 3.9\nB run out\n", {"coordinate": ""}, "line 3"),
    ],
)
def test_what_is_refused(load, content, arguments, said):
    with pytest.raises(InputError, match=said):
        load(content, **arguments)


def test_a_column_of_signs_needs_its_key(load):
    content = "t,qual,y\n1,<,0.05\n2,,3.9\n"
    key = 'censored = { below = { column = "qual", equals = "<" } }'
    with pytest.raises(InputError, match=f"line 2: .*{key}"):
        load(content)
    assert load(content, output=key).data.outputs[0].measured.censored.tolist() == [-1, 0]


@pytest.mark.parametrize(
    ("content", "arguments", "said"),
    [
        ("time,T,y\n1,293.1,2.1\n2,293.4,3.9\n", {}, 'columns = { t = "time" }'),
        ("t,y,t.1,y.1\n1,2.1,1.5,3.9\n", {}, "column 4 seems to hold more values"),
        ("t,y,,\n,A,B,C\n1,2.1,2.2,2.3\n", {}, "column 3 seems to hold more values"),
        ("t,y,way\n1,2.1,>\n2,3.9,<\n", {}, "seems to mark a value as a limit"),
        ("Calibration\nt,y\n0,0\n\nMeasurement\nt,y\n" + ROWS, {}, "'Measurement' on line 5"),
        ("sample,y\nblank,spilt\nS1,3.9\n", {"coordinate": ""}, "line 2: left out 'blank spilt'"),
        ("y\n3.9\ntoo small\n", {"coordinate": ""}, "line 3: left out 'too small'"),
        ("bar,t,y\nBar A,1,2\nbar a,2,3\n", {"keys": 'experiment = "bar"'}, "line 3: 'bar a' in column 'bar' differs"),
        ("bar,t,y\nNo. 1,1,2\nNo 1,2,3\n", {"keys": 'experiment = "bar"'}, "differs from 'No. 1' only in its spelling"),
    ],
)
def test_what_gets_a_notice(load, content, arguments, said):
    (notice,) = load(content, **arguments).notices
    assert said in notice


def test_ordinary_values_and_labels_get_no_notice(load):
    assert load("bar,t,y\n1.1,1,-950\n11,2,-999\n", keys='experiment = "bar"').notices == ()
