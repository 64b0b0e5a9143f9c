"""The one reader of users' tables. It accounts for every line, and keeps its number for any complaint.

A file is decoded (`text`) and split into rows of cells in each way that it could be (`sheets`, `workbooks`). `reading`
finds the `header` among those, sorts the lines of the `body` into data and the rest, and returns a `Table`. That reads
columns as labels, `numbers` or `dates`. Where two readings are plausible, the file is refused with the key of a `Form`
that settles it. docs/tables.md lists what is understood.
"""
