"""Hashes, by which a store knows its runs, and the random streams that they seed."""

from dataclasses import dataclass, field

import numpy as np
import pytest

from calibrant.hashing import digest, generator


def test_plain_values_have_the_hash_by_which_released_stores_know_their_runs():
    assert digest(1, 2.5, "a", None, {"b": [np.arange(3)], "a": (True,)}) == "d21e9cd606f5c2e14aee4a3fd9c2be91"


def test_a_hash_ignores_the_order_of_a_mapping_and_the_type_of_an_array():
    assert digest({"a": 1, "b": 2}) == digest({"b": 2, "a": 1})
    assert digest(np.arange(3, dtype=">i2")) == digest(np.arange(3.0))
    assert digest(np.float64(0.1)) == digest(0.1)


def test_nesting_shapes_and_the_last_bit_count():
    values = [[[1], 2], [1, [2]], [1, 2], "1", 1, 0.1, np.nextafter(0.1, 1), np.zeros((2, 3)), np.zeros((3, 2))]
    assert len({digest(value) for value in values}) == len(values)


def test_a_dataclass_is_hashed_by_the_fields_that_it_compares():
    @dataclass
    class Box:
        size: int
        note: str = field(compare=False)

    assert digest(Box(1, "old")) == digest(Box(1, "new")) != digest(Box(2, "old"))


def test_what_has_no_stable_hash_is_refused():
    with pytest.raises(TypeError, match="cannot hash a set"):
        digest({1, 2})


def test_a_random_stream_depends_on_the_seed_and_its_names_alone():
    streams = [(3, "design", 0), (3, "design", 0), (3, "design", 1), (4, "design", 0)]
    first, again, other_name, other_seed = (generator(*stream).integers(10**9) for stream in streams)
    assert first == again
    assert len({first, other_name, other_seed}) == 3
