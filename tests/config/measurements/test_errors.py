"""Reading the keys of errors, censored values and counts; and refusing what cannot be."""

import numpy as np
import pytest
from scipy import stats

import calibrant
from calibrant import InputError

PRIOR = '{ prior = "loguniform", lower = 0.1, upper = 10 }'
POISSON = 'noise = { distribution = "poisson" }'
DRIFT = "noise = { scale = 1, correlation_length = 2 }"
TABLE = "t,y\n1,3\n2,4\n"


def load(folder, output, table=TABLE, method="direct", observations='coordinate = "t"'):
    (folder / "model.py").write_text("def simulate(a, **others):\n    return {'y': a}\n")
    (folder / "data.csv").write_text(table)
    (folder / "campaign.toml").write_text(
        f'[simulator]\npython = "model.py:simulate"\n[parameters]\na = {{ lower = 0, upper = 1 }}\n'
        f'[observations]\nfile = "data.csv"\n{observations}\n[outputs.y]\n{output}\n[method]\nname = "{method}"\n'
        + ('error = "embedded"' if method == "transposition" else "")
    )
    return calibrant.load(folder)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("0.5", "{ scale = 0.5 }"),
        (PRIOR, f"{{ scale = {PRIOR} }}"),
        ('{ column = "t" }', '{ scale = { column = "t" } }'),
    ],
)
def test_a_plain_scale_is_the_same_campaign_as_an_sd(tmp_path, old, new):
    assert load(tmp_path, f"noise = {old}").digest == load(tmp_path, f"noise = {new}").digest


def test_a_scale_beside_a_prior_is_the_priors(tmp_path):
    campaign = load(tmp_path, 'noise = { prior = "halfcauchy", scale = 3 }')
    assert str(campaign.prior.axes[1].prior) == "halfcauchy(3) on [0, inf]"


def test_estimated_quantities_have_their_names(tmp_path):
    output = f"noise = {{ scale = {PRIOR}, proportional = {PRIOR}, correlation_length = {PRIOR} }}"
    assert load(tmp_path, output).prior.names == ["a", "noise_y", "noise_proportional_y", "noise_correlation_length_y"]
    ((_, measured),) = load(tmp_path, 'noise = { distribution = "student-t", scale = 1 }').data.observed
    assert measured.noise.parameters == {"dof": 4}


@pytest.mark.parametrize(
    ("output", "table", "values", "sides"),
    [
        ("noise = 1", "t,y\n1,< 0.05\n2,4\n3,≥5e2\n4,<=-3\n5,<NA>\n", [0.05, 4, 500, -3], [-1, 0, 1, -1]),
        ("noise = 1", "t;y\n1;<0,05\n2;4\n3;>1.234,5\n", [0.05, 4, 1234.5], [-1, 0, 1]),
        ("noise = 1", "t y\n1 <0.05\n2 <0.05\n", [0.05, 0.05], [-1, -1]),
        (
            POISSON,
            "t,y\n1,<3\n2,<=3\n3,>3\n4,≥3\n5,<2.5\n6,>2.5\n7,2.0\n",
            [2, 3, 4, 3, 2, 3, 2],
            [-1, -1, 1, 1, -1, 1, 0],
        ),
        (
            'noise = 1\ncensored = { above = "f" }',
            "t,y,f\n1,3,Yes\n2,4,0\n3,5,TRUE\n4,,\n5,6,1.0\n",
            [3, 4, 5, 6],
            [1, 0, 1, 1],
        ),
        (
            'noise = 1\ncensored.above = { column = "f", equals = 0 }',
            "t,y,f\n1,3,0.0\n2,4,2\n3,5,1\n",
            [3, 4, 5],
            [1, 0, 0],
        ),
        ('noise = 1\ncensored.below = { column = "f", equals = false }', "t,y,f\n1,3,no\n2,4,True\n", [3, 4], [-1, 0]),
        (
            'noise = 1\ncensored.below = { column = "f", equals = "ND" }',
            "t,y,f\n1,3,nd\n2,4,\n3,5,J\n",
            [3, 4, 5],
            [-1, 0, 0],
        ),
        ('noise = 1\ncensored.below = { column = "f", equals = "<" }', "t,f,y\n1,<,3\n2,,4\n", [3, 4], [-1, 0]),
        ('noise = 1\ntransform = "log"', "t,y\n1,<1\n2,1\n", [0, 0], [-1, 0]),
    ],
)
def test_censored_values_are_read(tmp_path, output, table, values, sides):
    ((_, measured),) = load(tmp_path, output, table).data.observed
    assert (list(measured.values), list(measured.censored)) == (values, sides)


