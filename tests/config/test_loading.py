"""From a campaign file to a checked campaign, or to a clear error."""

import pytest

import calibrant
from helpers import decay, edit

A = "a = { lower = 1, upper = 3 }"


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("noise = 0.05", "nois = 0.05", r"line 17: outputs.y.nois: unknown key. Did you mean 'noise'"),
        ("noise = 0.05", "noise = { relatve = 1 }", "Did you mean 'relative'"),
        ("[method]", "[methods]", "Did you mean 'method'"),
        (A, "a = { lower = 1, uper = 3 }", "line 9: parameters.a.uper: unknown key. Did you mean 'upper'"),
        (A, "a = { lower = 3, upper = 1 }", "line 9: parameters.a: lower .3. must be below upper"),
        (A, 'a = { lower = "1", upper = 3 }', "parameters.a.lower: must be a valid number"),
        (A, 'a = { prior = "normel", mu = 1 }', "Did you mean 'normal'"),
        (A, 'a = { prior = "normal", mu = 1 }', "Add sigma"),
        (A, "a = { mu = 1, sigma = 1 }", "name another `prior`"),
        (A, "a = { value = 1, lower = 0 }", "cannot go with"),
        (A, "a = 3", "table of keys, like { lower"),
        (A, "t = { value = 3 }", "already names the coordinate"),
        ("noise = 0.05", "noise = -1", "greater than 0"),
        ("noise = 0.05", 'noise = { prior = "normal", mu = 1, sigma = 1 }', "lower = 0"),
        ("noise = 0.05", "noise = { relative = 5 }", "Write 0.05"),
        ("budget = 24", "budget = 24\nconstraints = []", "above the first"),
        ("noise = 0.05", "", "no output is measured"),
        ("noise = 0.05", "noise = 0,05", "not valid TOML.*line 17"),
        ("[outputs.y]", "[outputs.yy]", "no column 'yy'.* Did you mean 'y'"),
        ('"emulator"', '"direct"', "'budget' does not go with 'direct'"),
        ("initial = 24", "initial = 25", "above budget"),
        ("model.py:simulate", "modl.py:simulate", "Did you mean 'model.py'"),
        ("model.py:simulate", "model.py", "FILE:FUNCTION"),
        ("[parameters]", 'timeout = "soon"\n[parameters]', "not a duration"),
        ("seed = 3", 'constraints = ["a > bb"]', "'bb' is not a parameter. Did you mean 'b'"),
        ("seed = 3", 'constraints = ["a < 0"]', "almost none of the prior"),
    ],
)
def test_a_mistake_is_named_with_its_mend(tmp_path, old, new, said):
    edit(decay(tmp_path), old, new)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_campaign_file_survives_windows_editors(tmp_path, encoding):
    before = calibrant.load(decay(tmp_path)).digest
    text = "# Température\n" + (tmp_path / "campaign.toml").read_text()
    (tmp_path / "campaign.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert calibrant.load(tmp_path).digest == before


def test_the_digest_follows_the_answer_and_nothing_else(tmp_path):
    before = calibrant.load(decay(tmp_path / "one")).digest
    other = decay(tmp_path / "two", simulator='timeout = "1h"\nretries = 2')
    edit(other, A, 'a = { lower = 1, upper = 3, unit = "m" }')
    assert calibrant.load(other).digest == before
    edit(other, "noise = 0.05", "noise = 0.06")
    assert calibrant.load(other).digest != before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_a_no_break_space_is_a_space(tmp_path, encoding):
    file = decay(tmp_path, top="# at 20 °C") / "campaign.toml"
    clean = calibrant.load(file).digest
    file.write_bytes(file.read_text().replace("\n", "\r\n").replace("seed = ", "seed\u00a0= ").encode(encoding))
    assert calibrant.load(file).digest == clean


@pytest.mark.parametrize(
    ("output", "default", "differs"),
    [("", 1000, False), ("discrepancy = { scale = 0.1, length = 1.0 }", 4000, True)],
    ids=["plain", "loose"],
)
def test_writing_an_ess_changes_the_digest_only_where_it_is_not_the_default(tmp_path, output, default, differs):
    edit(decay(tmp_path), "noise = 0.05", f"noise = 0.05\n{output}")
    before = calibrant.load(tmp_path)
    edit(tmp_path, "[method]", "[sampler]\ness = 1000\n[method]")
    after = calibrant.load(tmp_path)
    assert (before.options.ess, after.options.ess) == (default, 1000)
    assert (after.digest != before.digest) == differs


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('extends = ""', "name another campaign file"),
        ('extends = "campaign.toml"\nobservations = 3', "observations: 3 will not do"),
        ('extends = "campaign.toml"\nmethod = 3', "method: 3 will not do"),
    ],
)
def test_a_mistake_in_a_file_that_extends_another_is_named(tmp_path, text, said):
    (decay(tmp_path) / "other.toml").write_text(text)
    with pytest.raises(calibrant.InputError, match=said):
        calibrant.load(tmp_path / "other.toml")
