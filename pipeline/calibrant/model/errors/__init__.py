"""The error model. `errors.py` joins the errors of all the outputs.

`measurement.py` says what may be asked of one output's noise, and `catalogue.py` chooses its kind.
`with_discrepancy.py` adds a discrepancy to any of those. To add a distribution, see `distributions/__init__.py`.
"""
