"""The methods' declarations, against the refusals, the flows and the docs."""

import pytest

import calibrant
from calibrant.campaign.keys.method import MethodKeys
from calibrant.methods.catalogue import METHODS
from calibrant.methods.support import support_table
from calibrant_flows.methods.catalogue import FLOWS
from helpers import ROOT, decay, edit


def test_the_docs_table_is_the_declared_one():
    table = support_table()
    assert table in (ROOT / "docs" / "methods.md").read_text(), f"docs/methods.md should hold:\n{table}"


def test_every_method_has_a_flow_and_every_key_a_method():
    assert {name: flow.method for name, flow in FLOWS.items()} == METHODS
    assert {key for method in METHODS.values() for key in method.keys} == set(MethodKeys.model_fields) - {"name"}


def campaign_for(folder, method):
    """The decay campaign, with the role that the method needs."""
    decay(folder, f'name = "{method.name}"')
    if method.role:
        edit(folder, "upper = 1.2 }", f'upper = 1.2, role = "{method.role}" }}')
    return folder


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize(
    ("feature", "old", "new", "refusal"),
    [
        ("estimates_noise", "noise = 0.05", "noise = { lower = 0, upper = 1 }", "cannot estimate it"),
        ("takes_table", "[simulator]", '[simulator]\ntable = "observations.csv"', 'Use name = "emulator"'),
        (
            "takes_discrepancy",
            "noise = 0.05",
            "noise = 0.05\ndiscrepancy = { scale = 0.1, length = 1.0 }",
            "takes none. Use `direct` or `emulator`",
        ),
    ],
    ids=["noise", "table", "discrepancy"],
)
def test_a_feature_is_refused_unless_it_is_declared(tmp_path, method, feature, old, new, refusal):
    edit(campaign_for(tmp_path, method), old, new)
    if getattr(method, feature):
        assert calibrant.load(tmp_path).method == method
    else:
        with pytest.raises(calibrant.InputError, match=refusal):
            calibrant.load(tmp_path)


@pytest.mark.parametrize(
    ("method", "said"),
    [
        ('name = "emulater"', "line 20: method.name: 'emulater' is not known. Did you mean 'emulator'"),
        (
            'name = "emulator"\nwidth = 1.0',
            "'width' does not go with 'emulator'. Remove it, or use name = .transposition",
        ),
        ('name = "likelihood-surrogate"\nposterior = "cut"', '`posterior` is "trajectories" or "mean" for this method'),
    ],
)
def test_a_methods_name_and_keys_are_checked(tmp_path, method, said):
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(decay(tmp_path, method))
