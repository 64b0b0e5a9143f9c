"""Calibration problems with wide priors, made from the least-squares problems of Moré and Wild.

The source is "Benchmarking derivative-free optimization algorithms" (SIAM J. Optim. 20, 2009), whose functions are
mostly those of Moré, Garbow and Hillstrom. Its 53 problems are 37 pairs of a function and a size, some with a second
start. Each pair is here once, but for the six of Chebyquad, whose n! equal modes allow no reference.

One rule makes every problem, and it was fixed before any method was tried:

- The truth is the minimiser that is reached from the standard start. Values under 1e-4 count as zero.
- The simulator returns one curve: the model's, for a function that fits data, and otherwise the residuals. Its
  parameters are the magnitudes, and it applies the truth's signs itself.
- The measurements are that curve at the truth, with normal noise. Its sd gives the median parameter a linearised
  posterior sd of 3% (of 1, where the truth is zero), leaving out directions in which the Jacobian is singular.
- Every fourth problem has uniform priors from 0 to 100–1,000 times the truth. The others have log-uniform ones that
  span 2–10 decades, with the truth 10–40% of the way from either end. A truth of zero lies likewise in a uniform
  prior 10–1,000 wide.
- With three or more values a parameter, a coin decides whether the noise is estimated, within 4–8 decades.
- Every third problem is set aside, to be run only for reporting.
"""

import inspect
import itertools
import zlib

import numpy as np

from wide_priors_base import EMULATOR, LogUniform, Problem, Uniform

RELATIVE_SD = 0.03
SINGULAR = 1e-8
"""Singular values below this share of the largest count as zero. The finite differences are good to about 1e-10."""


def linear_full_rank(x):
    padded = np.pad(x, ((0, 0), (0, 45 - x.shape[1])))
    return padded - 2 / 45 * x.sum(axis=1, keepdims=True) - 1


def linear_rank_one(x):
    weighted_sum = x @ np.arange(1, x.shape[1] + 1)
    return np.outer(weighted_sum, np.arange(1, 36)) - 1


def linear_zero_columns(x):
    weighted_sum = x[:, 1:-1] @ np.arange(2, x.shape[1])
    return np.outer(weighted_sum, [*range(34), 0]) - 1


def rosenbrock(x):
    a, b = x.T
    return np.column_stack([10 * (b - a**2), 1 - a])


def helical_valley(x):
    a, b, c = x.T
    turns = np.arctan2(b, a) / (2 * np.pi)
    turns = np.where(turns < -0.25, turns + 1, turns)
    return np.column_stack([10 * (c - 10 * turns), 10 * (np.hypot(a, b) - 1), c])


def powell_singular(x):
    a, b, c, d = x.T
    return np.column_stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def freudenstein_roth(x):
    a, b = x.T
    return np.column_stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((1 + b) * b - 14) * b])


def bard(x):
    a, b, c = x.T[:, :, None]
    u = np.arange(1, 16)
    v = 16 - u
    return a + u / (b * v + c * np.minimum(u, v))


