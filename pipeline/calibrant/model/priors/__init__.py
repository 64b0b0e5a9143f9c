"""What is known beforehand. Start at `prior.py`; to add a family of distributions, see `families.py`."""
