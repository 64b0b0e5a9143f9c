"""Telling copies of earlier measurements from new readings that happen to be the same.

A reading *matches* if an earlier one has the same value at the same *place*: the same controls and coordinates. A new
reading does so by chance, the more often the coarser the instrument's *step* is beside the readings' scatter. So
matches count as copies only where they are too many for that.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np
from scipy import special

from calibrant.campaign.campaign import Campaign
from calibrant.checks.repeats.readings import Reading, StoredMeasurements, own_readings

# Matches are copies if chance would give so many less often than this, in all the comparisons of two outputs together.
# The chance of each match is overstated, so false alarms are far rarer.
_FALSE_ALARMS = 0.01
# Fewer distinct values than this may be set and not measured, like an initial value. They count only if they are all.
_FEWEST_DISTINCT = 3

_PlaceOf = Callable[[Reading], Hashable]
_ByPlace = dict[Hashable, list[Reading]]


def count_repeated_measurements(campaign: Campaign, store: Path) -> int:
    """Return how many of a campaign's measured values are copies of those in another campaign's store."""
    stored = StoredMeasurements(store)
    control_names = [control.name for control in campaign.data.controls if stored.has_control(control.name)]
    earlier_outputs = [stored.readings(name, control_names) for name in stored.outputs]

    count = 0
    for output, measured in campaign.data.observed:
        readings = own_readings(campaign, output, measured, control_names)
        copies: set[Reading] = set()
        for earlier in earlier_outputs:  # All of them, since an output may have been renamed.
            copies |= find_copies(readings, earlier)
        count += len(copies)
    return count


def find_copies(readings: Sequence[Reading], earlier: Sequence[Reading]) -> set[Reading]:
    """Return those of one output's readings that are copies of some earlier ones.

    They are also matched by their order, in case the coordinate has another zero or unit now.
    """
    by_coordinates = _copies(readings, earlier, lambda reading: (reading.controls, reading.coordinates))
    by_order = _copies(readings, earlier, lambda reading: (reading.controls, reading.position))
    return by_coordinates or by_order


def _copies(readings: Sequence[Reading], earlier: Sequence[Reading], place_of: _PlaceOf) -> set[Reading]:
    """Compare each experiment with the earlier one that it matches most, and failing that, all readings at once."""
    experiments_with = defaultdict(set)
    for reading in earlier:
        experiments_with[place_of(reading), reading.value].add(reading.experiment)
    if not any((place_of(reading), reading.value) in experiments_with for reading in readings):
        return set()

    step = _step(readings, earlier, place_of)
    own_experiments = _grouped(readings, lambda reading: reading.experiment)
    earlier_experiments = _grouped(earlier, lambda reading: reading.experiment)

    copies: set[Reading] = set()
    level = _FALSE_ALARMS / (len(own_experiments) * len(earlier_experiments))
    for of_experiment in own_experiments.values():
        match_counts: Counter[int] = Counter()
        for reading in of_experiment:
            match_counts.update(experiments_with.get((place_of(reading), reading.value), ()))
        for likest, _ in match_counts.most_common(1):
            copies |= _beyond_chance(of_experiment, earlier_experiments[likest], place_of, step, level)
    return copies or _beyond_chance(readings, earlier, place_of, step, _FALSE_ALARMS)


def _beyond_chance(
    readings: Sequence[Reading], earlier: Sequence[Reading], place_of: _PlaceOf, step: float, level: float
) -> set[Reading]:
    """Return the readings that match, if chance gives so many with a probability below `level`; and else none."""
    chance_at_place = {}
    for place, at_place in _grouped(earlier, place_of).items():
        chance_at_place[place] = sum(_chance_of_recurring(reading, step) for reading in at_place)
    earlier_values = {(place_of(reading), reading.value) for reading in earlier}

    comparable = [reading for reading in readings if place_of(reading) in chance_at_place]
    matches = {reading for reading in comparable if (place_of(reading), reading.value) in earlier_values}
    are_all = len(matches) >= min(len(readings), len(earlier))
    if not are_all and len({reading.value for reading in matches}) < _FEWEST_DISTINCT:
        return set()

    telling = [reading for reading in comparable if chance_at_place[place_of(reading)] < 1]
    match_count = len(matches.intersection(telling))
    if not match_count:
        return set()
    # A binomial at the mean chance has the heavier tail, so this errs towards silence.
    mean_chance = np.mean([chance_at_place[place_of(reading)] for reading in telling])
    probability = special.bdtrc(match_count - 1, len(telling), mean_chance)
    return matches if probability < level else set()


def _chance_of_recurring(reading: Reading, step: float) -> float:
    """Return at most how likely a new reading is to have this one's value. For normal scatter that is 0.4 step / sd."""
    step = max(step, _last_digit(reading.value))
    return step / (2 * reading.scatter) if 2 * reading.scatter > step else 1.0


def _step(readings: Sequence[Reading], earlier: Sequence[Reading], place_of: _PlaceOf) -> float:
    """Return the instrument's step where the values show one, and else 0. It may be far coarser than their digits.

    They show it if most of them recur, or if the least difference between two readings of one place does.
    """
    values, counts = np.unique([reading.value for reading in earlier], return_counts=True)
    if np.mean(counts > 1) > 0.5:
        return float(np.diff(values).min(initial=np.inf))

    values_at_place = {}
    for place, at_place in _grouped(earlier, place_of).items():
        values_at_place[place] = np.array([reading.value for reading in at_place])
    comparable = [reading for reading in readings if place_of(reading) in values_at_place]
    distances = [np.abs(values_at_place[place_of(reading)] - reading.value).min() for reading in comparable]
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


def _grouped(readings: Sequence[Reading], key: _PlaceOf) -> _ByPlace:
    groups = defaultdict(list)
    for reading in readings:
        groups[key(reading)].append(reading)
    return groups
