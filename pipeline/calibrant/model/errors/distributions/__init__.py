"""The distributions that an independent measurement may have, with a file for each.

To add one, put one new file in this folder. `normal.py` is the shortest to copy, and `poisson.py` for counts.

1. Subclass `Distribution`, as a frozen dataclass. Its `name` is what users write as `distribution = "..."`.
2. Give it the field `scale`; or else set `is_of_counts`. The `scale` brings the keys that give the errors' size.
3. Give it a field for each parameter of its own, and list those in `parameters`. Each becomes a key of `noise` that
   takes a positive number or a prior, and is estimated as `noise_KEY_OUTPUT`.
4. Write the five abstract methods. With `as_normal_mixture` too, as in `student_t.py`, it goes with a discrepancy.

Nothing else lists the distributions, but for the table for users in `docs/errors.md`.
"""

import importlib
import pkgutil

from calibrant.model.errors.distributions.distribution import Distribution

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

DISTRIBUTIONS: dict[str, type[Distribution]] = {kind.name: kind for kind in Distribution.__subclasses__()}
"""Every distribution in this folder, by its name."""
