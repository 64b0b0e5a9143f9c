"""The checks of an answer, with a file for each warning. A file's docstring gives its code and when it is given.

A warning is a `Caution`: a code and a message. A check returns either that, or a sentence from which its caller makes
one. It reaches the summary in three steps, and a new check is called in the first step that has what it needs:

1. A method concludes with a `Calibration`, whose `cautions` hold the warnings that take knowledge of that method.
2. `methods.shared.finishing` adds those that several methods share and that need the runs or the simulated outputs.
3. `methods.shared.publishing` adds those that need only the posterior, joins the messages of each code, and stores
   them as the summary's `warnings`.

A new code also needs a row in `docs/warnings.md`.
"""
