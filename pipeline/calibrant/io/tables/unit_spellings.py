"""Respelling units as people write them, like "Mpa", "deg C" or "x1000 N", in the way that Pint knows them."""

import re

FURTHER_UNITS = ("ppb = 1e-9", "cfs = foot ** 3 / second", "tenfold = 10", "psu = 1e-3")
"""Pint's definitions of those that it lacks. The last stands in for a factor, which Pint allows in no unit."""

# In another letter case, these are no unit at all or none that anybody uses. "mW" and "MW" are both in use, so neither
# is listed.
_USUAL = (
    "kg km cm kN Pa hPa kPa MPa GPa bar mbar psi ksi lb lbs lbf Hz kHz MHz GHz kW kWh kJ kV volt volts ohm ohms kohm "
    "sec secs min mins hr hrs hour hours day days mol ppm ppb cfs rpm deg"
)
_BY_LOWER_CASE = {unit.lower(): unit for unit in _USUAL.split()}
# These go before the rule of letter case. The first few are other units that are in use, like the picoampere.
_RESPELLED = {
    "mPa": "mPa",
    "mHz": "mHz",
    "Mbar": "Mbar",
    "kn": "kn",
    "cM": "cM",
    "pA": "pA",
    "Nm": "(N*m)",
    "kNm": "(kN*m)",
    "mNm": "(mN*m)",
    "Nmm": "(N*mm)",
    "rpm": "(Hz*s/min)",
    "℃": "degC",
    "℉": "degF",
}

_WORD = re.compile(r"[A-Za-z]+|[℃℉]")
# Like "deg C", "Degrees F", "° C", or the "degrees_C" of the CF conventions.
_DEGREES = re.compile(r"(?:deg(?:rees?)?\.?|[°º˚])[ _]?(?P<scale>[CFK])(?:elsius|ahrenheit|elvin)?\b", re.IGNORECASE)
# Like "degrees_north".
_DEGREES_ON_GLOBE = re.compile(r"degrees?_?(north|east|true|N|E|T)")
# Like the start of "10^3 N" or "x10^-6 m".
_POWER_OF_TEN = re.compile(r"^[x×]? ?10(?:\^|\*\*)(?P<exponent>-?\d) ?(?=[^\W\d])")
# Like the start of "x1000 N", or the end of "mg/100ml". A bare "100 mm" more likely tells one column from another.
_MULTIPLE = re.compile(r"^[x×] ?1(?P<zeros>0{1,9}) ?(?=[^\W\d])")
_PER_MULTIPLE = re.compile(r"/ ?1(?P<zeros>0{1,9}) ?(?=[^\W\d])")


def usual_spelling(text: str) -> str:
    """Return a unit as Pint spells it. Any other text stays as it is, or at least unknown to Pint."""
    text = _DEGREES.sub(lambda match: f"deg{match['scale'].upper()}", text)
    text = _DEGREES_ON_GLOBE.sub("degree", text)
    text = _WORD.sub(lambda match: _usual_word(match[0]), text)
    text = _POWER_OF_TEN.sub(r"tenfold^\g<exponent> ", text)
    text = _MULTIPLE.sub(lambda match: f"tenfold^{len(match['zeros'])} ", text)
    return _PER_MULTIPLE.sub(lambda match: f"/tenfold^{len(match['zeros'])}/", text)


def _usual_word(word: str) -> str:
    usual = word if word in _RESPELLED else _BY_LOWER_CASE.get(word.lower(), word)
    return _RESPELLED.get(usual, usual)