def kowalik_osborne(x):
    a, b, c, d = x.T[:, :, None]
    u = np.array([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return a * u * (u + b) / (u * (u + c) + d)


def meyer(x):
    a, b, c = x.T[:, :, None]
    t = 45 + 5 * np.arange(1, 17)
    return a * np.exp(b / (t + c))


def watson(x):
    degrees = np.arange(x.shape[1])
    powers = (np.arange(1, 30) / 29) ** degrees[:, None]
    polynomial = x @ powers
    derivative = (x * degrees)[:, 1:] @ powers[:-1]
    return np.column_stack([derivative - polynomial**2 - 1, x[:, 0], x[:, 1] - x[:, 0] ** 2 - 1])


def box(x):
    a, b, c = x.T[:, :, None]
    t = np.arange(1, 11) / 10
    return np.exp(-a * t) - np.exp(-b * t) - c * (np.exp(-t) - np.exp(-10 * t))


def jennrich_sampson(x):
    a, b = x.T[:, :, None]
    t = np.arange(1, 11)
    return 2 + 2 * t - np.exp(a * t) - np.exp(b * t)


def brown_dennis(x):
    a, b, c, d = x.T[:, :, None]
    t = np.arange(1, 21) / 5
    return (a + b * t - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2


def brown_almost_linear(x):
    excess = x.sum(axis=1, keepdims=True) - (x.shape[1] + 1)
    return np.column_stack([x[:, :-1] + excess, x.prod(axis=1) - 1])


def osborne_one(x):
    level, first, second, first_rate, second_rate = x.T[:, :, None]
    t = 10 * np.arange(33)
    return level + first * np.exp(-first_rate * t) + second * np.exp(-second_rate * t)


def osborne_two(x):
    columns = x.T[:, :, None]
    t = np.arange(65) / 10
    curve = columns[0] * np.exp(-columns[4] * t)
    for height, sharpness, centre in zip(columns[1:4], columns[5:8], columns[8:11], strict=True):
        curve += height * np.exp(-sharpness * (t - centre) ** 2)
    return curve


def bdqrtic(x):
    count = x.shape[1] - 4
    squares = x**2
    bands = sum((shift + 1) * squares[:, shift : shift + count] for shift in range(4))
    return np.column_stack([3 - 4 * x[:, :count], bands + 5 * squares[:, -1:]])


def cube(x):
    return np.column_stack([x[:, 0] - 1, 10 * (x[:, 1:] - x[:, :-1] ** 3)])


def mancino(x):
    i = np.arange(1, x.shape[1] + 1)
    v = np.sqrt(x[:, :, None] ** 2 + i[:, None] / i)
    angle = np.log(v)
    sine = np.sin(angle)
    cosine = np.cos(angle)
    fifth_powers = sine * np.square(sine**2) + cosine * np.square(cosine**2)
    return 1400 * x + (i - 50) ** 3 + np.sum(v * fifth_powers, axis=2)


def heart(x):
    """The eight equations are the real and imaginary parts of four moments of two dipoles."""
    strengths = x[:, 0:2] + 1j * x[:, 2:4]
    places = x[:, 4:6] + 1j * x[:, 6:8]
    moments = np.column_stack([np.sum(strengths * places**power, axis=1) for power in range(4)])
    misfits = moments - np.array([-0.69 - 0.044j, -1.57 - 1.31j, -2.65 + 2j, -12.6 + 9.48j])
    return np.stack([misfits.real, misfits.imag], axis=2).reshape(len(x), 8)


TRUTHS = [
    (linear_full_rank, [-1] * 9),
    (linear_rank_one, [0.800302, 0.600604, 0.400905, 0.201207, 0.00150905, -0.198189, -0.397887]),
    (linear_zero_columns, [1, 0.556551, 0.334826, 0.113101, -0.108624, -0.330348, 1]),
    (rosenbrock, [1, 1]),
    (helical_valley, [1, 0, 0]),
    (powell_singular, [0, 0, 0, 0]),
    (freudenstein_roth, [11.4128, (2 - 22**0.5) / 3]),
    (bard, [0.0824106, 1.13304, 2.3437]),
    (kowalik_osborne, [0.192807, 0.191282, 0.123057, 0.136062]),
    (meyer, [0.00560964, 6181.35, 345.224]),
    (watson, [-0.0157251, 1.01243, -0.232992, 1.26043, -1.51373, 0.992996]),
    (watson, [0, 0.99979, 0.014764, 0.146342, 1.00082, -2.61773, 4.1044, -3.14361, 1.05263]),
    (watson, [0, 1, -0.000564, 0.347821, -0.156733, 1.05282, -3.24729, 7.28847, -10.2719, 9.07414, -4.54139, 1.01201]),
    (box, [1, 10, 1]),
    (jennrich_sampson, [0.257825, 0.257825]),
    (brown_dennis, [-11.5944, 13.2036, -0.403439, 0.236779]),
    (brown_almost_linear, [1] * 10),
    (osborne_one, [0.37541, 1.93585, -1.46469, 0.0128675, 0.0221227]),
    (osborne_two, [1.31, 0.43155, 0.63366, 0.59943, 0.75418, 0.90429, 1.3658, 4.8237, 2.3987, 4.5689, 5.6753]),
    (bdqrtic, [0.616075, 0.486177, 0.391903, 0.326351, 0, 0, 0, 0]),
    (bdqrtic, [0.625536, 0.485101, 0.367194, 0.285188, 0.330167, 0.377572, 0, 0, 0, 0]),
    (bdqrtic, [0.625142, 0.48582, 0.37125, 0.283504, 0.316947, 0.338733, 0.375921, 0, 0, 0, 0]),
    (bdqrtic, [0.6248, 0.485377, 0.371659, 0.285972, 0.31552, 0.325372, 0.337819, 0.37402, 0, 0, 0, 0]),
    (cube, [1] * 5),
    (cube, [1] * 6),
    (cube, [1] * 8),
    (mancino, [84.2829, 79.206, 74.3364, 69.6711, 65.2072]),
    (mancino, [84.4333, 79.3345, 74.4439, 69.7593, 65.2785, 60.9989, 56.9169, 53.0288]),
    (mancino, [84.5343, 79.4208, 74.516, 69.8184, 65.3264, 61.0375, 56.9487, 53.0561, 49.3547, 45.8389]),
    (mancino, [84.636, 79.508, 74.589, 69.878, 65.374, 61.076, 56.981, 53.083, 49.38, 45.864, 42.528, 39.366]),
    (heart, [-0.311627, -0.378373, 0.328244, -0.372244, -1.28223, 2.4943, 1.55487, -1.38464]),
]

MODEL = """import numpy as np


{source}

def simulate({names}):
    x = np.array([[{names}]]) * {signs}
    with np.errstate(all="ignore"):
        curve = {function}(x)[0]
    return {{"i": np.arange(1, len(curve) + 1), "y": curve}}
"""


def _rounded(value):
    return float(f"{value:.3g}")


def _off_centre(rng):
    """Return a share of the way across a prior that is near neither its centre nor its ends."""
    share = rng.uniform(0.1, 0.4)
    return share if rng.random() < 0.5 else 1 - share


def _around(magnitude, decades, share):
    lower = magnitude * 10 ** (-share * decades)
    return LogUniform(_rounded(lower), _rounded(lower * 10**decades))


def _prior(magnitude, decades, is_plain, rng):
    if magnitude == 0:
        width = 10 ** rng.uniform(1, 3)
        lower = -_off_centre(rng) * width
        return Uniform(_rounded(lower), _rounded(lower + width))
    if is_plain:
        return Uniform(0.0, _rounded(magnitude * 10 ** rng.uniform(2, 3)))
    return _around(magnitude, decades, _off_centre(rng))


class MoreWild(Problem):
    def __init__(self, function, truth, is_plain):
        self.name = f"{function.__name__.replace('_', '-')}-{len(truth)}"
        self.function = function
        self.signs = np.where(np.array(truth) < 0, -1, 1)
        self.truth = np.abs(np.array(truth, dtype=float))
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))

        decades = rng.uniform(2, 10)
        priors = [_prior(magnitude, decades, is_plain, rng) for magnitude in self.truth]
        self.priors = {f"x{index + 1}": prior for index, prior in enumerate(priors)}

        self.noise = _rounded(RELATIVE_SD / self._typical_sd_for_unit_noise())
        curve = self.curves(self.truth[None])[0]
        self.measured = curve + rng.normal(0, self.noise, len(curve))
        if len(curve) >= 3 * len(truth) and rng.random() < 0.5:
            self.noise_prior = _around(self.noise, rng.uniform(4, 8), rng.uniform(0.25, 0.75))

    def _typical_sd_for_unit_noise(self):
        step = 1e-5
        shifts = step * np.diag(np.where(self.truth == 0, 1, self.truth))
        jacobian = (self.curves(self.truth + shifts) - self.curves(self.truth - shifts)).T / (2 * step)
        sds = np.linalg.norm(np.linalg.pinv(jacobian, SINGULAR), axis=1)
        return np.median(sds[sds > SINGULAR * sds.max()])

    @property
    def good_fits(self):
        if self.function is not osborne_two:
            return [self.truth]
        # Its three peaks may come in any order.
        orders = np.array(list(itertools.permutations(range(3))))
        return [self.truth[[0, *(1 + order), 4, *(5 + order), *(8 + order)]] for order in orders]

    def curves(self, values):
        return self.function(values * self.signs)

    def residuals(self, values):
        differences = self.curves(values) - self.measured
        return differences if self.noise_prior else differences / self.noise

    def write(self, folder, seed, method=EMULATOR):
        folder.mkdir(parents=True, exist_ok=True)
        model = MODEL.format(
            source=inspect.getsource(self.function),
            names=", ".join(self.priors),
            signs=self.signs.tolist(),
            function=self.function.__name__,
        )
        (folder / "model.py").write_text(model)
        rows = [f"{index + 1},{value!r}" for index, value in enumerate(self.measured.tolist())]
        (folder / "y.csv").write_text("\n".join(["i,y", *rows, ""]))

        noise = self.noise_prior.toml() if self.noise_prior else self.noise
        lines = [f"seed = {seed}", 'misfit = "ignore"', "[simulator]", 'python = "model.py:simulate"', "[parameters]"]
        lines += [f"{name} = {prior.toml()}" for name, prior in self.priors.items()]
        lines += ["[observations]", 'file = "y.csv"', 'coordinate = "i"']
        lines += ["[outputs.y]", f"noise = {noise}", "[method]", method, ""]
        (folder / "campaign.toml").write_text("\n".join(lines))
        return folder


PROBLEMS = [MoreWild(function, truth, is_plain=index % 4 == 3) for index, (function, truth) in enumerate(TRUTHS)]
SET_ASIDE = PROBLEMS[2::3]
TUNING = [problem for problem in PROBLEMS if problem not in SET_ASIDE]
