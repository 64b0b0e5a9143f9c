"""The one reader of users' tables. It keeps line numbers, so that every complaint can name its place.

A file is decoded (`text`) and split into rows of cells in each way that it could be (`sheets`). `reading` finds the
table among those, and returns a `Table`, which reads columns as text or numbers by the rules in `cells`.
docs/tables.md lists what is understood.
"""
