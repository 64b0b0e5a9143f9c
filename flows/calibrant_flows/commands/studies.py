"""The commands that ask more of a campaign than its posterior."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from calibrant import spelling
from calibrant.errors import InputError
from calibrant_flows.commands.arguments import CampaignPath, Cluster, Json, Workers, show

Budget = Annotated[int | None, Option(metavar="N", help="Make at most so many runs for this.")]


def synthesize(
    campaign: CampaignPath,
    values: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A true value. Repeat it for each.")
    ] = None,
    name: Annotated[str, Option(help="Of the table and the campaign file that are written.")] = "synthetic",
    seed: Annotated[int, Option(help="Of the errors.")] = 0,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Make up measurements from chosen parameters, to see what can be recovered."""
    from calibrant.config.loading import load
    from calibrant_flows.options import options_from
    from calibrant_flows.studies.synthesize import write_synthetic_campaign

    true_values = _parse_assignments(values or [])
    file = write_synthetic_campaign(load(campaign), name, true_values, seed, options_from(workers, cluster))
    first_line = file.read_text("utf-8").splitlines()[0]  # A comment that lists all the true values.
    print(f"{first_line.removeprefix('# ')}. Next: calibrant run {spelling.in_shell(file)}", file=sys.stderr)


def predict(
    campaign: CampaignPath,
    at: Annotated[Path | None, Option(metavar="POINTS.csv", help="A table of the controls and the coordinate.")] = None,
    draws: Annotated[int | None, Option(metavar="N", help="How many posterior draws to use.")] = None,
    budget: Budget = None,
    samples: Annotated[Path | None, Option(metavar="FILE", help="Write the joint draws, as .csv or .nc.")] = None,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Predict the outputs, as CSV on standard output."""
    from calibrant.io.tables.formulas import write_csv
    from calibrant.report.result import open as open_result
    from calibrant_flows import api

    predictions = api.predict(
        campaign, at, draws=draws, budget=budget, samples=samples, workers=workers, cluster=cluster
    )
    write_csv(predictions, sys.stdout)
    for warning in open_result(campaign).summary()["warnings"]:
        print(f"warning, {warning['code']}: {warning['message']}", file=sys.stderr)


def answer(
    campaign: CampaignPath,
    names: Annotated[list[str] | None, Argument(metavar="[NAME]...", help="By default, all the questions.")] = None,
    budget: Budget = None,
    as_json: Json = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Answer the campaign's questions, making the runs that they need."""
    from calibrant_flows import api
    from calibrant_flows.console.studies import show_answers

    show(api.answer(campaign, names or (), budget=budget, workers=workers, cluster=cluster), as_json, show_answers)


def suggest(
    campaign: CampaignPath,
    candidates: Annotated[Path, Argument(metavar="CANDIDATES.csv", help="The experiments that could be made.")],
    for_: Annotated[str | None, Option("--for", metavar="NAME", help="The question or parameter that matters.")] = None,
    count: Annotated[int | None, Option(metavar="N", help="Choose the best set of so many.")] = None,
    budget: Budget = None,
    as_json: Json = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Rank experiments by what they would teach, as CSV on standard output."""
    from calibrant.io.tables.formulas import write_csv
    from calibrant_flows import api

    ranking = api.suggest(campaign, candidates, for_=for_, count=count, budget=budget, workers=workers, cluster=cluster)
    records = ranking.astype(object).where(ranking.notna(), None).to_dict("records")
    show(records, as_json, lambda _: write_csv(ranking, sys.stdout))


def validate(
    campaign: CampaignPath,
    truth: Annotated[Path | None, Option(metavar="TRUTH.csv", help="Score against these true values.")] = None,
    as_json: Json = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Leave out one experiment at a time, and score its prediction."""
    from calibrant_flows import api
    from calibrant_flows.console.studies import show_validation

    show(api.validate(campaign, truth, workers=workers, cluster=cluster), as_json, show_validation)


def sensitivity(
    campaign: CampaignPath,
    sets: Annotated[int | None, Option(metavar="N", min=10, help="Run so many parameter sets first.")] = None,
    as_json: Json = False,
    workers: Workers = None,
    cluster: Cluster = None,
) -> None:
    """Rank the parameters by their influence on each output."""
    from calibrant_flows import api
    from calibrant_flows.console.studies import show_sensitivity

    show(api.sensitivity(campaign, sets=sets, workers=workers, cluster=cluster), as_json, show_sensitivity)


def _parse_assignments(assignments: list[str]) -> dict[str, float]:
    """Turn the texts of `--set NAME=VALUE` into numbers by name."""
    from calibrant.io.tables.cells import parse_number

    values = {}
    for assignment in assignments:
        name, _, written = assignment.rpartition("=")
        value = parse_number(written.strip())
        if not name or value is None:
            raise InputError(f"--set {assignment}: write it as NAME=VALUE, like k=1.5.")
        values[name.strip()] = value
    return values
