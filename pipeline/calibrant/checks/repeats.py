"""Finding measurements that an earlier campaign has used already, for the warning `doubtful-prior`.

A reading *matches* if an earlier one has the same value at the same *place*: the same controls and coordinates. A new
reading does so by chance, the more often the coarser the instrument's resolution is beside the readings' sd. So matches
count as copies only where a binomial test finds them too many for that.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from calibrant.arrays import Array
from calibrant.io.tables.dates import days_from
from calibrant.learn.problem import Problem
from calibrant.store.layout import Layout

# The test's level for all the comparisons of two outputs together. False alarms are rarer, since it overstates chance.
_FALSE_ALARMS = 0.01
# Fewer distinct values than this may be set and not measured, like an initial value. They count only if they are all.
_FEWEST_DISTINCT = 3
# Numbers are compared to so many digits, which forgives the rounding of a logarithm and its inverse.
_DIGITS = 12
# A normal distribution's interquartile range, in sds.
_QUARTILE_RANGE = 1.349
# With fewer values than this, a fit may pass through them all, and its residuals say nothing of their sd.
_FEWEST_RESIDUALS = 8


class Reading(NamedTuple):
    """One measured value, in the user's units."""

    experiment: int
    position: int
    """How many of its experiment's values come before it."""
    controls: tuple[float | str, ...]
    """The values of the controls that both campaigns have."""
    coordinates: tuple[float, ...]
    value: float
    sd: float
    """That of new readings of the same thing. It is known only for the earlier campaign, and is 0 otherwise."""

    @property
    def place(self) -> Hashable:
        return self.controls, self.coordinates


def count_repeated_measurements(problem: Problem, store: Path) -> int:
    """Return how many of a problem's measured values are copies of those in a finished campaign's store."""
    constants = _read_variables(store, "constant_data")
    shared_controls = {}
    for control in problem.data.controls:
        stored_name = "experiment_" if control.name == "experiment" else control.name
        if stored_name in constants:
            shared_controls[control.name] = constants[stored_name].to_numpy()
    earlier_outputs = list(_stored_readings(store, list(shared_controls.values())))

    count = 0
    for readings in _own_readings(problem, list(shared_controls)):
        copies: set[Reading] = set()
        for earlier in earlier_outputs:  # All of them, since an output may have been renamed.
            copies |= find_copies(readings, earlier)
        count += len({(copy.experiment, copy.position) for copy in copies})
    return count


def find_copies(readings: Sequence[Reading], earlier: Sequence[Reading]) -> set[Reading]:
    """Return those of one output's readings that are copies of some earlier ones.

    If none is, they are matched by their order instead, in case the coordinate has another zero or unit now.
    """

    def by_order(some: Sequence[Reading]) -> list[Reading]:
        return [reading._replace(coordinates=(reading.position,)) for reading in some]

    return _copies(readings, earlier) or _copies(by_order(readings), by_order(earlier))


def _copies(readings: Sequence[Reading], earlier: Sequence[Reading]) -> set[Reading]:
    """Return the copies in each experiment of the earlier one that it matches most; or failing that, in all at once."""
    experiments_with = defaultdict(set)
    for reading in earlier:
        experiments_with[reading.place, reading.value].add(reading.experiment)
    if not any((reading.place, reading.value) in experiments_with for reading in readings):
        return set()

    resolution = _resolution(readings, earlier)
    own_experiments = _grouped(readings, lambda reading: reading.experiment)
    earlier_experiments = _grouped(earlier, lambda reading: reading.experiment)

    copies: set[Reading] = set()
    level = _FALSE_ALARMS / (len(own_experiments) * len(earlier_experiments))
    for of_experiment in own_experiments.values():
        match_counts: Counter[int] = Counter()
        for reading in of_experiment:
            match_counts.update(experiments_with.get((reading.place, reading.value), ()))
        for closest, _ in match_counts.most_common(1):
            copies |= _beyond_chance(of_experiment, earlier_experiments[closest], resolution, level)
    return copies or _beyond_chance(readings, earlier, resolution, _FALSE_ALARMS)


def _beyond_chance(
    readings: Sequence[Reading], earlier: Sequence[Reading], resolution: float, level: float
) -> set[Reading]:
    """Return the readings that match, if chance gives so many with a probability below `level`; and else none."""
    earlier_values = {(reading.place, reading.value) for reading in earlier}
    matches = {reading for reading in readings if (reading.place, reading.value) in earlier_values}
    are_all = len(matches) >= min(len(readings), len(earlier))
    if not are_all and len({reading.value for reading in matches}) < _FEWEST_DISTINCT:
        return set()

    # A new normal reading has a given value with a probability of at most 0.4 step / sd.
    chance_at: dict[Hashable, float] = defaultdict(float)
    for reading in earlier:
        step = max(resolution, _last_digit(reading.value))
        chance_at[reading.place] += step / (2 * reading.sd) if 2 * reading.sd > step else 1.0

    informative = [reading for reading in readings if chance_at.get(reading.place, 1) < 1]
    match_count = len(matches.intersection(informative))
    if not match_count:
        return set()
    # A binomial at the mean chance has the heavier tail, so this errs towards silence.
    mean_chance = np.mean([chance_at[reading.place] for reading in informative])
    return matches if special.bdtrc(match_count - 1, len(informative), mean_chance) < level else set()


