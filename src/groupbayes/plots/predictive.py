"""Observed responses beside those that a fit of trials predicts."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from groupbayes.core.errors import InputError, listing
from groupbayes.plots.figures import Canvas, Place, colour, new_figure, plain, set_note, shortened
from groupbayes.plots.fit_plots import Fitted

_MOST_LEVELS, _MOST_PANELS, _BLOCKS = 6, 8, 20


def has_trials(fit: Fitted) -> bool:
    return "posterior_predictive" in fit.idata.children and (
        "trial" in fit.idata["posterior_predictive"].dims
    )


def _measures(observed: xr.Dataset, predicted: xr.Dataset) -> dict[str, list[xr.DataArray]]:
    """A response with few values gives the share of each, and any other gives itself."""
    found = {}
    for name, seen in observed.items():
        pair, levels = [seen, predicted[name]], np.unique(seen.values[seen.notnull().values])
        if len(levels) > _MOST_LEVELS:
            found[f"Mean {name}"] = pair
            continue
        for level in levels[1:] if len(levels) == 2 else levels:
            shares = [(each == level).where(seen.notnull()) for each in pair]
            found[f"Share of {name} = {level:g}"] = shares
    return dict(list(found.items())[:_MOST_PANELS])


def plot_predictive(fit: Fitted, subjects: Sequence[str] | None, ax: Place = None) -> Canvas:
    if not has_trials(fit):
        raise InputError("This fit predicts no trials. Make its study with simulate=.")
    groups = [fit.idata[name].to_dataset() for name in ("observed_data", "posterior_predictive")]
    unit = "recording" if "recording" in groups[0].dims else "subject"
    owners = groups[0]["subject_of" if unit == "recording" else unit].values
    chosen = owners if subjects is None else np.atleast_1d(subjects)
    if unknown := listing(name for name in chosen if name not in owners):
        raise InputError(f"The fit has no subject {unknown}.")
    measures = _measures(*(each.isel({unit: np.isin(owners, chosen)}) for each in groups))
    figure = new_figure(max(2.9 * len(measures), 7), 6, ax)
    block, over = -(-groups[0].sizes["trial"] // _BLOCKS), ("chain", "draw")
    grid = figure.subplots(2, len(measures), squeeze=False).T
    for (top, bottom), (title, pair) in zip(grid, measures.items(), strict=True):
        seen, drawn = (each.mean(unit).coarsen(trial=block, boundary="pad").mean() for each in pair)
        band = drawn.quantile([0.025, 0.975], over).values
        top.fill_between(seen["trial"], *band, color=colour(0), alpha=0.3, linewidth=0)
        top.plot(seen["trial"], seen, "o-", color="0.2", markersize=3, linewidth=1)
        top.set(xlabel="Trial", title=plain([shortened(title, 28)])[0])
        seen, drawn = (each.mean("trial") for each in pair)
        bottom.vlines(seen, *drawn.quantile([0.025, 0.975], over).values, colour(0), alpha=0.3)
        bottom.plot(seen, drawn.mean(over), ".", color=colour(0))
        bottom.axline((float(seen.mean()),) * 2, slope=1, color="0.4", linewidth=0.8)
        bottom.set(xlabel="Observed", ylabel="Predicted")
    set_note(
        figure,
        "Above, the points are observed means over the subjects, and the band holds 95% of the "
        "simulated ones. Below, each subject has its mean over the trials, with a 95% interval.",
    )
    return figure
