"""The error model. `errors.py` joins the errors of all the outputs.

`measurement.py` says what may be asked of one output's noise, and `catalogue.py` chooses its kind.
"""
