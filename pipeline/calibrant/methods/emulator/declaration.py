"""What `emulator` supports and needs."""

from calibrant.campaign.keys.schema import CampaignKeys
from calibrant.campaign.keys.source import Source
from calibrant.campaign.method import Method
from calibrant.learn.problem import Problem

_FOR_EXACT_RUNS = {"pick": ("map", "expected-improvement"), "kind": ("separable",), "lengths": ("leave-one-out",)}


def _check_keys(keys: CampaignKeys, source: Source) -> None:
    """Refuse choices that cannot smooth scatter, and a table of runs under expected improvement.

    That needs each parameter set run on every experiment.
    """
    for key, choices in _FOR_EXACT_RUNS.items():
        if keys.simulator.stochastic and getattr(keys.method, key) in choices:
            raise source.error(["method", key], "this choice takes every run for exact, and these scatter. Remove it.")
    if keys.simulator.table and keys.method.pick == "expected-improvement":
        raise source.error(["method", "pick"], "expected improvement cannot use a table of runs. Remove it.")


def _require_common_times(problem: Problem) -> None:
    """Refuse spectra of signals sampled at different times, since one emulator serves all of a case's experiments."""
    for output in problem.data.outputs:
        if output.spectrum is None:
            continue
        for experiments in problem.cases.values():
            distinct_times = {tuple(output.spectrum.times[index]) for index in experiments}
            distinct_times.discard(())  # An experiment may lack this signal.
            if len(distinct_times) > 1:
                message = "`emulator` needs all of a case's signals at the same times. Resample them."
                raise problem.error(["outputs", output.name, "transform"], message)


EMULATOR = Method(
    name="emulator",
    keys=("initial", "budget", "batch", "asynchronous", "kind", "mean", "pick", "lengths", "kernel", "trend"),
    revision=2,
    estimates_noise=True,
    takes_table=True,
    takes_discrepancy=True,
    takes_any_errors=True,
    takes_scatter=("numerical", "physical"),
    takes_joint_priors=True,
    takes_specimens=True,
    evidence="Yes",
    emulates_outputs=True,
    check_keys=_check_keys,
    check_campaign=_require_common_times,
)
