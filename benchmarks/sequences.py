"""Two campaigns in sequence, the first the prior of the second, against quadrature on all their measurements.

python benchmarks/sequences.py [--seeds N] [--methods NAME...]
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import special

from inline import run_inline
from problems import errors


@dataclass(frozen=True)
class Sequence:
    """A scalar model of a, b and a control x, with uniform priors, that is measured at two lists of controls."""

    formula: str
    bounds: tuple
    truth: tuple
    first: tuple
    second: tuple
    noise: float

    def simulate(self, a, b, x):
        return eval(self.formula, {"np": np, "a": a, "b": b, "x": x})

    def write(self, folder, seed, method):
        """Write `first.toml` and `second.toml`, and return the exact means and sds given both."""
        rng = np.random.default_rng(seed)
        (folder / "model.py").write_text(
            f'import numpy as np\ndef simulate(a, b, x):\n    return {{"y": {self.formula}}}\n'
        )
        a, b = np.meshgrid(*(np.linspace(*ends, 1500) for ends in self.bounds))
        log_likelihood = 0
        for name, controls in (("first", self.first), ("second", self.second)):
            measured = [(x, rng.normal(self.simulate(*self.truth, x), self.noise)) for x in controls]
            np.savetxt(folder / f"{name}.csv", measured, delimiter=",", header="x,y", comments="")
            log_likelihood -= sum((self.simulate(a, b, x) - y) ** 2 for x, y in measured) / (2 * self.noise**2)

            priors = [f"lower = {lower}, upper = {upper}" for lower, upper in self.bounds]
            prior_of_a, prior_of_b = priors if name == "first" else ['samples = "first.toml"'] * 2
            (folder / f"{name}.toml").write_text(
                f'seed = {seed}\n[simulator]\npython = "model.py:simulate"\n[parameters]\na = {{ {prior_of_a} }}\n'
                f'b = {{ {prior_of_b} }}\n[controls]\nx = {{}}\n[observations]\nfile = "{name}.csv"\n'
                f'[outputs.y]\nnoise = {self.noise}\n[method]\nname = "{method}"\n'
            )

        weights = special.softmax(log_likelihood)
        means = {"a": np.sum(weights * a), "b": np.sum(weights * b)}
        return {
            name: (means[name], np.sum(weights * (grid - means[name]) ** 2) ** 0.5)
            for name, grid in zip("ab", (a, b), strict=True)
        }


SEQUENCES = {
    "straight": Sequence("a + b * x", ((-5, 5), (-5, 5)), (1, 0.5), (1.0, 1.2, 1.5), (-1.0, 0.0), 0.1),
    # Early times fix only the product of a and b.
    "curved": Sequence("a * -np.expm1(-b * x)", ((0.5, 5), (0.1, 2)), (2, 0.5), (0.1, 0.2, 0.3), (1.0, 1.5), 0.02),
    # The first measurements leave the sign of a open, and the second favour one a little.
    "two modes": Sequence(
        "a**2 + b * x + 0.03 * a * (x > 1)", ((-2, 2), (-2, 2)), (1, 0.5), (0.0, 0.5, 1.0), (2.0, 3.0), 0.05
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="*", default=["direct", "emulator", "likelihood-surrogate"])
    arguments = parser.parse_args()
    for method in arguments.methods:
        for name, sequence in SEQUENCES.items():
            for seed in range(arguments.seeds):
                with tempfile.TemporaryDirectory() as scratch:
                    exact = sequence.write(Path(scratch), seed, method)
                    run_inline(Path(scratch) / "first.toml")
                    summary = run_inline(Path(scratch) / "second.toml").summary()
                figures = "{:.2f} sd off, {:.2f}–{:.2f} × the sds".format(*errors(summary["parameters"], exact))
                codes = [warning["code"] for warning in summary["warnings"]]
                print(f"{method}, {name}, seed {seed}: {figures}; {summary['runs']['done']} runs; {codes}", flush=True)
