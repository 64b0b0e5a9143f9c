"""From the arguments of `calibrant_flows.calibrate` to a campaign like any other.

They become a campaign file beside the store, and a folder with the tables and the callables that it names. So every
command works on the result, and there is one way to read and check a campaign.
"""
