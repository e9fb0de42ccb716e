"""Pictures of maps: glass brains through nilearn, or plain projections without it."""

import warnings
from importlib.util import find_spec
from typing import Any, Protocol

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from groupbayes.core.contrasts import contrast_matrix, describe
from groupbayes.images.grids import image_values
from groupbayes.plots.figures import (
    STRONG,
    Checked,
    Place,
    finished,
    new_figure,
    plain,
    shortened,
    whole,
)

_MOST_MODELS = 4
_PROJECTIONS = (
    "Sagittal, front on the right",
    "Coronal, left on the left",
    "Axial, left on the left",
)
_VIEWS = 0.92  # the share of a row's width that the colour bar leaves
# Without the palest end, where a voxel just over the threshold would vanish into the page.
_HEAT = ListedColormap(colormaps["YlOrRd"](np.linspace(0.25, 1, 192)))


class Mapped(Checked, Protocol):
    @property
    def design(self) -> pd.DataFrame: ...
    def log_bayes_factor(self, contrast: Any, *, for_null: bool = ...) -> Any: ...


class ModelsMapped(Checked, Protocol):
    @property
    def table(self) -> pd.DataFrame: ...
    def protected_exceedance(self, model: Any) -> Any: ...


def _projections(axes: Axes, image: Any, lowest: float, highest: float) -> None:
    upright = nib.as_closest_canonical(image)
    data, sizes = np.asarray(upright.dataobj), nib.affines.voxel_sizes(upright.affine)
    for axis, view in enumerate(_PROJECTIONS):
        panel = axes.inset_axes((_VIEWS * axis / 3, 0.1, _VIEWS / 3 - 0.01, 0.9))
        peaks, (across, up) = np.fmax.reduce(data, axis=axis).T, np.delete(sizes, axis)
        style = {"origin": "lower", "aspect": up / across, "interpolation": "nearest"}
        panel.imshow(np.isfinite(peaks), cmap="Greys", vmin=0, vmax=6, **style)
        panel.imshow(
            np.where(peaks > lowest, peaks, np.nan), _HEAT, vmin=lowest, vmax=highest, **style
        )
        panel.set_axis_off()
        axes.text(_VIEWS * (axis + 0.5) / 3, 0.02, view, ha="center", fontsize=9)


def _glass_brain(axes: Axes, image: Any, lowest: float, highest: float) -> None:
    """nilearn knows neither subfigures nor layouts, so its views are made to follow `axes`."""
    from nilearn.plotting import plot_glass_brain

    data, figure = image_values(image), whole(axes)
    above = data > lowest
    shown = nib.Nifti1Image(np.where(above, data, 0.0), image.affine) if above.any() else None
    frame = figure.add_axes((0, 0, 1, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own layout and colour bar
        style = {"vmin": lowest, "vmax": highest, "cmap": _HEAT, "colorbar": False}
        display = plot_glass_brain(shown, axes=frame, threshold=lowest, **style)
    frame.remove()
    views = [each.ax for each in display.axes.values()]
    edges = np.cumsum([0, *(np.ptp(view.get_xlim()) for view in views)])
    edges = _VIEWS * edges / edges[-1]
    for view, left, right in zip(views, edges, edges[1:], strict=False):
        box = Bbox.from_extents(left, 0, right, 1)
        view.set_axes_locator(
            lambda *_, box=box: box.transformed(axes.transAxes - figure.transFigure)
        )
        view.set_in_layout(False)


def _is_whole_brain(image: Any) -> bool:
    """nilearn's outline is of the MNI brain, which would mislead for other fields of view."""
    extent = np.array(image.shape) * nib.affines.voxel_sizes(image.affine)
    return extent.min() > 100 and extent.max() < 300


def _show(
    axes: Axes, image: Any, title: str, quantity: str, lowest: float, highest: float | None = None
) -> None:
    data = image_values(image)
    count, finite = np.sum(data > lowest), data[np.isfinite(data)]
    highest = highest or finite.max(initial=2 * lowest)
    unit = "vertices" if data.ndim == 1 else "voxels"
    text = f"{title}: {count:,} of {np.sum(~np.isnan(data)):,} {unit} above {lowest:g}"
    axes.set_title(plain([text])[0], loc="left", fontsize=11)
    if data.ndim == 1:  # a surface's values come without the mesh to draw them on
        axes.hist(finite, 80, log=True, color="0.5")
        axes.axvline(lowest, color="black", linestyle="--")
        axes.set(xlabel=quantity.replace("\n", " "), ylabel="Vertices")
        return
    axes.set_axis_off()
    is_glass = find_spec("nilearn") and _is_whole_brain(image)
    (_glass_brain if is_glass else _projections)(axes, image, lowest, highest)
    scale = ScalarMappable(Normalize(lowest, highest), _HEAT)
    axes.figure.colorbar(scale, axes.inset_axes((0.95, 0.08, 0.02, 0.84)), label=quantity)


def plot_maps(maps: Mapped, contrast: Any, ax: Place = None) -> Figure:
    names = list(maps.design.columns)
    tested = names if contrast is None else contrast
    present, absent = (maps.log_bayes_factor(tested, for_null=each) for each in (False, True))
    figure = new_figure(9, 6.2, ax)
    top, bottom = figure.subplots(2)
    _show(top, present, "Evidence for the effect", "Log Bayes factor\nfor the effect", STRONG)
    _show(bottom, absent, "Evidence for its absence", "Log Bayes factor\nfor no effect", STRONG)
    rows = describe(contrast_matrix(tested, names), names)
    what = "any regressor" if contrast is None and len(names) > 1 else " or ".join(rows)
    return finished(figure, plain([f"The effect of {shortened(what, 120)}"])[0], maps)


def plot_model_maps(maps: ModelsMapped, ax: Place = None) -> Figure:
    ranked = maps.table.sort_values(["voxels_won", "mean_frequency"], ascending=False).index
    leaders = ranked[:_MOST_MODELS]
    figure = new_figure(9, 0.4 + 2.9 * len(leaders), ax)
    rows = figure.subplots(len(leaders), squeeze=False)[:, 0]
    for axes, model in zip(rows, leaders, strict=True):
        image = maps.protected_exceedance(model)
        _show(axes, image, shortened(model), "Protected exceedance\nprobability", 0.95, 1.0)
    title = "Where each model is the most frequent"
    if len(ranked) > len(leaders):
        title += f" (the leading {len(leaders)} of {len(ranked)})"
    return finished(figure, title, maps)
