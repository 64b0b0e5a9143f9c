"""The subcommands of `calibrant`, which `cli.py` lists.

Each imports what it needs inside its function, so that `--help` and `status` stay quick.
"""
