"""The one reader of users' tables. It accounts for every line, and keeps its number for any complaint.

A file is decoded (`text`) and split into rows of cells in each way that it could be (`sheets`, `workbooks`). Its
`header` is found among those, and the `sections` below become a `Table`, which reads columns as labels, `numbers` or
`dates`. `reading` does all that for a file with names. Where two readings are plausible, the file is refused with the
key of a `Form` that settles it. docs/tables.md lists what is understood.
"""
