"""Closer looks at one fit: its networks, series, effects and diagnostics."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from groupbayes.core.diagnostics import MAX_RHAT, MIN_ESS, entry_names, statistic
from groupbayes.core.errors import InputError, listing
from groupbayes.plots.figures import (
    FAINT,
    STRONG,
    Canvas,
    Checked,
    Place,
    colour,
    label_rows,
    marker,
    new_figure,
    plain,
    set_note,
    shortened,
)
from groupbayes.plots.networks import has_connections, plot_network_grid

_MOST_SERIES, _MOST_EFFECTS_ABREAST = 8, 4


class Fitted(Checked, Protocol):
    @property
    def settings(self) -> dict[str, Any]: ...
    @property
    def clusters(self) -> Any: ...
    @property
    def idata(self) -> xr.DataTree: ...
    @property
    def _population(self) -> xr.Dataset: ...
    @property
    def parameters(self) -> pd.DataFrame: ...
    @property
    def assignments(self) -> pd.DataFrame: ...
    @property
    def coassignment(self) -> pd.DataFrame: ...
    @property
    def cluster_count(self) -> pd.DataFrame: ...
    @property
    def differences(self) -> pd.DataFrame: ...
    @property
    def effects(self) -> pd.DataFrame: ...
    @property
    def explained_variance(self) -> pd.Series: ...


def cluster_tables(fit: Fitted) -> dict[str, pd.DataFrame]:
    """By cluster's name: the posterior mean and 95% interval of its mean, for each parameter."""
    draws = np.concatenate(np.asarray(fit._population["cluster_mean"]))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {
        f"Cluster {k + 1}" if len(lower) > 1 else "Group mean": pd.DataFrame(
            {"mean": mean, "lower": lower[k], "upper": upper[k]}, fit.settings["clustered"]
        )
        for k, mean in enumerate(draws.mean(axis=0))
    }


def has_networks(fit: Fitted) -> bool:
    return has_connections(fit.settings["clustered"])


def _plot_grid(fit: Fitted, tables: dict[str, pd.DataFrame], note: str, ax: Place) -> Canvas:
    if not has_networks(fit):
        raise InputError("No connection between regions is clustered. Use the plot overview.")
    if fit.settings["subject_model"].get("convention") == "spm":
        note += " On a self-connection, positive means more self-inhibition."
    return plot_network_grid(tables, note=note, ax=ax)


def plot_networks(fit: Fitted, ax: Place = None) -> Canvas:
    note = "Posterior means. An arrow is solid if its 95% interval excludes zero."
    return _plot_grid(fit, cluster_tables(fit) if has_networks(fit) else {}, note, ax)


def _by_covariate(effects: pd.DataFrame) -> dict[str, pd.DataFrame]:
    marked = effects.assign(supported=effects["log_bayes_factor"] > STRONG)
    groups = marked.groupby("covariate", sort=False)
    return {str(name): table.droplevel("covariate") for name, table in groups}


def _effects_note(fit: Fitted, mark: str) -> str:
    sessions = ", or from the first session" * ("sessions" in fit.settings["subject_model"])
    return (
        f"Change for one unit of the covariate{sessions}: posterior means with 95% intervals. "
        f"{mark} if its log Bayes factor exceeds {STRONG:g}."
    )


def plot_effect_networks(fit: Fitted, ax: Place = None) -> Canvas:
    note = _effects_note(fit, "An arrow is solid")
    return _plot_grid(fit, _by_covariate(fit.effects), note, ax)


