"""An earlier campaign's posterior, or a table of draws, as the joint prior of the parameters that name it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from calibrant.arrays import Array
from calibrant.config.keys.schema import CampaignKeys
from calibrant.config.priors.samples import Samples, read_samples, samples_path
from calibrant.config.source import Source
from calibrant.errors import InputError
from calibrant.model.priors.joint.density import DrawsDensity
from calibrant.model.priors.joint.marginals import apparent_bounds, marginal_prior
from calibrant.store.layout import Layout
from calibrant.store.store import Store

# Draws that leave some combination of the parameters less than this share of its variance have no density.
_LEAST_EIGENVALUE = 1e-10
# A density needs this many distinct draws for each of its parameters.
_DRAWS_PER_PARAMETER = 25
# Bounds are followed back through at most so many campaigns, which also ends a circle of them.
_MOST_GENERATIONS = 20


@dataclass(frozen=True)
class Earlier:
    """One source of draws, and the prior that it gives."""

    density: DrawsDensity
    warnings: tuple[str, ...]
    """The codes of the warnings of the campaign that the draws come from."""
    label: str = field(compare=False)
    """The source, as the campaign file names it."""
    store: Path | None = field(compare=False)
    """That campaign's store, or None for a table."""

    def lineage(self) -> list[Path]:
        """Return the stores whose measurements are in this prior: its own, and then those of that campaign's priors."""
        stores = [self.store] if self.store else []
        for store in stores:  # The list grows as it is read.
            stores += [source for source in _stores_of_priors(store) if source not in stores]
        return stores


def read_earlier(keys: CampaignKeys, source: Source) -> tuple[Earlier, ...]:
    """Return a prior for each source of the `samples` of parameters that are not upstream."""
    return tuple(_as_prior(samples, keys, source) for samples in read_samples(keys, source, role=None))


def _as_prior(samples: Samples, keys: CampaignKeys, source: Source) -> Earlier:
    """Return the prior from one source's draws. Those outside any bounds that the campaign gives are left out."""
    names = tuple(samples.draws)
    place = ["parameters", names[0], "samples"]
    if samples.store == source.path.with_suffix(".zarr").resolve():
        raise source.error(place, "this is the campaign itself. Name an earlier one.")

    bounds = np.array([_bounds(samples, keys, name) for name in names])
    draws = np.column_stack(list(samples.draws.values()))
    draws = draws[((draws >= bounds[:, 0]) & (draws <= bounds[:, 1])).all(axis=1)]
    distinct_count = len(np.unique(draws, axis=0))
    if distinct_count < max(_DRAWS_PER_PARAMETER * len(names), 2 * _DRAWS_PER_PARAMETER):
        problem = f"{distinct_count} distinct draws within the bounds are too few for a density of {', '.join(names)}."
        raise source.error(place, f"{problem} Give some thousands, or widen `lower` and `upper`.")
    _require_spread(names, draws, source)

    marginals = tuple(marginal_prior(column, *ends) for column, ends in zip(draws.T, bounds.tolist(), strict=True))
    label = keys.parameters[names[0]].samples or ""
    return Earlier(DrawsDensity(names, draws, marginals), samples.warnings, label, samples.store)


def _require_spread(names: tuple[str, ...], draws: Array, source: Source) -> None:
    """Raise `InputError` if some of the parameters are a linear function of each other in the draws."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(draws, rowvar=False)))
    if eigenvalues[0] < _LEAST_EIGENVALUE:
        tied = [name for name, loading in zip(names, eigenvectors[:, 0], strict=True) if abs(loading) > 1e-3]
        message = f"in these draws, {' and '.join(tied)} follow from each other. Have the simulator work one out."
        raise source.error(["parameters", tied[0], "samples"], message)


def _bounds(samples: Samples, keys: CampaignKeys, name: str) -> tuple[float, float]:
    """Return a parameter's bounds: those that it had in the earlier campaign or else seems to have, or the user's."""
    parameter = keys.parameters[name]
    draws = samples.draws[name]
    known = _bounds_in_campaign(samples.store, parameter.column or name, _MOST_GENERATIONS)
    if draws.min() < known.get("lower", -np.inf) or draws.max() > known.get("upper", np.inf):
        known = {}  # The store's copy of its campaign file is not the one that these draws come from.
    lower, upper = apparent_bounds(draws)
    lower = known.get("lower", lower) if parameter.lower is None else parameter.lower
    upper = known.get("upper", upper) if parameter.upper is None else parameter.upper
    return lower, upper


def _bounds_in_campaign(store: Path | None, name: str, generations: int) -> Mapping[str, float]:
    """Return what is known of a parameter's `lower` and `upper` bounds in the campaign that filled a store."""
    if store is None or generations == 0 or not Layout(store).exists:
        return {}
    with suppress(InputError, KeyError):  # It may be no parameter but a noise, or a file that it extends may be gone.
        keys = _keys_of(store)
        parameter = keys.parameters[name]
        if not parameter.samples:
            prior = parameter.build()
            return {"lower": prior.lower, "upper": prior.upper}

        path = samples_path(store.parent / keys.folder / parameter.samples)
        earlier_store = path if path.suffix == ".zarr" else None
        inherited = _bounds_in_campaign(earlier_store, parameter.column or name, generations - 1)
        return {**inherited, **parameter.model_dump(include={"lower", "upper"}, exclude_none=True)}
    return {}


def _stores_of_priors(store: Path) -> list[Path]:
    """Return the stores from which the campaign that filled a store took `samples`, as far as they still exist."""
    with suppress(InputError, KeyError):  # A file that it extends may be gone.
        keys = _keys_of(store)
        named = [parameter.samples for parameter in keys.parameters.values() if parameter.samples]
        paths = dict.fromkeys(samples_path(store.parent / keys.folder / name) for name in named)
        return [path for path in paths if path.suffix == ".zarr" and (path / "observed_data").is_dir()]
    return []


def _keys_of(store: Path) -> CampaignKeys:
    """Return the keys in a store's copy of its campaign file."""
    source = Source(store.with_suffix(".toml"), Store(Layout(store)).attributes["campaign"])
    return source.parse(CampaignKeys)
