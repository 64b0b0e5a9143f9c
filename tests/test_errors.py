import numpy as np
import pytest
from scipy import linalg

from calibrant.errors import CampaignError, explaining_numerical_failures


@pytest.mark.parametrize(
    "failure",
    [lambda: np.linalg.inv(np.zeros((2, 2))), lambda: linalg.cholesky([[np.inf]]), lambda: 10.0**400],
    ids=["singular", "infinite", "overflow"],
)
def test_a_numerical_failure_becomes_a_message(failure):
    with pytest.raises(CampaignError, match="Narrow the priors"), explaining_numerical_failures():
        failure()


def test_other_errors_are_not_blamed_on_the_priors():
    with pytest.raises(ValueError, match="invalid literal"), explaining_numerical_failures():
        int("one")
