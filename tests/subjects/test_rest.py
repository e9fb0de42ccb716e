"""Spectral DCM: its spectra, its likelihood, and series as users have them."""

import json

import numpy as np
import pandas as pd
import pytest
from builders import noise
from scipy import integrate, signal

import groupbayes as gb
from groupbayes.subjects.rest.arrays import rest_network
from groupbayes.subjects.rest.simulation import band_passed, resting_series, stable_draws
from groupbayes.subjects.rest.spectra import (
    cross_spectra,
    links_of,
    rest_parameters,
    spm_frequencies,
)

NETWORK, TR, SCANS = rest_network(None, ("R1", "R2", "R3")), 2.0, 240
QUIET = {"random_seed": 1, "progressbar": False, "cores": 1}


@pytest.fixture(scope="module")
def simulated():
    """Subjects from SPM's priors, and their series."""
    rng = np.random.default_rng(0)
    theta = stable_draws(NETWORK, np.full((60, 9), 1 / 128), 0.125, rng)
    return theta, sum(resting_series(NETWORK, theta, TR, SCANS, rng))


def likelihoods(series, theta, **options):
    return gb.Study.from_rest(series, tr=TR, **options)._subjects.log_likelihood(theta)


def test_the_spectra_are_those_of_spm(shared):
    forward = json.loads((shared / "reference/spm_spectral.json").read_text())["forward"]
    given, hz, expected = forward["parameters"], np.array(forward["hz"]), forward["csd_before_mar"]
    rest = [given[name] for name in ("decay", "transit", "epsilon", "a", "b", "c")]
    theta = np.hstack([np.array(given["A"])[links_of(NETWORK)], *rest, np.zeros(3)])
    found = cross_spectra(theta[None], NETWORK, hz, spm_frequencies(128, 2.5))[0]
    np.testing.assert_allclose(found.real, expected["real"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.imag, expected["imag"], rtol=0, atol=1e-10)


@pytest.mark.slow
def test_the_spectra_are_those_of_series_from_the_nonlinear_model():
    theta = rest_parameters(NETWORK).mean + 0.15 * noise(24, seed=1)
    rng, copies, length = np.random.default_rng(1), 40, 1024
    series = sum(resting_series(NETWORK, np.tile(theta, (copies, 1)), 1.0, length, rng))
    hz, measured = signal.csd(series[..., None, :], series[..., None], nperseg=256, axis=1)
    band = (hz > 0.015) & (hz < 0.125)
    expected = cross_spectra(theta[None], NETWORK, hz[band], spm_frequencies(length, 1.0))[0]
    errors = measured[:, band].mean(axis=1) - expected.mean(axis=0)
    for part in (errors.real, errors.imag):
        assert (np.abs(part.mean(0)) <= 4 * part.std(0) / np.sqrt(copies) + 1e-12).all()


def test_the_likelihood_is_a_gaussian_with_its_gain_integrated_out(simulated):
    subjects = gb.Study.from_rest(simulated[1][:1], tr=TR)._subjects
    recording, theta = subjects.recordings[0], subjects.parameters.mean + 0.05 * noise(1, 24)
    total, spectra = 0.0, cross_spectra(theta, NETWORK, recording.hz, recording.grid)[0]
    for d, covariance, weight in zip(
        recording.coefficients, spectra, recording.weights, strict=True
    ):
        square = (d.conj() @ np.linalg.solve(covariance, d)).real / np.linalg.norm(d) ** 2
        mass = integrate.quad(lambda r, q=square: r**5 * np.exp(-q * r * r), 0, np.inf)[0]
        total += weight * np.log(mass / np.pi**3 / np.linalg.det(covariance).real)
    assert subjects.log_likelihood(theta)[0] == pytest.approx(total, abs=1e-6)


def test_the_gradient_is_exact_up_to_instability_where_the_likelihood_ends(simulated):
    subjects = gb.Study.from_rest(
        simulated[1][:4], tr=TR, a=[[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    )._subjects
    theta = subjects.parameters.mean + 0.01 * noise(4, 22)
    theta[:, [1, 2]] = [
        [0.1, -0.2],
        [0.47, 0.47],
        [0.9, -0.9],
        [0.6, 0.6],
    ]  # slow; ringing; unstable
    values, gradient = subjects.gradient(theta)
    assert np.isfinite(values).tolist() == [True, True, True, False]
    for step, slopes in zip(1e-6 * np.eye(22), gradient[:3].T, strict=True):
        up, down = (subjects.log_likelihood(theta + each)[:3] for each in (step, -step))
        np.testing.assert_allclose(slopes, (up - down) / 2e-6, atol=1e-5, rtol=1e-6)


def test_scale_mean_trend_and_confounds_change_nothing(simulated):
    theta, series = (each[:3] for each in simulated)
    confounds = noise(3, SCANS, 4).cumsum(axis=1) / 30
    changed = 1e3 * (series + 0.3 * confounds @ noise(4, 3)) + 5e4 + np.arange(SCANS)[:, None]
    before, after = (
        likelihoods(each, theta, confounds=list(confounds)) for each in (series, changed)
    )
    np.testing.assert_allclose(after, before, atol=1e-6)


def censored(series):
    series = series.copy()
    series[np.repeat(np.random.default_rng(0).random((len(series), SCANS // 3)) < 0.15, 3, 1)] = (
        np.nan
    )
    return series


def ideal(series):
    hz = np.fft.rfftfreq(SCANS, TR)[:, None]
    return np.fft.irfft(np.fft.rfft(series, axis=1) * (hz > 0.02) * (hz < 0.08), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "top"),
    [
        (lambda y: y, 0.125),
        (lambda y: band_passed(y, (0.01, 0.08), TR), 0.08),
        (ideal, 0.08),
        (censored, 0.125),
        (lambda y: y / y.std(axis=1, keepdims=True), 0.125),
        (lambda y: censored(band_passed(y, (0.01, 0.08), TR)), 0.08),
    ],
    ids=["unfiltered", "butterworth", "ideal", "censored", "standardised", "both"],
)
def test_intervals_cover_whatever_the_filter(simulated, change, top):
    """By Laplace's approximation, which is close here."""
    theta, series = simulated
    subjects = gb.Study.from_rest(change(series), tr=TR)._subjects
    assert np.median([each.hz[-1] for each in subjects.recordings]) == pytest.approx(top, abs=0.007)
    priors = subjects.parameters
    peak = np.tile(priors.mean, (len(theta), 1))
    for _ in range(12):
        _, _, gradient, precision = subjects.expand(peak)
        covariance = np.linalg.inv(precision + np.diag(1 / priors.variance))
        peak += 0.7 * np.einsum(
            "nij,nj->ni", covariance, gradient - (peak - priors.mean) / priors.variance
        )
    errors, sds = (peak - theta)[:, :9], np.sqrt(covariance.diagonal(0, 1, 2))[:, :9]
    assert np.mean(np.abs(errors) < 1.96 * sds) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / errors.size)
    assert np.sqrt(np.mean(errors**2)) < 0.11


def test_a_confound_that_marks_one_scan_censors_it(simulated):
    theta, series = (each[:2] for each in simulated)
    spiked, gapped = series.copy(), series.copy()
    spiked[:, 50], gapped[:, 50] = 40.0, np.nan
    marked = likelihoods(spiked, theta, confounds=np.eye(SCANS)[:, [50]])
    np.testing.assert_allclose(marked, likelihoods(gapped, theta))


def test_subjects_and_regions_are_matched_by_label(simulated):
    theta, series = simulated[0][:2], [simulated[1][0], simulated[1][1, ::2]]
    tables = {
        n: pd.DataFrame(e, columns=["x", "y", "z"]) for n, e in zip("ba", series, strict=True)
    }
    study = gb.Study.from_rest(
        tables | {"a": tables["a"][["z", "x", "y"]]}, tr={"a": 4.0, "b": 2.0}
    )
    assert (study.subjects, study.priors.index[1]) == (["b", "a"], "A:x->y")
    plain = gb.Study.from_rest(series, tr=[2.0, 4.0])._subjects
    np.testing.assert_array_equal(
        study._subjects.log_likelihood(theta), plain.log_likelihood(theta)
    )


def with_value(series, place, value):
    series = series.copy()
    series[place] = value
    return series


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y[:, :40], {}, "sub-1: the series are too short to inform A: 80 s"),
        (lambda y: band_passed(y, (0.008, 0.035), TR), {}, "sub-1: the series are too smooth"),
        (lambda y: y, {"tr": 2000}, "seconds, not milliseconds"),
        (lambda y: y, {"band": (0.1, 0.01)}, "band must be a low and a high"),
        (lambda y: y.mT, {}, "more columns than rows"),
        (
            lambda y: with_value(y, (1, 11, 2), np.nan),
            {},
            "sub-2: region R3 has no value at scan 12",
        ),
        (lambda y: with_value(y, np.s_[1, :130], np.nan), {}, "sub-2: 130 of its 240 scans"),
        (lambda y: with_value(y, np.s_[0, :, 1], 3.0), {}, "sub-1: region R2 is constant"),
        (lambda y: y - y.mean(axis=2, keepdims=True), {}, "a sum of the others"),
        (lambda y: y[[0, 0]], {}, "sub-2: its series are those of sub-1"),
        (lambda y: y, {"confounds": np.ones((7, 1))}, "each of the 240 scans"),
    ],
)
def test_series_that_cannot_inform_are_refused(simulated, change, options, message):
    with pytest.raises(gb.InputError, match=message):
        gb.Study.from_rest(change(simulated[1][:2]), **{"tr": TR} | options)


@pytest.mark.slow
def test_the_pymc_model_has_the_likelihood_and_its_gradient(simulated):
    study = gb.Study.from_rest(simulated[1][:2], tr=TR)
    model = gb.build_model(study, "independent")
    (name,) = point = model.initial_point()
    likelihood = model.potentials[0].sum()
    theta, value = model.replace_rvs_by_values([model["theta"], likelihood])
    found = model.compile_fn([theta, value], inputs=model.value_vars)(point)
    expected, gradient = study._subjects.gradient(found[0])
    assert found[1] == pytest.approx(expected.sum())
    steps = 1e-6 * noise(*point[name].shape)
    logp = model.compile_logp()
    change = logp({name: point[name] + steps}) - logp({name: point[name] - steps})
    assert model.compile_dlogp()(point) @ steps.ravel() == pytest.approx(change / 2, rel=1e-5)
    assert np.abs(gradient).max() > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_a_brief_fit_finds_the_subgroups_and_is_shown_saved_and_assigned(tmp_path):
    study, truth = gb.simulate("rest", random_seed=1)
    seen, new = study.select(study.subjects[4:-4]), study.select(study.subjects[::39])
    fit = gb.fit(seen, draws=60, tune=100, chains=2, **QUIET)
    assert fit.cluster_count["probability"].idxmax() == 2
    assert fit.purity(truth.labels[seen.subjects]).balanced_purity > 0.9
    fit = gb.load(fit.save(tmp_path / "fit.nc"))
    homes = fit.assign(new, draws=50, tune=50, chains=2, random_seed=1).assignments.idxmax(axis=1)
    assert homes.tolist() == fit.assignments.idxmax(axis=1).iloc[[0, -1]].tolist()
    assert len(fit.plot("spectra", subjects=seen.subjects[:1]).axes) == 9
    page = gb.write_report(fit, tmp_path / "report").read_text()
    assert "cross-spectra" in page
    assert "Whittle" in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_runs_and_sessions_have_effects_and_evidence(simulated):
    names = list("abcdef")
    first, second, third = (
        gb.Study.from_rest(simulated[1][start : start + 6], tr=TR, subjects=names)
        for start in (0, 6, 12)
    )
    study = gb.Study.from_sessions({"before": gb.Study.from_runs([first, second]), "after": third})
    brief = {"draws": 20, "tune": 20, "chains": 2, **QUIET}
    result = gb.compare_clusters(study, [1], clustered="A:R1->*", target_se=5, **brief)
    assert np.isfinite(result.table["log_evidence"]).all()
    assert result.best.effects.loc["after"].index.tolist() == ["A:R1->R1", "A:R1->R2", "A:R1->R3"]
    assert result.best.plot("spectra", subjects=["a"]).axes