def _resolution(readings: Sequence[Reading], earlier: Sequence[Reading]) -> float:
    """Return the instrument's resolution where the values show one, and else 0. It may be coarser than their digits.

    They show it if most of them recur, or if the least difference between two readings of one place does.
    """
    values, counts = np.unique([reading.value for reading in earlier], return_counts=True)
    if np.mean(counts > 1) > 0.5:
        return float(np.diff(values).min(initial=np.inf))

    by_place = _grouped(earlier, lambda reading: reading.place)
    values_at = {place: np.array([reading.value for reading in group]) for place, group in by_place.items()}
    distances = [np.abs(values_at[new.place] - new.value).min() for new in readings if new.place in values_at]
    differences = sorted(distance for distance in distances if distance > 0)
    if len(differences) < 2:
        return 0.0

    # Each of the two differences may be off by one in the last digit, or by the rounding of a double.
    least, next_least = differences[:2]
    last_digit = min(_last_digit(value) for value in values.tolist())
    is_recurring = next_least - least <= 2 * last_digit or np.isclose(least, next_least, atol=0)
    return float(least) if is_recurring else 0.0


def _last_digit(value: float) -> float:
    """Return the unit of a number's last digit, like 0.01 for 2.35. For a whole number it is 1."""
    exponent = int(Decimal(repr(value)).normalize().as_tuple().exponent)
    return 10.0 ** min(exponent, 0)


def _grouped(readings: Sequence[Reading], key: Callable[[Reading], Hashable]) -> dict[Hashable, list[Reading]]:
    groups = defaultdict(list)
    for reading in readings:
        groups[key(reading)].append(reading)
    return groups


def _own_readings(problem: Problem, control_names: Sequence[str]) -> Iterator[list[Reading]]:
    """Yield the readings of each of a problem's outputs, with the values of some controls."""
    frame = problem.simulator.frame
    controls = [np.array([entry.controls[name] for entry in problem.data.experiments]) for name in control_names]
    for output, measured in problem.data.observed:
        coordinates = {}
        if measured.coordinate is not None:
            coordinates = {"frequency": measured.coordinate} if output.spectrum else frame.given(measured.coordinate)
        if frame.dated in coordinates:
            coordinates[frame.dated] = coordinates[frame.dated] + _days_to(frame.origin)
        values = output.backward(measured.values)
        yield _readings(measured.experiment, controls, coordinates, values, np.zeros(len(values)), measured.is_exact)


def _stored_readings(store: Path, controls: Sequence[Array]) -> Iterator[list[Reading]]:
    """Yield the readings of each output in a store. `controls` holds some controls' values in its experiments."""
    observed = _read_variables(store, "observed_data")
    predicted = _read_variables(store, "posterior_predictive")
    for output in [name for name in observed if f"{name}_experiment" in observed]:
        columns = {name: array for name, array in observed.items() if array.dims == observed[output].dims}
        values = columns.pop(output).to_numpy()
        experiments = columns.pop(f"{output}_experiment").to_numpy()
        is_exact = np.asarray(columns.pop(f"{output}_censored", np.zeros(len(values)))) == 0
        columns.pop(f"{output}_leg", None)
        coordinates = {name: array.to_numpy() + _days_to(array.attrs.get("origin")) for name, array in columns.items()}
        sds = _predictive_sds(values, predicted[output].to_numpy().reshape(-1, len(values)))
        yield _readings(experiments, controls, coordinates, values, sds, is_exact)


def _read_variables(store: Path, group: str) -> dict[str, Any]:
    """Return the xarray variables of a store's group by the user's names."""
    from calibrant.store.groups import read_group  # xarray is slow to import.

    variables = read_group(Layout(store), group).variables
    return {array.attrs.get("name", key): array for key, array in variables.items()}


def _readings(
    experiments: Array,
    controls: Sequence[Array],
    coordinates: Mapping[str, Array],
    values: Array,
    sds: Array,
    is_exact: Array,
) -> list[Reading]:
    """Return a reading for each exact value. Limits of detection recur by their nature, so they are left out.

    Each of the `controls` has an entry for each experiment, and all the other arrays have one for each value.
    """
    readings = []
    counts: Counter[int] = Counter()
    for row in np.flatnonzero(is_exact).tolist():
        experiment = int(experiments[row])
        setting = tuple(_rounded(column[experiment]) for column in controls)
        where = tuple(_rounded(coordinates[name][row]) for name in sorted(coordinates))
        readings.append(Reading(experiment, counts[experiment], setting, where, _rounded(values[row]), sds[row]))
        counts[experiment] += 1
    return readings


def _predictive_sds(values: Array, predicted: Array) -> Array:
    """Return the sd of each value's predictions (draws, values), scaled down if the residuals are smaller than that."""
    low, middle, high = np.nanquantile(predicted, [0.25, 0.5, 0.75], axis=0)
    sds = (high - low) / _QUARTILE_RANGE
    varies = sds > 0
    if varies.sum() < _FEWEST_RESIDUALS:
        return np.asarray(sds)
    standardised = (values - middle)[varies] / sds[varies]
    return np.asarray(sds * min(1.0, np.sqrt(np.mean(standardised**2))))


def _rounded(cell: Any) -> Any:
    return str(cell) if isinstance(cell, str) else float(f"{cell:.{_DIGITS}g}")


def _days_to(origin: str | None) -> float:
    """Return the days from 1970 to the origin from which a campaign counts its dates, or 0 if it has none."""
    return float(days_from("1970-01-01", np.array(np.datetime64(origin)))) if origin else 0.0
