import io
import warnings
from itertools import combinations, product
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.text import Text

import groupbayes as gb
from groupbayes.plots.networks import plot_network_grid

SAVED = Path(__file__).parents[1] / "io" / "saved"
RESULTS = (
    "auto-format-3",
    "comparison-format-1",
    "fit-format-1",
    "groups-format-1",
    "log-evidence-format-1",
    "model-maps-format-1",
    "models-format-1",
    "new-subjects-format-1",
    "robust-format-2",
    "savage-dickey-format-1",
)
KINDS = (
    "assignments",
    "coassignment",
    "differences",
    "networks",
    "series",
    "effects",
    "effect-networks",
    "diagnostics",
)


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def saved_fit():
    """A DCM with two clusters and covariates."""
    return gb.load(SAVED / "covariates-format-2.nc")


def rendered(result):
    figure = result.plot()
    figure.savefig(io.BytesIO())
    return figure


def texts(figure):
    return [each.get_text() for each in figure.findobj(Text) if each.get_text()]


def draws_in_its_half_and_saves(plot):
    figure, (other, given) = plt.subplots(1, 2, figsize=(22, 9), dpi=40, layout="constrained")
    assert plot(ax=given) is figure
    assert plt.get_fignums() == [figure.number]
    for form, start in (("svg", b"<?xml"), ("pdf", b"%PDF")):
        figure.savefig(buffer := io.BytesIO(), format=form)
        assert buffer.getvalue().startswith(start)
    drawn = [axes for axes in figure.axes if axes is not other]
    assert drawn
    assert all(axes.get_window_extent().x0 > other.get_window_extent().x1 for axes in drawn)
    assert not other.has_data()
    assert not figure.get_suptitle()


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_draws_in_a_users_axes(name):
    draws_in_its_half_and_saves(gb.load(SAVED / f"{name}.nc").plot)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_draws_in_a_users_axes(saved_fit, kind):
    draws_in_its_half_and_saves(lambda ax: saved_fit.plot(kind, ax=ax))


def test_one_panel_keeps_the_axes_and_several_fill_a_figure(saved_fit):
    figure, axes = plt.subplots()
    saved_fit.plot("assignments", ax=axes)
    assert figure.axes == [axes]
    assert axes.get_title().startswith("Assignments")
    figure = plt.figure(figsize=(9, 4))
    assert saved_fit.plot("diagnostics", ax=figure) is figure
    assert len(figure.axes) == 2
    with pytest.raises(gb.InputError, match="one Matplotlib Axes"):
        saved_fit.plot(ax=plt.subplots(2)[1])


def test_the_best_evidence_lies_furthest_right():
    comparison = gb.load(SAVED / "comparison-format-1.nc")
    figure, evidence = comparison.plot(), comparison.table["log_evidence"]
    points = figure.axes[0].lines[0].get_xdata()
    np.testing.assert_allclose(points.astype(float), evidence - evidence.max())
    assert not figure.axes[0].xaxis_inverted()
    assert figure.get_suptitle().startswith("Highest evidence: K = 2")


def test_the_overview_marks_means_and_not_medians(saved_fit):
    marks = {line.get_label(): line.get_xdata() for line in saved_fit.plot().axes[-1].lines}
    for cluster, means in saved_fit.cluster_means.iterrows():
        np.testing.assert_allclose(marks[f"Cluster {cluster}"], means, rtol=1e-6)


def test_subjects_are_sorted_by_cluster_and_keep_their_bars():
    result = gb.load(SAVED / "new-subjects-format-1.nc")
    (axes,) = result.plot().axes
    shown = result.assignments.loc[[each.get_text() for each in axes.get_xticklabels()]]
    assert not result.assignments.idxmax(axis=1).is_monotonic_increasing
    assert shown.idxmax(axis=1).is_monotonic_increasing
    np.testing.assert_allclose([bar.get_height() for bar in axes.containers[0]], shown[1])


def test_a_full_network_has_every_arrow_and_nothing_crosses_a_label():
    regions = ["V1", "V5", "SPC", "$PFC$"]
    names = [f"A:{source}->{target}" for source, target in product(regions, regions)]
    names += ["C:Photic->V1", "C:Motion->V1"]
    means = pd.Series(np.linspace(-0.9, 0.9, len(names)), names)
    table = pd.DataFrame({"mean": means, "lower": means - 0.2, "upper": means + 0.2})
    figure = plot_network_grid({"Group": table}, note="")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    solid = {line.get_label(): line.get_linestyle() == "-" for line in axes.lines}
    assert solid == (means.abs() > 0.2).to_dict()
    boxes = [each.get_window_extent() for each in axes.texts if "[" in each.get_text()]
    assert len(boxes) == len(names)
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    for line, box in product(axes.lines, boxes):
        assert not box.count_contains(axes.transData.transform(line.get_xydata()))


