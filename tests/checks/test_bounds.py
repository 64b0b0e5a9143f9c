"""A posterior that presses against a bound."""

from calibrant.checks.bounds import at_bound
from models import decay_model, sampled, uniform


def message_with(upper):
    model = decay_model(uniform("a", 1, upper))
    return at_bound(model.prior, sampled(model).values, ["a", "b"])


def test_a_posterior_against_a_bound_is_named():
    assert "against the bound a = 1.95, so" in message_with(upper=1.95)


def test_a_posterior_three_sds_from_its_bound_is_not():
    assert message_with(upper=2.15) is None
