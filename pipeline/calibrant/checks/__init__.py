"""The checks of an answer, with a file or a folder for each warning. Its docstring gives its code and when it is given.

A warning is a `ResultWarning`: a code and a message. To add one:

1. Write its check in a file of this folder. It returns a list of warnings, which is empty if all is well;
   `convergence.py` is a short one to copy. (A check whose caller adds to the message returns a sentence instead.)
   `campaign.prior.with_role(None)` names the parameters that every method estimates from the measurements.
2. Call it in `all_warnings`, in `methods/shared/warnings.py`, through which every method ends. If it concerns one
   method alone, put it among the `warnings` of the `Calibration` with which that method concludes.
3. Give its code a row in `docs/warnings.md`.

The summary, the console and the report then show it.
"""
