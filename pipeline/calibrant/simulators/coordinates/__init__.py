"""The coordinates that users have, and the one rising number along which Calibrant keeps a curve.

`frame` ties the two together. A simulator's values are read at a field's points in `fields`, and along a loop in
`paths`. `repeats` deals with a plain coordinate that repeats or goes back.
"""
