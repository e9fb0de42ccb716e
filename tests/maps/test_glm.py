from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from builders import AFFINE, image, noise, voxels
from scipy import linalg, optimize, signal, stats

import groupbayes as gb

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(20), RNG.normal(size=(20, 2))])
PRECISION = np.array([0.2, 1.0, 4.0])
DATA = (RNG.normal(size=(60, 3)) / np.sqrt(PRECISION)) @ DESIGN.T + RNG.normal(size=(60, 20))


def fit(data=DATA, design=DESIGN, **options):
    return gb.fit_maps(image(data), design, progressbar=False, method="plug-in", **options)


def evidence(y, design, precision, noise):
    return stats.multivariate_normal.logpdf(y, cov=design / precision @ design.T + noise)


def ar_covariance(scans, variance, coefficients):
    impulse = signal.lfilter([1], [1, *-np.asarray(coefficients)], np.eye(1, 3000)[0])
    return variance * linalg.toeplitz([impulse[k:] @ impulse[: 3000 - k] for k in range(scans)])


@pytest.mark.parametrize("known", [None, linalg.toeplitz(0.5 ** np.arange(20))])
def test_ratios_equal_differences_of_exact_evidences(known):
    maps = fit(noise_covariance=known)
    precision, shape = maps.prior_precision.to_numpy(), np.eye(20) if known is None else known

    def exact(columns):
        rows = zip(DATA, voxels(maps.noise_variance()), strict=True)
        return np.array(
            [evidence(y, DESIGN[:, columns], precision[columns], v * shape) for y, v in rows]
        )

    for found, expected in [
        (maps.log_evidence(), exact([0, 1, 2])),
        (maps.log_evidence("x1"), exact([1, 2])),
        (maps.log_bayes_factor(["x2", "x3"]), exact([0, 1, 2]) - exact([0])),
        (maps.log_bayes_factor([0, 1, 0], for_null=True), exact([0, 2]) - exact([0, 1, 2])),
        (maps.compare("x2", "x3"), exact([0, 2]) - exact([0, 1])),
    ]:
        np.testing.assert_allclose(voxels(found), expected, rtol=0, atol=1e-8)


def test_separate_fits_agree_when_they_share_the_hyperparameters():
    full = fit()
    shared = {"prior_precision": full.prior_precision, "noise_variance": full.noise_variance()}
    for kept, dropped in ((["x1"], ["x2", "x3"]), ([], ["x1", "x2", "x3"])):
        reduced = fit(design=full.design[kept], constant=False, **shared)
        gap = voxels(full.log_evidence()) - voxels(reduced.log_evidence())
        np.testing.assert_allclose(voxels(full.log_bayes_factor(dropped)), gap, atol=1e-8)


def test_empirical_bayes_finds_the_maximum():
    maps = fit(DATA[:5])
    start = np.log([*maps.prior_precision, *voxels(maps.noise_variance())])

    def loss(logs):
        rows = zip(DATA, np.exp(logs[3:]), strict=False)
        return -sum(evidence(y, DESIGN, np.exp(logs[:3]), v * np.eye(20)) for y, v in rows)

    assert np.abs(optimize.approx_fprime(start, loss, 1e-6)).max() < 2e-3


def test_effect_maps_follow_the_posterior():
    maps, weights = fit(prior_precision=PRECISION, noise_variance=2.0), np.array([0, 1, -1])
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 2 + np.diag(PRECISION))
    effect = stats.norm(
        DATA @ DESIGN / 2 @ covariance @ weights, np.sqrt(weights @ covariance @ weights)
    )
    np.testing.assert_allclose(voxels(maps.probability({"x2": 1, "x3": -1}, 0.3)), effect.sf(0.3))
    np.testing.assert_allclose(voxels(maps.mean(weights)), effect.mean())
    expected = stats.norm.logpdf(0.5, 0, np.sqrt(1.25)) - effect.logpdf(0.5)
    np.testing.assert_allclose(
        voxels(maps.log_bayes_factor([weights, -weights], null=[0.5, -0.5])), expected
    )


@pytest.mark.parametrize("order", [1, 3])
def test_ar_noise_has_the_exact_likelihood_at_its_maximum(order):
    rng = np.random.default_rng(order)
    design = np.column_stack([np.ones(80), np.sin(np.arange(80) / 4)])
    errors = signal.lfilter([1], [1, -0.5, 0.2], rng.normal(size=(30, 80)))
    data = (rng.normal(size=(30, 2)) + np.array([100, 0])) @ design.T + errors
    maps = fit(data, design, ar_order=order)
    precision = maps.prior_precision.to_numpy()
    best = np.append(voxels(maps.noise_variance())[0], voxels(maps.ar_coefficients())[0])

    def exact(p, columns=slice(None)):
        return evidence(
            data[0], design[:, columns], precision[columns], ar_covariance(80, p[0], p[1:])
        )

    assert voxels(maps.log_evidence())[0] == pytest.approx(exact(best), abs=1e-8)
    assert voxels(maps.log_bayes_factor("x2"))[0] == pytest.approx(
        exact(best) - exact(best, [0]), abs=1e-8
    )
    assert np.abs(optimize.approx_fprime(best, exact, 1e-5)).max() < 0.02
    taylor = fit(data, design, ar_order=order, covariance="taylor")
    noise = np.column_stack([voxels(maps.noise_variance()), voxels(maps.ar_coefficients())])

    def variance(p):
        gram = design.T @ np.linalg.solve(ar_covariance(80, p[0], p[1:]), design)
        return np.linalg.inv(gram + np.diag(precision))[1, 1]

    centre = noise.mean(axis=0)
    tangent = variance(centre) + optimize.approx_fprime(centre, variance) @ (best - centre)
    assert voxels(taylor.sd("x2"))[0] ** 2 == pytest.approx(tangent, rel=1e-4)


