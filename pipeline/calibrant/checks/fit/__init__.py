"""The warning `poor-fit`: given when the residuals contradict the errors that the campaign states.

`residuals.py` decides that, by the tests in `streaks.py`, `patterns.py` and `slow_errors.py`. `advice.py` words it.
"""
