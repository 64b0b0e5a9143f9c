"""Each callable is packed by a script, and unpacked and called by another process."""

import ctypes
import json
import os
import subprocess
import sys
import textwrap

import pytest

from calibrant.errors import InputError
from calibrant.simulators.callables.label import CallableSimulator
from calibrant.simulators.callables.parcel import pack

# In each, VALUE is a number that `simulate()` returns.
CELLS = {
    "constant": "def simulate(): return VALUE",
    "global": "k = VALUE\ndef simulate(): return k",
    "default": "def simulate(k=VALUE): return k",
    "keyword default": "def simulate(*, k=VALUE): return k",
    "closure": "simulate = (lambda k: lambda: k)(VALUE)",
    "helper": "def inner(): return [VALUE for _ in 'a'][0]\ndef simulate(): return inner()",
    "recursion": "def simulate(n=3): return simulate(n - 1) if n else VALUE",
    "attribute": "def simulate(): return simulate.k\nsimulate.k = VALUE",
    "partial": "import functools, operator\nsimulate = functools.partial(operator.add, 0, VALUE)",
    "array": "import numpy as np\nx = np.zeros(100_000)\nx[54_321] = VALUE\ndef simulate(): return x.sum()",
    "masked": "import numpy as np\nx = np.ma.array([9, VALUE], mask=[1, 0])\ndef simulate(): return x.sum()",
    "sets": "names = {'a', 'b', 'c', VALUE}\ndef simulate(): return max(n for n in names if n not in {'a', 'b', 'c'})",
    "frame": "import pandas as pd\nf = pd.DataFrame({'s': ['a'], 'k': [VALUE]})\ndef simulate(): return f.k[0]",
    "spline": """
        from scipy import interpolate
        line = interpolate.interp1d([0, 1], [VALUE, 9])
        spline = interpolate.CubicSpline([0, 1], [0, 9])
        def simulate(): return line(0) + spline(0)""",
    "distribution": "from scipy import stats\nd = stats.norm(VALUE)\ndef simulate(): return d.mean()",
    "global generators": """
        from numpy.random import normal
        from random import random
        def simulate(): return VALUE + 0 * normal() * random()""",
    "object": """
        import dataclasses, enum, functools, logging, pathlib, threading, typing
        class Kind(enum.Enum): A = 1
        class Pair(typing.NamedTuple): first: float
        @dataclasses.dataclass
        class Model:
            pair: Pair
            kind: Kind = Kind.A
            log = logging.getLogger("model")
            lock = threading.Lock()
            path = pathlib.Path("mesh")
            @functools.cached_property
            def k(self): return self.pair.first
            def __call__(self): return self.k
        simulate = Model(Pair(VALUE))""",
    "inherited": """
        class Base:
            @property
            def k(self): return VALUE
        class Model(Base):
            __slots__ = ()
            def run(self): return super().k
        simulate = Model().run""",
    "cached": "import functools\n@functools.cache\ndef k(): return VALUE\ndef simulate(): return k()",
    "vectorised": "import numpy as np\nk = np.vectorize(lambda x: VALUE)\ndef simulate(): return k(0)",
    "module's file": "import edited\ndef simulate(): return edited.k()",
    "module's import": "from outer import simulate",
    "late import": "def simulate():\n    from package import part\n    return part.K",
    "late variable": "import model\nmodel.K = VALUE\ndef simulate():\n    import model\n    return model.simulate()",
    "late array": "import model\nmodel.ROW[0] = VALUE\ndef simulate():\n    import model\n    return model.ROW[0]",
    "unnamed variable": "import model\nmodel.K = VALUE\ndef simulate(name='K'): return getattr(model, name)",
    "function's attribute": "import model\nmodel.own.k = VALUE\nsimulate = model.own",
    "module's variable": "import model\nmodel.K = VALUE\nsimulate = model.simulate",
    "module's class": "import model\nmodel.Model.k = VALUE\nsimulate = model.Model().run",
    "module's function": "import model\nmodel.helper = lambda: VALUE\nsimulate = model.through_helper",
    "module as argument": "import model\nmodel.K = VALUE\ndef get(m): return m.K\ndef simulate(): return get(model)",
    "not reloaded": "import stale\nopen('stale.py', 'w').write('def k(): return -1')\nsimulate = stale.k",
    "not importable": """
        import importlib.util
        spec = importlib.util.spec_from_file_location("elsewhere", "edited.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        simulate = module.k""",
}

