"""From a campaign file, or the arguments of `calibrate`, to a checked `Campaign`. No other package knows a key.

`keys` holds what may be said, and `loading.py` puts the parts together.
"""
