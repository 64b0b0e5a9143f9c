"""The measurements, with the experiments that they come from. Start at `data.py`."""