def test_ten_regions_are_a_matrix_that_fits_a_page():
    regions = [f"R{n}" for n in range(10)]
    names = [f"A:{source}->{target}" for source, target in product(regions, regions)]
    means = pd.Series(np.linspace(-0.9, 0.9, 101), [*names, "C:Photic->R3"])
    table = pd.DataFrame({"mean": means, "lower": means - 0.2, "upper": means + 0.2})
    figure = plot_network_grid({"Group": table}, note="")
    figure.draw_without_rendering()
    (axes,) = figure.axes
    cells = {each.get_label(): each for each in axes.patches}
    assert tuple(cells["A:R1->R7"].get_center()) == pytest.approx((1, 7))
    assert tuple(cells["C:Photic->R3"].get_center()) == pytest.approx((10, 3))
    coloured = {name: each.get_facecolor()[3] > 0 for name, each in cells.items()}
    assert coloured == (means.abs() > 0.2).to_dict()
    boxes = [each.get_window_extent() for each in axes.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert max(figure.get_size_inches()) < 7


def test_effect_networks_show_each_covariates_effects(saved_fit):
    figure, effects = saved_fit.plot("effect-networks"), saved_fit.effects
    arrows = {
        (axes.get_title().split("\n")[0], line.get_label()): line.get_linestyle() == "-"
        for axes in figure.axes
        for line in axes.lines
    }
    assert arrows == (effects["log_bayes_factor"] > 3).to_dict()


def test_a_subject_with_several_recordings_gets_a_row_for_each(saved_fit):
    tree, first = saved_fit.idata.copy(), min(saved_fit.parameters.index, key=len)
    for group in ("fitted", "observed_data"):
        once = tree[group].to_dataset()[["bold"]].rename(subject="recording")
        owners = once["recording"].values
        runs = [
            (run * once).assign_coords(
                recording=[f"{each}/{run}" for each in owners], subject_of=("recording", owners)
            )
            for run in (1, 2)
        ]
        tree[group] = xr.concat(runs, "recording")
    figure = gb.Fit(tree).plot("series", subjects=[first])
    rows = [axes for axes in figure.axes if axes.get_ylabel()]
    assert [axes.get_ylabel().split("\n")[0] for axes in rows] == [f"{first}/1", f"{first}/2"]
    np.testing.assert_allclose(rows[1].lines[1].get_ydata(), 2 * rows[0].lines[1].get_ydata())


def test_a_whole_brain_map_names_its_contrast_and_its_colours():
    values = np.random.default_rng(0).normal(size=(12, 14, 12, 10))
    values[3:6, 5:8, 5:8] += 4
    image = nib.Nifti1Image(values, nib.affines.from_matvec(12 * np.eye(3), [-66, -96, -54]))
    maps = gb.fit_maps(image, pd.DataFrame({"faces": np.ones(10)}))
    draws_in_its_half_and_saves(maps.plot)
    figure = maps.plot("faces")
    assert figure.get_suptitle() == "The effect of faces"
    assert "Log Bayes factor\nfor the effect" in texts(figure)


def test_names_stay_text_and_doubt_is_shown():
    names = ["<script>", r"$\broken{$"]
    study = gb.Study.from_estimates(
        [[0, 1], [1, 0], [3, 3]], 0.1, subjects=[*names, "c"], parameters=names
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gb.ConvergenceWarning)
        fit = gb.fit(study, 2, draws=10, tune=10, random_seed=1, progressbar=False)
    assert "NOT CONVERGED" in rendered(fit).get_suptitle()
    for page in (fit._repr_html_(), study._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;" in page


def test_a_dcm_fit_draws_its_series_and_has_a_report(dcm_fit, tmp_path):
    fit, _ = dcm_fit
    subject = fit.parameters.index[0]
    observed, fitted = fit.plot("series", subjects=subject).axes[0].lines
    for line, group in ((observed, "observed_data"), (fitted, "fitted")):
        expected = fit.idata[group]["bold"].sel(subject=subject)[:, 0]
        np.testing.assert_array_equal(line.get_ydata(), expected)
    assert "Fitted and observed series" in gb.write_report(fit, tmp_path).read_text()
