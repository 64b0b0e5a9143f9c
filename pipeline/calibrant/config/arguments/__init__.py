"""From the arguments of `calibrant_flows.calibrate` to a campaign like any other.

They are validated as the same keys that a campaign file has. Beside the store they are recorded as such a file, with a
folder for the tables and the callables, so that every command works on the result.
"""
