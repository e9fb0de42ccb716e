"""Measured and predicted cross-spectra of a resting study."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError, listing
from groupbayes.plots.figures import Canvas, Place, colour, new_figure, plain, set_note, shortened
from groupbayes.plots.fit_plots import Fitted

_MOST_REGIONS = 10


def has_spectra(fit: Fitted) -> bool:
    return "fitted" in fit.idata.children and "csd" in fit.idata["fitted"].data_vars


def _averages(fit: Fitted, subjects: Sequence[str] | None) -> list[xr.DataArray]:
    """Each recording counts alike, whatever its scale."""
    measured, predicted = (fit.idata[name].dataset["csd"] for name in ("observed_data", "fitted"))
    unit = str(measured.dims[0])
    owners = measured["subject_of" if unit == "recording" else unit].values
    chosen = owners if subjects is None else np.atleast_1d(subjects)
    if unknown := listing(name for name in chosen if name not in owners):
        raise InputError(f"The fit has no subject {unknown}.")
    power = np.nanmean(measured.values[..., 0].diagonal(0, 2, 3), axis=(1, 2))
    kept, scales = np.isin(owners, chosen), xr.DataArray(power, dims=unit)
    return [(each / scales)[kept].mean(unit) for each in (measured, predicted)]


def plot_spectra(fit: Fitted, subjects: Sequence[str] | None, ax: Place = None) -> Canvas:
    if not has_spectra(fit):
        raise InputError("Only a resting study has spectra. Use the plot overview.")
    measured, predicted = _averages(fit, subjects)
    regions, hz = measured["region"].values, measured["frequency"].values
    size = min(len(regions), _MOST_REGIONS)
    figure = new_figure(max(2.0 * size, 7), 1.2 + 1.5 * size, ax)
    grid = figure.subplots(size, size, sharex=True, sharey=True, squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        part = int(row > column)
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.plot(hz, measured[:, row, column, part], ".", color="0.45", markersize=4)
        axes.plot(hz, predicted[:, row, column, part], color=colour(part), linewidth=1.4)
    for index, name in enumerate(plain([shortened(each, 14) for each in regions[:size]])):
        grid[0, index].set_title(name)
        grid[index, 0].set_ylabel(name)
        grid[-1, index].set_xlabel("Hz")
    who = "all subjects" if subjects is None else listing(np.atleast_1d(subjects), 3)
    set_note(
        figure,
        f"Points are measured and lines are predicted, on average over {who}. The diagonal has "
        "each region's power. Above it is the real part of a cross-spectrum, and below it the "
        "imaginary part, which shows a lag. The gain at each frequency comes from the data."
        + f" The first {size} of {len(regions)} regions are shown."
        * (size < len(regions)),
    )
    return figure
