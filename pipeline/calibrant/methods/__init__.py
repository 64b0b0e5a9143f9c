"""The five methods, as presets over the model and its learners. Their flows are in `calibrant_flows.methods`.

A new kind of prior, forward model or error is a part of the `Model`, and needs no new method. To add one all the same
(`direct` is the shortest to copy):

1. List its `Method` in `campaign/methods.py`, and what it cannot do in `campaign/refusals.py`. Give any new key its
   type in `config/keys/method.py` and a field in `MethodOptions`.
2. Put what chooses runs or learns from them in `learn/`, taking a `Problem`. A folder here makes its `Calibration`.
3. Write its `Flow` in `calibrant_flows/methods/`, and list that in the `catalogue.py` there. If it works in rounds
   of runs, give `run_rounds` a `Learner`.
4. In the import contracts of `pyproject.toml`, add it wherever `direct` stands.
5. If it stores `groups` of its own, chart them in `report/charts/methods.py`.
6. Give it a row in the first table of `docs/methods.md`, and replace the second by what `refusal_table` returns.
7. Once it is released, add a store of it to `tests/store/released/`, as `tests/store/test_released.py` describes.
"""
