"""The identified error model, and spectra."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import calibrant
from calibrant import InputError
from calibrant.model.data.spectrum import Spectrum
from calibrant.model.errors import identification
from calibrant_flows.options import Options
from calibrant_flows.studies.synthesize import write_synthetic_campaign
from helpers import assert_matches, codes, decay, edit, write_csv
from inline import run_inline, session_for
from suspension import held_out

T = np.linspace(0, 4, 30)
ROOT = np.linalg.cholesky(0.05**2 * np.exp(-np.abs(T - T[:, None])))


def test_stationarisation_is_the_papers_sum_and_stays_positive():
    covariance = np.cov(np.random.default_rng(0).normal(size=(3, 10)), rowvar=False)
    found = identification.stationarised(covariance, [5, 5])
    np.testing.assert_allclose(found[1, 5 + 3], sum(covariance[k, 5 + k + 2] for k in range(3)) / 5)
    np.testing.assert_allclose(found[5 + 4, 5], covariance[9, 5] / 5)
    for sizes in ([5, 5], [7, 2, 1]):
        assert np.linalg.eigvalsh(identification.stationarised(covariance, sizes)).min() > -1e-12


def test_with_few_curves_it_projects_held_out_errors_better_than_pca():
    rng, root = np.random.default_rng(0), np.kron([[1, 0], [0.6, 0.8]], ROOT * np.linspace(1, 1.5, 30)[:, None])
    shares = np.array([held_out(rng.normal(size=(200, 60)) @ root.T, [30, 30], 12, 5) for _ in range(5)])
    assert (shares[:, 0] < 0.95 * shares[:, 1]).all()


def biased(folder, method):
    """Six experiments, and 32 at known parameters, whose errors have a mean and a long memory."""
    rng = np.random.default_rng(1)
    decay(folder, method)
    for name, count, a in (("observations", 6, 2.3), ("reference", 32, 2.0)):
        y = a * np.exp(-0.7 * T) + 0.2 * np.sin(T) + rng.normal(size=(count, 30)) @ ROOT.T
        write_csv(folder / f"{name}.csv", shot=np.repeat(np.arange(count), 30), t=np.tile(T, count), y=y.ravel())
    edit(folder, 'coordinate = "t"', 'coordinate = "t"\nexperiment = "shot"')
    edit(
        folder,
        "noise = 0.05",
        'noise = "identified"\n[reference]\nfile = "reference.csv"\nparameters = { a = 2, b = 0.7 }',
    )
    return folder


def dense(campaign, values):
    model, y = campaign.data.identified.model, campaign.data.observed[0][1].values.reshape(6, 30)
    coefficients = (y - values[:, :1, None] * np.exp(-values[:, 1:, None] * T) - model.mean) @ linalg.pinv(
        model.colour
    ).T
    covariance = model.inflation * np.kron(np.eye(6) + 1 / 32, np.eye(8))
    return stats.multivariate_normal(cov=covariance).logpdf(coefficients.reshape(len(values), -1))


@pytest.mark.parametrize("method", ["direct", "emulator", "likelihood-surrogate"])
@pytest.mark.long
def test_every_method_samples_the_pseudo_density_with_the_means_error_integrated_out(tmp_path, method):
    summary = (result := run_inline(biased(tmp_path, f'name = "{method}"'))).summary()
    grid = np.stack(np.meshgrid(np.linspace(2.1, 2.5, 120), np.linspace(0.6, 0.8, 120)), axis=-1).reshape(-1, 2)
    with session_for(tmp_path) as session:
        campaign = session.identify_errors()
        if method == "direct":
            np.testing.assert_allclose(
                campaign.model.log_likelihood(grid[::999]), dense(campaign, grid[::999]), rtol=1e-9
            )
    weights = np.exp(dense(campaign, grid) - dense(campaign, grid).max())
    means, sds = np.average(grid, 0, weights), np.sqrt(np.cov(grid.T, aweights=weights, ddof=0).diagonal())
    assert_matches(summary, dict(zip("ab", zip(means, sds, strict=True), strict=True)))
    assert abs(means[0] - 2.3) < 3 * sds[0]
    assert (codes(summary), summary["error_model"]["components"]) == ([], 8)
    tree = result.to_datatree()
    residuals = tree["observed_data"]["y"] - tree["posterior_predictive"]["y"].mean(["chain", "draw"])
    assert float(np.sqrt((residuals**2).mean())) < 0.06


def test_estimates_with_an_estimated_covariance_are_as_sure_as_they_claim():
    rng, slope, scores = np.random.default_rng(0), np.exp(-T), []
    for _ in range(300):
        model = identification.error_model(rng.normal(size=(20, 30)) @ ROOT.T, [30], 8, 0.0)
        mean, along = (rng.normal(size=(20, 30)) @ ROOT.T).mean(axis=0) - model.mean, model.whitener @ slope
        scores.append(along @ model.whitener @ mean / np.sqrt(along @ along * model.inflation * 2 / 20))
    assert 0.75 < np.std(scores) < 1.08


@pytest.mark.parametrize(
    ("file", "old", "new", "said"),
    [
        ("campaign.toml", "a = 2, b = 0.7", "a = 2", "give the value that b had"),
        ("campaign.toml", "[reference]", "[reference]\ncomponents = 20", "32 experiments support at most 15"),
        ("campaign.toml", '"identified"', "0.1", "no output uses it"),
        ("reference.csv", "\n3,4.0,", "\n3,3.9,", "the same coordinates in every experiment"),
    ],
)
def test_a_reference_that_cannot_serve_is_refused(tmp_path, file, old, new, said):
    edit(biased(tmp_path, 'name = "direct"') / file, old, new)
    with pytest.raises(InputError, match=said):
        calibrant.load(tmp_path)


def signal(t):
    return np.exp(-((t - 2) ** 2) * 9) * np.sin(12 * t)


@pytest.mark.parametrize("jitter", [0, 0.002])
def test_the_spectrum_is_the_papers_integral_on_even_and_uneven_samples(jitter):
    times = np.arange(400) / 100 + jitter * np.sin(np.arange(400) / 9)
    spectrum = Spectrum.create([times], [1, 3], None)
    parts = [
        integrate.quad(lambda t, f=f: signal(t) * np.exp(-2j * np.pi * f * t), 0, 4, complex_func=True)[0]
        for f in spectrum.frequencies
    ]
    np.testing.assert_allclose(found := spectrum(signal(times), 0), 10 * np.log10(np.abs(parts) / 2), atol=0.02)
    change = np.linspace(-2, 2, len(found))
    np.testing.assert_allclose(spectrum(spectrum.shifted(signal(times), 0, change), 0), found + change, atol=1e-6)


@pytest.mark.parametrize("method", ["direct", "emulator"])
@pytest.mark.long
def test_a_spectrum_forgives_a_delay_that_would_wreck_the_fit(tmp_path, method):
    t = np.arange(256) / 8
    decay(tmp_path, f'name = "{method}"', body="return {'y': a * np.exp(-b * t)}")
    write_csv(tmp_path / "observations.csv", t=t, y=np.roll(2 * np.exp(-0.7 * t), 40))
    edit(tmp_path, "noise = 0.05", 'transform = "spectrum"\nband = [0, 1]\nbins = 16\nnoise = 0.1')
    summary = (result := run_inline(tmp_path)).summary()
    assert [summary["parameters"][name]["mean"] for name in "ab"] == pytest.approx([2, 0.7], abs=0.01)
    assert result.to_datatree()["observed_data"]["y_frequency"].size == 16
    if method == "direct":
        made = calibrant.load(
            write_synthetic_campaign(calibrant.load(tmp_path), "made", {"a": 2, "b": 0.7}, 0, Options(1, quiet=True))
        )
        errors = made.data.observed[0][1].values - calibrant.load(tmp_path).data.observed[0][1].values
        assert errors.std() == pytest.approx(0.1, rel=0.4)
    edit(tmp_path, "[0, 1]", "[0, 5]")
    with pytest.raises(InputError, match="too coarsely for more than 4"):
        calibrant.load(tmp_path)


def test_an_emulator_refuses_signals_at_unlike_times_before_any_run(tmp_path):
    t = np.append(np.arange(64) / 8, np.arange(64) / 7)
    write_csv(decay(tmp_path) / "observations.csv", shot=np.repeat([1, 2], 64), t=t, y=np.exp(-t))
    edit(tmp_path, "noise = 0.05", 'transform = "spectrum"\nband = [0, 1]\nnoise = 0.1')
    edit(tmp_path, 'coordinate = "t"', 'coordinate = "t"\nexperiment = "shot"')
    with pytest.raises(InputError, match="signals sampled at different times"):
        calibrant.load(tmp_path)
