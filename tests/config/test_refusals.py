"""What is refused, and the methods' keys."""

import pytest

import calibrant
from calibrant.config.keys.method import MethodKeys
from calibrant.config.methods import METHODS
from calibrant.config.refusals import refusal_table
from calibrant_flows.methods.catalogue import FLOWS
from helpers import ROOT, decay, edit


def test_the_docs_table_is_the_declared_one():
    table = refusal_table()
    assert table in (ROOT / "docs" / "methods.md").read_text(), f"docs/methods.md should hold:\n{table}"


def test_every_method_has_a_flow_and_every_key_a_method():
    assert {name: flow.method for name, flow in FLOWS.items()} == METHODS
    assert {key for method in METHODS.values() for key in method.keys} == set(MethodKeys.model_fields) - {"name"}


def test_a_refusal_names_the_place_the_missing_capability_and_methods_that_have_it(tmp_path):
    edit(decay(tmp_path, 'name = "direct"'), "[simulator]", '[simulator]\nstochastic = "physical"')
    said = r"simulator.stochastic: physical scatter cannot go with `direct`, since it .* Use `emulator`.$"
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)

    edit(tmp_path, '"direct"', '"emulator"')
    assert calibrant.load(tmp_path).stochastic == "physical"


SPECTRUM = 'transform = "spectrum"\nband = [0.1, 1]'
DISCREPANCY = "discrepancy = { scale = 1, length = 1 }"


@pytest.mark.parametrize(
    ("observations", "output", "said"),
    [
        ("", f"noise = {{ relative = 0.1 }}\n{SPECTRUM}", "y.noise: an sd for each row cannot go with a spectrum"),
        ("", f"noise = 1\n{SPECTRUM}\n{DISCREPANCY}", "y.discrepancy: a discrepancy cannot go with a spectrum"),
        ("", f'noise = "identified"\n{DISCREPANCY}', "a discrepancy cannot go with identified errors"),
        ("", 'noise = { proportional = 0.1 }\ntransform = "log"', "y.transform: .* proportional already"),
        ("path = true", f"noise = 1\n{SPECTRUM}", "a spectrum cannot go with a `path`"),
        ("path = true", f"noise = 1\n{DISCREPANCY}", "a discrepancy cannot go with a `path`"),
    ],
)
def test_features_that_clash_are_refused(tmp_path, observations, output, said):
    edit(decay(tmp_path, 'name = "direct"'), "[outputs.y]\nnoise = 0.05", f"{observations}\n[outputs.y]\n{output}")
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)


def test_features_of_two_parameters_clash_only_on_the_same_one(tmp_path):
    decay(tmp_path, 'name = "transposition"')
    edit(tmp_path, "upper = 1.2 }", 'upper = 1.2, role = "model-error" }')
    edit(tmp_path, "lower = 1,", 'prior = "loguniform", lower = 1,')
    assert calibrant.load(tmp_path).options.error == "hierarchical"

    edit(tmp_path, "lower = 0.2,", 'prior = "loguniform", lower = 0.2,')
    with pytest.raises(calibrant.InputError, match=r"parameters.b.prior: .* Give it just `lower` and `upper`"):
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