def test_limits_and_flags_in_a_wide_table_stay_with_their_values(tmp_path):
    output = 'noise = 1\ncensored = { above = "out" }'
    table = "t,y_A,y_B,out_A,out_B\n1,<2,3,0,0\n2,4,5,0,1\n"
    ((_, measured),) = load(
        tmp_path, output, table, observations='coordinate = "t"\nwide = "s"\nexperiment = "s"'
    ).data.observed
    assert (list(measured.values), list(measured.censored)) == ([2, 4, 3, 5], [-1, 0, 0, 1])


@pytest.mark.parametrize(
    ("output", "table", "said"),
    [
        (POISSON, "t,y\n1,3\n2,-1\n", "line 3: 'y' is -1, but a count is a whole number"),
        (POISSON, "t,y\n1,2.5\n2,1\n", "line 2: 'y' is 2.5, but a count"),
        (POISSON, "t,y\n1,2\n2,<0\n", "line 3: 'y' is said to be below 0"),
        ('noise = { distribution = "binomial", trials = 3 }', TABLE, "line 3: 'y' needs 4 successes in 3 trials"),
        (
            'noise = { distribution = "binomial", trials.column = "n" }',
            "t,y,n\n1,3,5\n2,4,\n",
            "line 3: 'n' must be a whole",
        ),
        (DRIFT, "t,y\n1,3\n2,<4\n", "line 3: censored values cannot go with a `correlation_length`"),
        (DRIFT, "t,y\n1,3\n2,4\n1,5\n", "line 4: 'y' has a second value at this t.*`experiment`"),
        ("noise = 1\ndiscrepancy = { scale = 1, length = 1 }", "t,y\n1,>3\n2,4\n", "line 2: .* a discrepancy"),
        ("noise = 1", "t,y\n1,3\n2,<LOD\n", "line 3: '<LOD' in column 'y' is a bound with no number"),
        ("noise = 1", "t,y\n1,3\n<2,4\n", "line 3: '<2' in column 't' is a bound"),
        ('noise = 1\ntransform = "log"', "t,y\n1,3\n2,<0\n", "line 3: 'y' is 0, which has no logarithm"),
        ('noise = 1\ncensored.above = "f"', "t,y,f\n1,3,0\n2,4,2\n", "line 3: '2' in column 'f' .* equals = "),
        ('noise = 1\ncensored.above = "f"', "t,y,f\n1,3,0\n2,4,\n", "line 3: 'f' does not say whether"),
        ('noise = 1\ncensored.above = "f"', "t,y,f\n1,<3,1\n2,4,0\n", "line 2: 'y' is censored both above and below"),
        ('noise = 1\ncensored.above = "flag"', TABLE, "no column 'flag'"),
        ("noise = { proportional = 0.1 }", "t,y\n1,0\n2,4\n", "line 2: 'y' is 0, .* Add a `scale`"),
        (
            'noise = 1\ncensored.above = { column = "f", equals = "censored" }',
            "t,y,f\n1,3,cens\n2,4,\n",
            "no cell of 'f' .*'cens'",
        ),
        ('noise = 1\ncensored.below = "f"', "t,y,f\n1,,1\n2,4,0\n", "line 2: .* Give the limit"),
        ("noise = 1", "t,y\n1,3\n2,BLQ\n", "line 3: 'BLQ' .* like <0.05"),
        ('noise = { distribution = "student-t", sigma = 1 }', TABLE, "is called `scale`"),
        ('noise = { distribution = "lognormal", scale = 1 }', TABLE, 'transform = "log"'),
        ("noise = { proportional = 5 }", TABLE, "not a percentage. Write 0.05"),
        ("noise = { scale = -1 }", TABLE, r"line 9: outputs.y.noise.scale: must be greater than 0"),
        ('noise = { distribution = "poison" }', TABLE, "Did you mean 'poisson'"),
        ("noise = { scale = 1, corelation_length = 2 }", TABLE, "Did you mean 'correlation_length'"),
        ('noise = { scale = { colum = "t" } }', TABLE, "Did you mean 'column'"),
        ('noise = { distribution = "poisson", scale = 1 }', TABLE, "poisson errors take no 'scale'"),
        ("noise = { scale = 1, dof = 3 }", TABLE, 'give distribution = "student-t"'),
        ('noise = { distribution = "student-t" }', TABLE, "need a size"),
        ('noise = { distribution = "binomial" }', TABLE, "need their `trials`"),
        ('noise = { distribution = "negative-binomial" }', TABLE, "need a `dispersion`"),
        ('noise = { distribution = "student-t", lower = 0, upper = 1 }', TABLE, "cannot stand beside a prior"),
        ("noise = { scale = 1, sd = 1 }", TABLE, "'scale' cannot go with 'sd'"),
        (f'{POISSON}\ntransform = "log"', TABLE, "Remove `transform`"),
        (f"{POISSON}\ndiscrepancy = {{ scale = 1, length = 1 }}", TABLE, "cannot be integrated out under those"),
        ("noise = 1\ndiscrepancy = { scale = 1 }", TABLE, "add `length`, the distance along t"),
        ("noise = 1\ndiscrepancy = { scale = 1, length.time = 1 }", TABLE, "'time' is no axis"),
        ("noise = 1\ndiscrepancy = { scale = 1, length = { lower = 1, uper = 2 } }", TABLE, "length.uper: unknown"),
        ("noise = 1\ndiscrepancy.scale = { lower = -1, upper = 1 }", TABLE, "scale: this cannot be negative"),
    ],
)
def test_what_cannot_be_is_refused_with_its_place(tmp_path, output, table, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, output, table)