def plot_effects(fit: Fitted, ax: Place = None) -> Canvas:
    tables, names = _by_covariate(fit.effects), fit.effects.index.unique("parameter")
    rows = -(-len(tables) // _MOST_EFFECTS_ABREAST)
    columns = -(-len(tables) // rows)
    height = max(1.8, 0.8 + 0.21 * min(len(names), 80))
    figure = new_figure(max(2 + 2.1 * columns, 5.5), 0.9 + rows * height, ax)
    grid = figure.add_gridspec(rows, columns)
    for place, (covariate, table) in enumerate(tables.items()):
        axes, places = figure.add_subplot(grid[place]), names.get_indexer(table.index)
        shades = np.where(table["supported"], colour(0), FAINT).tolist()
        faces = np.where(table["supported"], colour(0), "white").tolist()
        axes.hlines(places, table["lower"], table["upper"], shades)
        axes.scatter(table["mean"], places, 24, faces, edgecolors=shades, zorder=3)
        axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.set_title(plain([shortened(covariate, 24)])[0])
        axes.locator_params("x", nbins=3)
        label_rows(axes, names)
        axes.tick_params(labelleft=place % columns == 0)
    set_note(figure, _effects_note(fit, "A point is filled"))
    return figure


def _chosen_subjects(explained: pd.Series, subjects: Sequence[str] | None) -> list[str]:
    ranked = explained.sort_values(ascending=False).index
    if subjects is None:
        return list(ranked[np.unique([0, len(ranked) // 2, len(ranked) - 1])])
    subjects = [subjects] if isinstance(subjects, str) else list(subjects)
    if not subjects or not set(subjects) <= set(ranked):
        raise InputError(f"subjects must be among {listing(sorted(ranked))}.")
    return subjects


def plot_series(fit: Fitted, subjects: Sequence[str] | None, ax: Place = None) -> Canvas:
    """A row for each subject, or for each of its runs or sessions."""
    if "fitted" not in fit.idata.children:
        raise InputError("These subjects have no series. Use the plot overview.")
    explained = fit.explained_variance
    (name,) = fit.idata["observed_data"].data_vars
    if name == "csd":
        raise InputError("A resting study predicts no series. Use the plot spectra.")
    fitted, observed = (fit.idata[group].dataset[name] for group in ("fitted", "observed_data"))
    unit, along, channel = fitted.dims
    owners = fitted["subject_of" if unit == "recording" else unit].values
    places = [
        place
        for subject in _chosen_subjects(explained, subjects)
        for place in np.flatnonzero(owners == subject)
    ]
    channels = fitted[channel].values[:_MOST_SERIES]
    figure = new_figure(max(2.9 * len(channels), 7), 1.2 + 1.7 * len(places), ax)
    grid = figure.subplots(len(places), len(channels), squeeze=False, sharex=True)
    for row, place in zip(grid, places, strict=True):
        own, seen = fitted[place], observed[place]
        times = own["time" if "time" in own.coords else along]
        size = 3 if len(times) > 60 else 6
        for index, axes in enumerate(row):
            axes.plot(times, seen[:, index], ".", color="0.55", markersize=size, label="Observed")
            axes.plot(times, own[:, index], color=colour(0), linewidth=1.2, label="Fitted")
        share = f"{explained[owners[place]]:z.0%} explained"
        share += "\nover all recordings" * (unit == "recording")
        row[0].set_ylabel(plain([f"{shortened(own[unit].item(), 22)}\n{share}"])[0], fontsize=9)
    for top, bottom, title in zip(grid[0], grid[-1], channels, strict=True):
        top.set_title(plain([shortened(title, 28)])[0])
        bottom.set_xlabel(str(times.name).capitalize())
    cut = f" The first {len(channels)} of {fitted.sizes[channel]} series are shown."
    note = "Grey points are observed, and the blue line is fitted."
    set_note(figure, note + cut * (len(channels) < fitted.sizes[channel]))
    return figure


def plot_diagnostics(posterior: xr.Dataset, ax: Place = None) -> Canvas:
    figure = new_figure(11, 4, ax)
    left, right = figure.subplots(1, 2)
    worst: tuple[float, str, np.ndarray] | None = None
    for index, (name, variable) in enumerate(posterior.items()):
        draws = variable.values.reshape(*variable.shape[:2], -1)
        rhat, ess = statistic("rhat", draws), statistic("ess", draws, method="bulk")
        style = {"color": colour(index), "marker": marker(index), "alpha": 0.7, "linewidths": 0}
        # The largest variables lie lowest, where they hide nothing.
        left.scatter(ess, rhat, 14, label=plain([name])[0], zorder=2 + 1 / len(rhat), **style)
        ranks = np.nan_to_num(rhat)
        place = int(ranks.argmax())
        if worst is None or ranks[place] > worst[0]:
            worst = ranks[place], entry_names(variable)[place], draws[..., place]
    left.axhline(MAX_RHAT, color="0.3", linestyle=":", zorder=4)
    left.axvline(MIN_ESS, color="0.3", linestyle=":", zorder=4)
    left.set(xlabel="Bulk effective sample size", ylabel="R-hat")
    left.set_title("Every entry should lie below and right of the lines", fontsize=10)
    left.legend(fontsize=8, loc="upper right")
    assert worst is not None
    for chain, values in enumerate(worst[2]):
        right.plot(values, color=colour(chain), linewidth=0.8, alpha=0.9)
    right.set(xlabel="Draw", ylabel="Value in each chain")
    right.set_title(plain([f"Highest R-hat: {shortened(worst[1], 48)}"])[0], fontsize=10)
    return figure
