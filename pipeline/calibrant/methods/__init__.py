"""The calibration methods, a folder each. Their flows, which call these steps in order, are in `calibrant_flows`.

To add a method (`direct` is the shortest to copy):

1. Make a folder here with a `declaration.py`, whose `Method` says what it supports, and list that in `catalogue.py`.
   Give any new key of [method] its type in `campaign/keys/method.py`.
2. Put its mathematics in that folder, as steps over the ledger and `Stages`. It ends with a `Calibration`. What
   another method needs too goes in `shared/`.
3. Write its flow in `calibrant_flows/methods/`, as a `Flow`, and list that in the `catalogue.py` there. If it works
   in rounds of runs, give `run_rounds` its steps.
4. Name it beside the others in the import contracts in `pyproject.toml`.
5. If it stores `groups` of its own, chart them in `report/charts/methods.py`.
6. Add it to both tables in `docs/methods.md`; `tests/methods/test_support.py` prints the second. Keep a small finished
   store of it in `tests/store/released/`.
"""