def test_a_censored_scalar_that_is_filled_down_counts_once(tmp_path):
    table = "run,t,z,y\nA,1,5,>150\nA,2,6,>150\nB,1,7,49\nB,2,8,49\n"
    campaign = load(
        tmp_path, "noise = 1\n[outputs.z]\nnoise = 1", table, observations='coordinate = "t"\nexperiment = "run"'
    )
    output, measured = campaign.data.observed[0]
    assert (output.shape, list(measured.values), list(measured.censored)) == ("scalar", [150, 49], [1, 0])


def test_scalars_have_no_correlation_length(tmp_path):
    with pytest.raises(InputError, match="correlation_length: this needs a curve"):
        load(tmp_path, DRIFT, observations="")


@pytest.mark.parametrize(("output", "table"), [(POISSON, TABLE), ("noise = 1", "t,y\n1,3\n2,<4\n")])
def test_an_embedded_error_takes_only_plain_errors_and_says_so(tmp_path, output, table):
    with pytest.raises(InputError, match=r'cannot go with `error = "embedded"`.* Choose another'):
        load(tmp_path, output, table, method="transposition")


def test_a_simulated_zero_suits_a_value_below_a_limit_under_a_logarithm(tmp_path):
    ((output, measured),) = load(tmp_path, 'noise = 1\ntransform = "log"', "t,y\n1,<0.1\n2,4\n").data.observed
    run = {"t": np.array([1.0, 2]), "y": np.array([0.0, 5])}
    assert np.exp(output.observe(run, "t", measured.coordinate, 0)) == pytest.approx([1e-7, 5])


FIELD = "x [m],z [m],y\n0,0,1\n3,4,2\n0,4,3\n"
ON_FIELD = 'coordinate = ["x", "z"]'


@pytest.mark.parametrize(
    ("length", "suffixes", "values", "distance"),
    [(PRIOR, [""], [2], 2.5), (f"{{ z = {PRIOR}, x = {PRIOR} }}", ["_z", "_x"], [1, 3], 17**0.5)],
)
def test_a_field_takes_one_length_or_one_for_each_coordinate(tmp_path, length, suffixes, values, distance):
    table = "x,z,y\n3,4,2\n0,0,1\n"
    keys = f"length = {length}"
    outputs = {
        "noise_correlation_length_y": f"noise = {{ scale = 1, correlation_length = {length} }}",
        "discrepancy_length_y": f'noise = 1e-6\ndiscrepancy = {{ kernel = "exponential", scale = 1, {keys} }}',
    }
    exact = stats.multivariate_normal(cov=[[1, np.exp(-distance)], [np.exp(-distance), 1]]).logpdf([2, 1])
    for name, output in outputs.items():
        model = load(tmp_path, output, table, observations=ON_FIELD).model
        assert model.prior.names == ["a", *(name + suffix for suffix in suffixes)]
        assert model.errors.log_density({"y": np.zeros((1, 2))}, np.array([[0, *values]])) == pytest.approx(exact)


@pytest.mark.parametrize(
    "output",
    ["noise = {{ scale = 1, correlation_length = {} }}", "noise = 1\ndiscrepancy = {{ scale = 1, length = {} }}"],
)
@pytest.mark.parametrize(
    ("length", "table", "observations", "said"),
    [
        ("{ x = 1 }", FIELD, ON_FIELD, "length: the length along z is missing"),
        ("{ x = 1, zz = 1 }", FIELD, ON_FIELD, "'zz' is no axis .* Did you mean 'z'"),
        ("1", FIELD.replace("z [m]", "z [s]"), ON_FIELD, "one length cannot be in both m and s"),
        ("1", "x,z,y\n" + "".join(f"{n % 50},{n // 50},{n}\n" for n in range(2001)), ON_FIELD, "2,001 values .* 2,000"),
        ("1", "t,y\n1,1\n2,2\n1,3\n", 'coordinate = "t"\npath = true', "between the legs of a path"),
    ],
    ids=["missing", "unknown", "units", "size", "path"],
)
def test_lengths_that_do_not_suit_a_field_are_refused(tmp_path, output, length, table, observations, said):
    with pytest.raises(InputError, match=said):
        load(tmp_path, output.format(length), table, observations=observations)
