from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from builders import array_study, image, noise, two_groups
from scipy import stats

import groupbayes as gb
from groupbayes.core.diagnostics import statistic
from groupbayes.core.saved import read_tree, write_tree
from groupbayes.tables.csv import write_csv

SAVED = Path(__file__).parent / "saved"


def test_a_fit_comes_back_whole_and_opens_in_arviz(dcm_fit, tmp_path):
    fit, _ = dcm_fit
    loaded = gb.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_equal(loaded.idata, fit.idata)
    assert (repr(loaded), loaded.settings) == (repr(fit), fit.settings)
    with az.from_netcdf(tmp_path / "fit.nc") as opened:
        assert opened["posterior"]["theta"].shape == (2, 200, 12, 10)


def test_a_comparison_and_its_fits_come_back(comparison, tmp_path):
    loaded = gb.load(comparison.save(tmp_path / "all.nc"))
    pd.testing.assert_frame_equal(loaded.table, comparison.table)
    for clusters, fit in loaded.fits.items():
        assert repr(gb.load(fit.save(tmp_path / f"{clusters}.nc"))) == repr(
            comparison.fits[clusters]
        )


@pytest.mark.parametrize(("draws", "tune"), [(20, 10), (2, 0)])
@pytest.mark.usefixtures("mock_evidence")
def test_too_few_draws_are_marked_in_the_result_and_the_file(tmp_path, draws, tune):
    with pytest.warns(gb.ConvergenceWarning, match="ESS") as caught:
        fit = gb.fit(two_groups(), 2, draws=draws, tune=tune, random_seed=1, progressbar=False)
    assert caught.pop(gb.ConvergenceWarning).filename == __file__
    for result in (fit, gb.load(fit.save(tmp_path / "fit.nc"))):
        assert not result.diagnostics.converged
        assert "NOT CONVERGED" in repr(result)


def test_format_1_still_opens():
    fit, comparison = gb.load(SAVED / "fit-format-1.nc"), gb.load(SAVED / "comparison-format-1.nc")
    assert fit.idata["posterior"]["noise_sd"].shape == (2, 6, 4, 2)
    assert fit.assignments.sum(axis=1).round(9).eq(1).all()
    assert (fit.settings["random_seed"], fit.diagnostics.converged) == (1, False)
    assert list(comparison.table.index) == ["independent", 1, 2]
    assert comparison.best.clusters == 2
    assert "temperature" in comparison.ladders[2]["gaussian"].dims


def test_a_format_1_fit_answers_under_its_own_model():
    fit = gb.load(SAVED / "fit-format-1.nc")
    about = fit.settings["subject_model"]
    study = array_study(convention=about["convention"], regions=about["regions"])
    white = study.with_priors(noise=gb.NoisePrior(autocorrelated=False))
    with pytest.warns(gb.ConvergenceWarning):
        test = fit.savage_dickey("A:V1->V5")
    with pytest.warns(gb.ConvergenceWarning):
        default, told = (
            fit.assign(each, draws=6, tune=6, random_seed=1) for each in (study, white)
        )
    xr.testing.assert_equal(default.idata, told.idata)
    assert test.log_bayes_factor == pytest.approx(
        -0.5508945212197524
    )  # as the release that wrote it gives
    assert fit.plot().axes


