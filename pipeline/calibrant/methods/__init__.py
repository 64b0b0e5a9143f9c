"""The calibration methods, a folder each. Their flows, which call these steps in order, are in `calibrant_flows`.

To add a method (`direct` is the shortest to copy):

1. List its `Method` in `campaign/methods.py`, and what it cannot do in `campaign/refusals.py`. Give any new key of
   [method] its type in `campaign/keys/method.py`.
2. Put its mathematics in that folder, as steps over the ledger and `Stages`, with its own name and `VERSION` in what
   they hash. If it needs a step that another method has, move that step to `shared/`.
3. End with a `Calibration`. Its `Posterior` comes from `samplers.posterior.sample`; or, for draws made in another way,
   is put together as in `conditional/result.py`.
4. Write its flow in `calibrant_flows/methods/`, as a `Flow`, and list that in the `catalogue.py` there. If it works
   in rounds of runs, give `run_rounds` a `Learner`.
5. In the import contracts of `pyproject.toml`, add it wherever `direct` stands, which is in three places.
6. If it stores `groups` of its own, chart them in `report/charts/methods.py`.
7. Give it a row in the map in `docs/architecture.md` and in the first table of `docs/methods.md`. Replace the second
   table there by what `refusal_table()` returns.
8. Once it is released, add a store of it to `tests/store/released/`, as `tests/store/test_released.py` describes.

The *ledger* is the store's list of runs, and `Stages` stores computed results so that a resumed campaign finds them.
"""
