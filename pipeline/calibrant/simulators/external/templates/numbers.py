"""How a plain placeholder writes a number."""

# Solvers with Fortran's free format, CalculiX among them, read only this many characters of a number, and say nothing.
_MOST_CHARACTERS = 20


def plain_text(value: float) -> str:
    """Return the shortest text that reads back as the number; or if that is too long, as many digits as fit."""
    text = repr(float(value))
    digits = 16
    while len(text) > _MOST_CHARACTERS:
        text = repr(float(f"{value:.{digits}g}"))
        digits -= 1
    return text


def shortened(value: float) -> float:
    """Return the number that a plain placeholder writes for this one. It has at least 13 of its digits."""
    return float(plain_text(value))
