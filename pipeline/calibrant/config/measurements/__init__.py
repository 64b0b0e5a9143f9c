"""The measurements: experiments, outputs, and what the campaign says of their errors.

`observations.py` holds the types that the rest of the package uses, and `reading.py` fills them from the user's tables.
"""
