"""PEST instruction files."""

from pathlib import Path

import pytest

import calibrant
from calibrant.simulators.external.instructions import by_instructions, parse_instructions
from calibrant.simulators.external.reader import Reader, Request
from calibrant.simulators.outputs import RunFailure
from helpers import write_csv
from inline import run_inline

OUTPUT = """\
 STEP 1 ABORTED
 STEP 2 DONE: flux=-1.5D-03; mass = 12.5
 time      head
  1.0    10.125-2.000
  2.0,9.5,  ****
  3.0     8.25  7
"""


def read(instructions, *names, text=OUTPUT, **keys):
    reader = Reader("out", None, {}, {}, None, None, None, None, instructions=f"pif ~\n{instructions}", **keys)
    found = by_instructions(text, Path("out"), Request(reader, dict.fromkeys(names, "either"), [], None)).values
    return [found[name].tolist() for name in names]


@pytest.mark.parametrize(
    ("instructions", "expected"),
    [
        ("~STEP~ ~DONE~ ~flux=~ !y! ~;~", [-1.5e-3]),
        ("l2 ~=~ ~=~ !Y!", [12.5]),
        ("~head~\nl1 [y2]16:21\nL2 (y10)9:12\n& !y11!", [-2, 8.25, 7]),
        ("l4 [y_2]7:15\nl1 !dum! !y_1!", [9.5, 10.125]),
        ("l6 w w !y!", [8.25]),
        ("l6 t14 !y!", [7]),
        ("l6 (y)13:13", [8.25]),
    ],
)
def test_each_instruction_finds_its_number(instructions, expected):
    assert read(instructions, "y") == [expected]


def test_decimal_commas_are_read_on_request():
    assert read("l1 !a! !b!", "a", "b", text="1,5 2,25\n", decimal=",") == [[1.5], [2.25]]


@pytest.mark.parametrize(
    ("instructions", "said"),
    [
        ("l5 !dum! !dum! !y!", r"out, line 5: '\*\*\*\*' is no number.*line 2 of the instructions"),
        ("l4 !dum! !y!", "'10.125-2.000' is no number"),
        ("l4 [y]17:21", "leave out its minus sign"),
        ("l7 !y!", "ends too soon"),
        ("~FINISHED~ !y!", "no later line holds 'FINISHED'"),
        ("l1 ~DONE~ !y!", "has no 'DONE'"),
        ("l6 (y)6:9", "'' is no number"),
    ],
)
def test_an_output_that_they_do_not_fit_fails_the_run(instructions, said):
    with pytest.raises(RunFailure, match=said):
        read(instructions, "y")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("ptf ~\nl1 !y!", "line 1: .* begins with pif"),
        ("pif ~\nl1 ~open !y!", "line 2: '~' is no instruction"),
        ("pif ~\n!y!", "line 2: begin the line"),
        ("pif ~\nl1 !y!\nl1 !Y!", "line 3: 'y' is read twice"),
    ],
)
def test_a_wrong_instruction_is_refused_at_its_line(text, said):
    with pytest.raises(calibrant.InputError, match=said):
        parse_instructions(text, "model.ins")


def test_a_pest_model_is_calibrated_and_mended_instructions_read_its_runs_again(tmp_path):
    (tmp_path / "in.tpl").write_text("ptf #\n#     k     #\n")
    (tmp_path / "model.awk").write_text('{ print "HEADS"; for (t = 1; t <= 3; t++) print t, 2 * $1 * t, $1 * t }')
    (tmp_path / "model.ins").write_bytes(b"\xef\xbb\xbfpif $\r\n$HEADS$\r\nl1 w !h1!\r\nl1 w !h2!\r\nl1 w !h3!\r\n")
    write_csv(tmp_path / "heads.csv", t=[1, 2, 3], h=[3, 6, 9])
    (tmp_path / "campaign.toml").write_text(
        """
        simulator.command = "awk -f model.awk in > out"
        simulator.templates = { in = "in.tpl" }
        simulator.results = { file = "out", instructions = "model.ins" }
        parameters.k = { lower = 1, upper = 4 }
        observations = { file = "heads.csv", coordinate = "t" }
        outputs.h.noise = 0.2
        method = { name = "emulator", initial = 8, budget = 8 }
        """
    )
    assert run_inline(tmp_path).summary()["parameters"]["k"]["mean"] == pytest.approx(1.5, abs=0.01)
    (tmp_path / "model.ins").write_text((tmp_path / "model.ins").read_text("utf-8").replace("w", "w w"), "utf-8")
    result = run_inline(tmp_path)
    assert result.summary()["parameters"]["k"]["mean"] == pytest.approx(3, abs=0.02) and len(result.runs.run) == 8
