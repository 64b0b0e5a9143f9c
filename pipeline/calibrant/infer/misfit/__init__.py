"""Finding the allowance for misfit that the residuals call for, if any. `calibrant.model.misfit` has the terms.

The simulator is `linearised` at its fit, so that the parameters integrate out of the `evidence`. A `chain` then moves
among the `candidates` for terms. `estimation.py` joins those steps, and `averaging.py` makes an allowance of the chain.
"""
