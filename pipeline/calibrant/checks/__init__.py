"""The checks of an answer, with a file for each warning. A file's docstring gives its code and when it is given.

A warning is a `Caution`: a code and a message. A check returns either that, or a sentence from which its caller makes
one. To add a warning:

1. Write its check in a file of this folder; `bounds.py` is a short one to copy.
2. Call it in `all_cautions`, in `methods/shared/cautions.py`, through which every method ends. If it concerns one
   method alone, put it among the `cautions` of the `Calibration` with which that method concludes.
3. Give its code a row in `docs/warnings.md`.

The summary, the console and the report then show it.
"""
