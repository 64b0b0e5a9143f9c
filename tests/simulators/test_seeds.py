"""The seeds of a stochastic simulator: how it gets them, and that they last."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import calibrant
from calibrant.simulators.seeds import seed_of_run
from helpers import calls, decay, edit, fixed, program
from inline import run_inline

NUMERICAL = 'stochastic = "numerical"'


def runs_of(folder):
    return calibrant.open(folder).runs


def test_seeds_differ_between_runs_and_campaigns_and_fit_any_program():
    seeds = np.array([[seed_of_run(campaign, row) for row in range(5000)] for campaign in (0, 1)])
    assert [len(set(row)) for row in seeds] == [5000, 5000]
    assert 0 < seeds.min() < seeds.max() <= 900_000_000
    assert len(set(seeds[0]) & set(seeds[1])) < 3
    assert abs(np.corrcoef(seeds[0, 1:], seeds[0, :-1])[0, 1]) < 0.05


def test_a_function_gets_its_seed_by_name_and_in_the_environment_and_again_on_a_retry(tmp_path):
    body = """
    assert type(seed) is int and os.environ["CALIBRANT_SEED"] == str(seed)
    log("seed", seed)
    if not os.path.exists(f"tried-{a}"):
        open(f"tried-{a}", "w").close()
        raise RuntimeError("once")
    """
    decay(tmp_path, fixed(12), body, f"{NUMERICAL}\nretries = 1")
    edit(tmp_path / "model.py", "**others", "seed")
    run_inline(tmp_path)
    stored = runs_of(tmp_path)["seed"].values
    assert len(set(stored)) == 12
    assert calls(tmp_path, "seed") == np.repeat(stored, 2).tolist()


@pytest.mark.long
def test_a_failed_run_keeps_its_seed_though_the_campaigns_changes(tmp_path):
    body = """
    log("seed", int(os.environ["CALIBRANT_SEED"]))
    assert not others and (a < 2.6 or os.path.exists("mended"))
    """
    run_inline(decay(tmp_path, fixed(16), body, NUMERICAL))
    before = runs_of(tmp_path)
    failed_seeds = before["seed"].values[before["status"] == "failed"].tolist()

    (tmp_path / "mended").touch()
    edit(tmp_path, "seed = 3", "seed = 4")
    run_inline(tmp_path, retry_failed=True)
    assert calls(tmp_path, "seed")[16:] == failed_seeds != []


@pytest.mark.parametrize(
    "template", ["{{ a }} {{ b }}\n{{ seed }}\n", "ptf $\n$a          $ $b          $\n$seed      $\n"]
)
@pytest.mark.long
def test_a_program_gets_its_seed_in_its_deck_and_in_the_environment(tmp_path, template):
    body = f"(echo seed $(sed -n 2p input.dat) 0; echo env $CALIBRANT_SEED 0) >> {tmp_path}/calls.log"
    program(tmp_path, fixed(12), body, f'results = "out.txt"\n{NUMERICAL}', template)
    run_inline(tmp_path)
    assert calls(tmp_path, "seed") == calls(tmp_path, "env") == runs_of(tmp_path)["seed"].values.tolist()
    assert "." not in "".join(line for line in (tmp_path / "calls.log").read_text().splitlines() if "seed" in line)


def test_an_input_may_be_called_seed_unless_the_simulator_is_stochastic(tmp_path):
    edit(decay(tmp_path), "[observations]", "seed = { value = 7 }\n[observations]")
    assert calibrant.load(tmp_path).prior.fixed == {"seed": 7}
    edit(tmp_path, "[simulator]", f"[simulator]\n{NUMERICAL}")
    with pytest.raises(calibrant.InputError, match=r"parameters.seed: .* Remove this one, or rename it"):
        calibrant.load(tmp_path)


def test_a_simulator_that_asks_for_a_seed_is_told_how_to_get_one(tmp_path, shell):
    edit(decay(tmp_path / "function") / "model.py", "**others", "seed")
    program(tmp_path / "program", template="{{ a }} {{ b }} {{ seed }}\n")
    for name in ("function", "program"):
        assert NUMERICAL in " ".join(shell("check", tmp_path / name, code=2).stderr.split())


@pytest.mark.long
def test_a_released_store_keeps_its_runs_when_its_simulator_is_declared_stochastic(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "store/released/format-1-emulator.zip", tmp_path)
    before = runs_of(tmp_path).load()
    count = before.sizes["run"]
    text = (tmp_path / "campaign.toml").read_text().partition("[method]")[0]
    text = text.replace("[simulator]", f"[simulator]\n{NUMERICAL}")
    (tmp_path / "campaign.toml").write_text(
        f'{text}[method]\nname = "emulator"\ninitial = {count}\nbudget = {count + 4}'
    )
    assert calibrant.open(tmp_path).summary()["outdated"]

    run_inline(tmp_path)
    after = runs_of(tmp_path)
    np.testing.assert_array_equal(after["y"][:count], before["y"])
    assert (after["seed"].values > 0).tolist() == [False] * count + [True] * 4
    assert len(calls(tmp_path)) == 4
