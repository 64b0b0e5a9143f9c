"""Simulators that are programs: their input decks, their folders, and their result files.

`program` describes such a simulator, and `call` makes one run of it in these steps:

1. `deck` and `templates` write the command and the input files.
2. `run_folder` puts them in a new folder, and `command` runs the command there.
3. `archive` keeps the result files, so that `rereading` can read them again later.
4. `results` reads the outputs: `formats` parses each file, and `extraction` picks the values out of it.

`dakota` writes and reads the two files of a Dakota driver.

**To add a format of result file**, follow the steps in `formats/__init__.py`.
"""
