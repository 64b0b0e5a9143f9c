"""The seeds that a stochastic simulator is given. Each follows from the campaign's seed and the run's row alone."""

from calibrant.hashing import digest

SEED_NAME = "seed"
"""The name of a function's argument for it, and of a template's placeholder."""
SEED_VARIABLE = "CALIBRANT_SEED"
"""The environment variable that holds it during a run."""
DECLARING_ADVICE = (
    'If it takes a seed for its random numbers, give the simulator `stochastic = "numerical"` or "physical".'
)

# Seeds lie from 1 to 2²⁹, since some programs refuse 0, and LAMMPS refuses any above 900,000,000.
_BITS = 29
LARGEST_SEED = 2**_BITS
_MIXING_STEPS = 3


def seed_of_run(campaign_seed: int, row: int) -> int:
    """Return the seed of the run in a row of the ledger. No two rows have the same, and neighbours' are unrelated.

    Each step can be undone, and so keeps different numbers different: an addition, a product with an odd number, and
    an exclusive or of the lower half with the upper.
    """
    number = row
    for step in range(_MIXING_STEPS):
        offset = int(digest(campaign_seed, "seed offset", step), 16)
        odd_factor = int(digest(campaign_seed, "seed factor", step), 16) | 1
        number = (number + offset) * odd_factor % LARGEST_SEED
        number ^= number >> (_BITS // 2)
    return number + 1
