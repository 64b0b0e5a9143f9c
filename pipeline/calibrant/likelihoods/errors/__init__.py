"""What the measurements' errors are, with a file for each kind.

`model.py` says what the rest of the code may ask of an output's errors, and `catalogue.py` chooses the kind.
"""