def test_a_file_is_replaced_only_on_request_and_only_when_complete(tmp_path, monkeypatch):
    result, path = gb.load(SAVED / "models-format-1.nc"), tmp_path / "result.nc"
    path.write_text("precious")
    with pytest.raises(gb.InputError, match="overwrite=True"):
        result.save(path)

    def fail_midway(target, content):
        target.write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(Path, "write_bytes", fail_midway)
    with pytest.raises(gb.InputError, match="disk full"):
        result.save(path, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["precious"]


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text.nc").write_text("hello")
    xr.Dataset().to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    xr.Dataset(attrs={"groupbayes_format": 99}).to_netcdf(tmp_path / "future.nc", engine="h5netcdf")
    for name, message in [
        ("gone", "not a file"),
        ("text", "not a readable"),
        ("plain", "not a groupbayes"),
        ("future", "Upgrade"),
    ]:
        with pytest.raises(gb.InputError, match=f"{name}.nc.*{message}"):
            gb.load(tmp_path / f"{name}.nc")


def test_names_are_not_formulas_in_a_spreadsheet(tmp_path):
    write_csv(pd.DataFrame({"@x": [-1.5, 2.0]}, ["=1+1", "Zoë"]), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text("utf-8-sig").splitlines() == [
        ",'@x",
        "'=1+1,-1.5",
        "Zoë,2.0",
    ]


def test_many_draws_are_saved_in_single_precision_unless_that_would_show(tmp_path):
    rng, dims = np.random.default_rng(0), ("chain", "draw", "row", "column")
    white = rng.normal(size=(4, 13_000, 2, 2))
    white[0, 0, 0, 0] = np.nan
    singular = rng.gamma(2, size=(4, 13_000, 1, 1)) * (1 + 1e-9 * np.eye(2))
    arrays = {"theta": white, "offset": 1e6 + white, "cluster_covariance": singular}
    tree = xr.DataTree(xr.Dataset({name: (dims, each) for name, each in arrays.items()}))
    tree.attrs["groupbayes_format"] = 1
    loaded = read_tree(write_tree(tree, tmp_path / "draws.nc", False))
    assert loaded["theta"].dtype == float
    np.testing.assert_array_equal(loaded["theta"], white.astype("f4"))
    for name in ("offset", "cluster_covariance"):
        np.testing.assert_array_equal(loaded[name], arrays[name])


def first_bayes_factors(fit):
    """For the first parameter, and for the first two together."""
    names = fit.settings["clustered"]
    return [fit.savage_dickey(each).log_bayes_factor for each in (names[0], names[:2])]


# What the release that wrote them gives.
@pytest.mark.parametrize(
    ("name", "single", "joint"),
    [
        ("covariates-format-1", -0.244966, -1.026950),
        ("covariates-format-2", -0.759904, -0.308350),
        ("auto-format-2", -1.424050, -2.624968),
        ("robust-format-2", -1.125279, -2.113087),
        ("sessions-format-2", -1.514617, -3.257335),
    ],
)
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_older_fits_give_the_bayes_factors_of_their_own_models(name, single, joint):
    fit = gb.load(SAVED / f"{name}.nc")
    assert first_bayes_factors(fit) == pytest.approx([single, joint], abs=1e-6)
    assert not fit.shape["skewness"].any()


@pytest.mark.parametrize(
    ("name", "single", "joint"),
    [("auto-format-3", -1.616036, -2.713945), ("covariates-format-3", 1.088097, 1.795045)],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_fits_of_format_3_give_the_bayes_factors_that_they_gave_when_saved(name, single, joint):
    fit = gb.load(SAVED / f"{name}.nc")
    assert first_bayes_factors(fit) == pytest.approx([single, joint], abs=1e-4)


def test_a_format_2_fit_weighs_its_differences_as_it_did():
    found = gb.load(SAVED / "covariates-format-2.nc").differences["probability"]
    assert found.tolist() == pytest.approx([0.319669, 0.367192, 0.383084, 0.332924], abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_a_robust_fit_of_format_2_assigns_under_its_student_t():
    fit = gb.load(SAVED / "robust-format-2.nc")
    names, coding = fit.settings["clustered"], fit.settings["covariates"]
    study = gb.Study.from_estimates([[14.0, 0.0]], 4.0, parameters=names)
    usual = pd.DataFrame([coding["centres"]], study.subjects, coding["names"])
    theta = fit.assign(study, covariates=usual, random_seed=1).idata["posterior"]["theta"].values
    grid = np.stack(np.meshgrid(np.linspace(-5, 25, 150), np.linspace(-10, 10, 100)), axis=-1)
    means, shapes = (
        np.concatenate(fit.idata["posterior"][name].values)[:, 0]
        for name in ("cluster_mean", "cluster_covariance")
    )
    density = sum(
        stats.multivariate_t.pdf(grid, *each, 4) for each in zip(means, shapes, strict=True)
    )
    density *= stats.multivariate_normal.pdf(grid, [14, 0], 4)
    errors = theta.mean(axis=(0, 1)) - np.tensordot(density, grid, 2) / density.sum()
    np.testing.assert_array_less(np.abs(errors), 4 * statistic("mcse", theta, method="mean"))


def test_a_disk_that_fills_leaves_the_result_and_the_older_file(tmp_path):
    """The system refuses to write past a size, as it does when no space is left."""
    resource = pytest.importorskip("resource")
    result, path = gb.load(SAVED / "fit-format-1.nc"), tmp_path / "fit.nc"
    path.write_text("precious")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(gb.InputError, match="cannot be written"):
            result.save(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["precious"]
    assert repr(gb.load(result.save(path, overwrite=True))) == repr(result)


def test_saved_maps_name_their_images_without_the_folders_above(tmp_path):
    folder = tmp_path / "Jane Doe"
    files = [folder / f"sub-{n}" / "con.nii" for n in range(6)]
    for n, file in enumerate(files):
        file.parent.mkdir(parents=True)
        image(1 + noise(40, 1, seed=n)).to_filename(file)
    image(np.ones((40, 1))).to_filename(folder / "mask.nii")
    (folder / "design.csv").write_text("subject,mean\n" + "".join(f"sub-{n},1\n" for n in range(6)))
    maps = gb.fit_maps(files, folder / "design.csv", mask=folder / "mask.nii", progressbar=False)
    assert maps.settings["images"][0] == "sub-0/con.nii"
    assert b"Jane Doe" not in maps.save(tmp_path / "maps.nc").read_bytes()
    assert "Jane Doe" not in gb.write_report(maps, tmp_path / "report").read_text()
