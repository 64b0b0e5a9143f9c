import pytest

from calibrant.errors import InputError
from calibrant.io.tables.reading import read_table


def column(tmp_path, delimiter, cells):
    rows = [f"{index}{delimiter}{cell}" for index, cell in enumerate(cells)]
    (tmp_path / "table.csv").write_text("\n".join([f"t{delimiter}y", *rows]))
    return read_table(tmp_path / "table.csv", ["t", "y"]).numbers("y").tolist()


def test_three_decimals_beside_a_whole_number_are_read_between_commas(tmp_path):
    assert column(tmp_path, ",", ["100", "36.788", "13.534", "1.832"]) == [100, 36.788, 13.534, 1.832]


@pytest.mark.parametrize(("delimiter", "whole"), [(",", "820"), ("\t", "12"), (";", "12")])
def test_a_point_that_may_part_thousands_is_refused(tmp_path, delimiter, whole):
    with pytest.raises(InputError, match="thousands separator"):
        column(tmp_path, delimiter, [whole, "1.234", "1.645"])
