import numpy as np
import pytest

from calibrant.io.tables.units import converted, disagree


@pytest.mark.parametrize(
    ("unit", "other", "value"),
    [
        ("Deg C", "K", 274.15),
        ("℃", "K", 274.15),
        ("deg F", "degC", -155 / 9),
        ("Mpa", "GPa", 1e-3),
        ("Kpa", "MPa", 1e-3),
        ("mPa", "Pa", 1e-3),
        ("pA", "nA", 1e-3),
        ("Kg", "g", 1000),
        ("mm/Min", "mm/s", 1 / 60),
        ("ppb", "ppm", 1e-3),
        ("cfs", "m3/s", 0.3048**3),
        ("x1000 N", "N", 1000),
        ("10^-3 m", "m", 1e-3),
        ("mg/100ml", "mg/L", 10),
    ],
)
def test_units_as_people_spell_them(unit, other, value):
    assert disagree(unit, other)
    assert converted(np.ones(1), unit, other) == pytest.approx([value])


@pytest.mark.parametrize(
    ("unit", "other"),
    [("Nm", "N*m"), ("Min", "min"), ("ppb", "µg/L"), ("rpm", "1/min"), ("a.u.", "V"), ("CH1", "m"), ("10 Hz", "m")],
)
def test_what_does_not_disagree(unit, other):
    assert not disagree(unit, other)