MODULES = {
    "edited.py": "def k(): return VALUE",
    "stale.py": "def k(): return VALUE",
    "outer.py": "def simulate():\n    import edited\n    return edited.k()",
    "package/__init__.py": "",
    "package/part.py": "K = VALUE",
    "model.py": """
        import os
        os.environ["SET_UP"] = "0"
        K = -1
        NONE = object()
        def simulate(extra=NONE): return K + int(os.environ["SET_UP"]) if extra is NONE else -1
        ROW = [-1] * 2
        def own(): return own.k
        own.k = -1
        def helper(): return -1
        def through_helper(): return helper()
        class Model:
            k = -1
            def run(self): return self.k""",
}

PACKING = """
import dataclasses, json, sys
from calibrant.simulators.callables.parcel import pack
labels = {}
for number, (name, cell) in enumerate(json.load(sys.stdin).items()):
    for module in ("model", "edited", "package"):
        sys.modules.pop(module, None)
    exec(cell)
    label, parcel = pack(simulate, None)
    labels[name] = dataclasses.asdict(label)
    open(f"{number}.callable", "wb").write(parcel)
print(json.dumps(labels))
"""

CALLING = """
import os, sys
from calibrant.simulators.callables.parcel import unpack
import pandas, scipy.interpolate, scipy.stats
for number in range(int(sys.argv[2])):
    if not os.fork():
        print(float(unpack(open(f"{sys.argv[1]}/{number}.callable", "rb"))()), flush=True)
        os._exit(0)
    os.wait()
"""


def packed(folder, value, hash_seed, preamble=""):
    for name, text in MODULES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text).replace("VALUE", str(value)))
    cells = {name: preamble + textwrap.dedent(cell).replace("VALUE", str(value)) for name, cell in CELLS.items()}
    environment = {**os.environ, "PYTHONHASHSEED": str(hash_seed)}
    command = [sys.executable, "-B", "-c", PACKING]
    done = subprocess.run(command, input=json.dumps(cells), cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    return folder, packed(folder, 2.0, hash_seed=1)


def alike(labels, others):
    return [name for name in CELLS if labels[name]["fingerprint"] == others[name]["fingerprint"]]


def test_a_restart_a_comment_and_another_folder_change_no_fingerprint(first, tmp_path):
    _, labels = first
    assert alike(labels, packed(tmp_path, 2.0, hash_seed=2, preamble="# A comment.\n\n")) == list(CELLS)
    assert {name: label["doubt"] for name, label in labels.items() if label["doubt"]} == {}


def test_every_change_of_a_value_changes_the_fingerprint(first, tmp_path):
    _, labels = first
    assert alike(labels, packed(tmp_path, 3.0, hash_seed=1)) == []


@pytest.mark.long
def test_another_process_gets_what_this_one_has(first, tmp_path):
    folder, _ = first
    command = [sys.executable, "-B", "-c", CALLING, folder, str(len(CELLS))]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr == ""
    assert dict(zip(CELLS, done.stdout.split(), strict=True)) == dict.fromkeys(CELLS, "2.0")


def test_what_could_change_unseen_is_doubted():
    first, _ = pack(lambda name: eval(name), None)
    second, _ = pack(lambda name: eval(name), None)
    assert first.doubt == "`lambda` calls `eval`"
    assert first.fingerprint == second.fingerprint
    assert first.call != second.call


def test_a_compiled_library_is_doubted():
    label, _ = pack(lambda: ctypes.CDLL("./solver.so").solve(), None)
    assert label.doubt == "`<lambda>` calls `CDLL`"


def test_a_late_import_hashes_alike_before_and_after_it_is_loaded_and_its_edit_is_noticed(tmp_path, monkeypatch):
    (tmp_path / "late_settings.py").write_text("SCALE = 2.0\n")
    monkeypatch.syspath_prepend(tmp_path)

    def simulate():
        import late_settings

        return late_settings.SCALE

    before, _ = pack(simulate, None)
    simulate()
    after, _ = pack(simulate, None)
    del sys.modules["late_settings"]
    assert before.fingerprint == after.fingerprint

    simulator = CallableSimulator(tmp_path, "simulate", None, {}, None, 0, {}, {}, "parcel", after)
    assert simulator.describe_change() == ""
    (tmp_path / "late_settings.py").write_text("SCALE = 3.0\n")
    assert "late_settings.py is not as it was" in simulator.describe_change()


def test_what_cannot_be_sent_is_refused():
    numbers = (number for number in range(3))
    with pytest.raises(InputError, match=r"cannot be sent to the workers .*generator"):
        pack(lambda: next(numbers), None)
