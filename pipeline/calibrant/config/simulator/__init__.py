"""Building the simulator from a campaign file's [simulator], with every check that does not need a run.

`builder` is the way in. A program takes more steps than a Python function, which `program` goes through.
"""
