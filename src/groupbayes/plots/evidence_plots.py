"""Figures of log evidences, Savage-Dickey tests and integration paths."""

from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from groupbayes.plots.figures import (
    STRONG,
    Checked,
    Place,
    colour,
    finished,
    label_ticks,
    legend_above,
    new_axes,
    new_figure,
    plain,
    shortened,
)

_MOST_PANELS = 4
_LINEAR = 10.0  # nats; beyond, one hopeless candidate would squeeze the others together


class Tested(Checked, Protocol):
    @property
    def settings(self) -> dict[str, Any]: ...
    @property
    def _stated(self) -> str: ...


def draw_evidence(axes: Axes, table: pd.DataFrame) -> None:
    """Points, since a log evidence has no zero for a bar to start from. The best is rightmost."""
    gaps, rows = table["log_evidence"] - table["log_evidence"].max(), np.arange(len(table))
    axes.errorbar(gaps, rows, xerr=2 * table["se"], fmt="o", color="black", markersize=5)
    axes.axvspan(-STRONG, 0, color="0.88", zorder=0, label=f"Within {STRONG:g} of the best")
    for row, gap, se in zip(rows, gaps, table["se"], strict=True):
        text = f"{gap:z.1f} ± {se:.1f}".replace("-", "\N{MINUS SIGN}")
        axes.annotate(text, (1.02, row), xycoords=("axes fraction", "data"), va="center")
    label = "Log evidence minus the best (lines: ± 2 se)"
    if gaps.min() < -5 * _LINEAR:
        axes.set_xscale("symlog", linthresh=_LINEAR)
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set_xlim(1.5 * (gaps - 2 * table["se"]).min(), 1 + (gaps + 2 * table["se"]).max())
        label += f"\nThe scale is logarithmic below \N{MINUS SIGN}{_LINEAR:g}"
    label_ticks(axes.yaxis, table.index)
    axes.grid(axis="y", color="0.9")
    axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=label, axisbelow=True)
    legend_above(axes)


def _draw_densities(axes: Axes, quantiles: xr.Dataset, null: float) -> None:
    reach = np.append(quantiles["posterior"][[0, -1]], null)
    edges = np.linspace(reach.min() - 0.25 * np.ptp(reach), reach.max() + 0.25 * np.ptp(reach), 50)
    prior, posterior = (
        np.diff(np.interp(edges, quantiles[name], quantiles["level"])) / np.diff(edges)
        for name in ("prior", "posterior")
    )
    axes.stairs(posterior, edges, fill=True, color=colour(0), alpha=0.6, label="Posterior")
    axes.stairs(prior, edges, baseline=None, color="black", linewidth=1.5, label="Prior")
    axes.axvline(null, color="0.3", linestyle="--", label="Null")
    axes.set_xlim(edges[0], edges[-1])


def plot_savage_dickey(test: Tested, quantiles: xr.Dataset, ax: Place = None) -> Figure:
    """`quantiles` are those of the prior and the posterior, by what is tested and by level."""
    tested, nulls = test.settings["tested"], test.settings["null"]
    names = tested[:_MOST_PANELS]
    if len(names) == 1:
        holder, only = new_axes(6, 3.8, ax)
        panels = [only]
    else:
        holder = new_figure(3.2 * len(names) + 0.5, 3.8, ax)
        panels = list(holder.subplots(1, len(names)))
    for index, axes in enumerate(panels):
        _draw_densities(axes, quantiles.isel(tested=index), nulls[index])
        axes.set_xlabel(plain([shortened(names[index], 70 if len(names) == 1 else 36)])[0])
    panels[0].set_ylabel("Density")
    legend_above(panels[0])
    title = f"Log Bayes factor against the null: {test._stated}"
    if len(tested) > len(names):
        title += f" (the first {len(names)} of {len(tested)} are shown)"
    return finished(holder, title, test)


def plot_ladder(ladder: Any, title: str, result: Checked, ax: Place = None) -> Figure:
    figure = new_figure(10, 3.5, ax)
    left, middle, right = figure.subplots(1, 3)
    positions, slopes = ladder["position"].values, ladder["slope"]
    left.plot(positions, slopes.mean("draw").T, color="0.75", linewidth=0.8)
    left.errorbar(
        positions, slopes.mean(("chain", "draw")), 2 * ladder["mcse"], fmt=".", color=colour(0)
    )
    left.set(xlabel="Position on the path", ylabel="Integrand ± 2 se (grey: single chains)")
    middle.semilogy(positions[1:], ladder["temperature"][1:], ".-", color=colour(0))
    middle.set(xlabel="Position on the path", ylabel="Power of the likelihood")
    right.plot(positions, ladder["swap_rate"], ".-", color=colour(0))
    right.set(xlabel="Position on the path", ylabel="Swap rate with the next rung", ylim=(0, 1.02))
    return finished(figure, title, result)