def test_the_taylor_form_is_the_tangent_at_the_mean_noise():
    maps = fit(covariance="taylor")
    noise, gram = voxels(maps.noise_variance()), DESIGN.T @ DESIGN
    centre = np.linalg.inv(gram / noise.mean() + np.diag(maps.prior_precision))
    slope = centre @ gram @ centre / noise.mean() ** 2
    expected = centre[1, 1] + slope[1, 1] * (noise - noise.mean())
    np.testing.assert_allclose(voxels(maps.sd("x2")) ** 2, expected, rtol=1e-7)


def test_files_masks_chunks_and_executors_change_nothing(tmp_path, monkeypatch):
    data = np.vstack([np.tile(DATA, (3, 1)), np.zeros(20), np.where(np.arange(20) == 7, np.nan, 1)])
    whole = fit(data).log_bayes_factor("x2")
    assert np.isnan(voxels(whole)).tolist() == [False] * 180 + [True] * 2
    np.testing.assert_array_equal(whole.affine, AFFINE)
    for index, volume in enumerate(data.T):
        nib.Nifti1Pair.from_image(image(volume)).to_filename(tmp_path / f"con_{index}.img")
    monkeypatch.setattr("groupbayes.maps.glm._CHUNK_VALUES", 1)
    monkeypatch.setattr("groupbayes.images.stack._IN_MEMORY", 1)
    with ThreadPoolExecutor(2) as pool, pytest.warns(gb.ConvergenceWarning, match="2 voxels of"):
        maps = gb.fit_maps(
            tmp_path / "con_*", DESIGN, mask=image(np.ones(182)), executor=pool, method="plug-in"
        )
    np.testing.assert_allclose(voxels(maps.log_bayes_factor("x2")), voxels(whole), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The prior of")
def test_factors_become_indicators(tmp_path):
    frame = pd.DataFrame(
        {"subject": range(20), "bin": [10, 2] * 10, "side": list("lr" * 5 + "rl" * 5)}
    )
    frame.to_csv(tmp_path / "design.csv", index=False, sep=";")
    design = fit(design=tmp_path / "design.csv", factors=["bin"]).design
    assert list(design) == ["bin[2]", "bin[10]", "side[l]", "side[r]"]
    assert design.iloc[0].tolist() == [0, 1, 1, 0]


def test_bad_requests_name_the_cause():
    volumes, maps = [image(each) for each in DATA.T], fit()
    moved = nib.Nifti1Image(np.asarray(volumes[0].dataobj), AFFINE + np.eye(4, k=3))
    for call, message in [
        (lambda: gb.fit_maps([*volumes[1:], moved], DESIGN), "Image 20 is not on the grid.*1 mm"),
        (lambda: gb.fit_maps([*volumes[1:], image(np.ones(5))], DESIGN), r"shape is \(5, 1, 1\)"),
        (lambda: gb.fit_maps([*volumes[1:], image(DATA[:, 0] * np.nan)], DESIGN), "Image 20"),
        (lambda: fit(design=DESIGN[:19]), "19 rows, but there are 20"),
        (lambda: fit(design=np.eye(20)), "nothing to estimate the noise"),
        (lambda: fit(ar_order=9), "scans"),
        (lambda: maps.log_bayes_factor([1, 0]), "2 weights, but there are 3"),
        (lambda: maps.log_bayes_factor([0, 0, 0]), "not zero"),
        (lambda: maps.log_bayes_factor("age"), "Choose among x1"),
        (lambda: maps.probability(["x1", "x2"]), "one row"),
    ]:
        with pytest.raises(gb.InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:The prior of bin")  # those without a response
@pytest.mark.slow
def test_the_faces_agree_with_separate_fits(shared):
    folder = shared / "data" / "faces"
    images = nib.load(folder / "fir.nii.gz", keep_file_open=True)
    options = {"method": "plug-in", "progressbar": False}
    full = gb.fit_maps(images, folder / "fir_design.csv", factors="bin", **options)
    late = ["bin[4]", "bin[5]", "bin[6]"]
    reduced = gb.fit_maps(images, full.design.drop(columns=late), constant=False, **options)
    separate = voxels(full.log_evidence()) - voxels(reduced.log_evidence())
    assert pd.Series(separate).corr(pd.Series(voxels(full.log_bayes_factor(late)))) >= 0.99
    analyze = gb.fit_maps(folder / "canonical" / "con_*.img", np.ones(12), progressbar=False)
    assert 9 < np.nanmax(voxels(analyze.log_bayes_factor([1]))) < 15  # 239 if plugged in
    assert "nan" not in str(analyze.diagnostics)


def test_a_column_that_says_who_is_a_patient_is_a_regressor(tmp_path):
    rows = "".join(f"s{n},1,{n % 2}\n" for n in range(8))
    (tmp_path / "design.csv").write_text("subject,mean,patient\n" + rows)
    data = image(noise(40, 8) + noise(40, 1, seed=1) + noise(40, 1, seed=2) * (np.arange(8) % 2))
    maps = gb.fit_maps(data, tmp_path / "design.csv", progressbar=False)
    assert list(maps.design) == ["mean", "patient"]


def test_a_column_of_remarks_is_no_regressor():
    design, options = pd.DataFrame({"mean": np.ones(8), "Notes": "ok"}), {"prior_precision": 1.0}
    maps = gb.fit_maps(image(noise(40, 8) + 1), design, progressbar=False, **options)
    assert list(maps.design) == ["mean"]
    with pytest.raises(gb.InputError, match="scanner is the same text in every row"):
        gb.fit_maps(image(noise(40, 8) + 1), design.assign(scanner="Prisma"), progressbar=False)
