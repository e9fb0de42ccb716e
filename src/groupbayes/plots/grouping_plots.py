"""Figures of how many clusters there are, who is grouped with whom, and in what they differ."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import squareform

from groupbayes.core.errors import InputError
from groupbayes.plots.figures import (
    FAINT,
    Canvas,
    Place,
    by_likeliest,
    colour,
    label_rows,
    label_ticks,
    legend_above,
    new_axes,
    new_figure,
)


def draw_count(axes: Axes, table: pd.DataFrame) -> None:
    errors = 2 * table["se"]
    axes.bar(table.index, table["probability"], yerr=errors, color="0.7", label="Posterior ± 2 se")
    axes.plot(table.index, table["prior"], "D", color="black", markersize=4, label="Prior")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Number of clusters that have members", ylabel="Probability", ylim=(0, 1))
    axes.set_xlim(0.4, table.index.max() + 0.6)
    legend_above(axes)


def draw_assignments(axes: Axes, assignments: pd.DataFrame) -> None:
    shares = by_likeliest(assignments)
    places, bottom = np.arange(len(shares)), np.zeros(len(shares))
    # Gaps between hundreds of bars would show as stripes.
    width = 0.9 if len(shares) <= 100 else 1.0
    for index, (cluster, column) in enumerate(shares.items()):
        label = f"Cluster {cluster} ({column.sum():.1f} subjects)"
        axes.bar(places, column, width, bottom, color=colour(index), label=label)
        bottom = bottom + column.to_numpy()
    label_ticks(axes.xaxis, shares.index, 60)
    axes.set(xlim=(-0.6, len(shares) - 0.4), ylim=(0, 1), ylabel="Probability of belonging")
    axes.set_xlabel("Subjects, sorted by cluster")
    legend_above(axes)


def plot_assignments(assignments: pd.DataFrame, ax: Place = None) -> Canvas | Axes:
    if assignments.empty:
        raise InputError("Independent subjects have no clusters. Use the plot overview.")
    holder, axes = new_axes(8 if len(assignments) > 25 else 6.5, 3.8, ax)
    draw_assignments(axes, assignments)
    return holder


def plot_coassignment(together: pd.DataFrame, ax: Place = None) -> Canvas | Axes:
    if len(together) > 2:  # subjects who are often together become neighbours
        distances = squareform(np.clip(1 - together.to_numpy(), 0, 1), checks=False)
        order = leaves_list(linkage(distances, "average"))
        together = together.iloc[order, order]
    side = float(np.clip(3 + 0.085 * len(together), 4.5, 8))
    holder, axes = new_axes(side + 0.8, side, ax)
    image = axes.imshow(together, vmin=0, vmax=1, cmap="Blues", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, shrink=0.7, label="Probability of sharing a cluster")
    for axis in (axes.xaxis, axes.yaxis):
        label_ticks(axis, together.index, 60)
    return holder


def _draw_gaps(axes: Axes, table: pd.DataFrame) -> None:
    rows, unlikely = np.arange(len(table)), table["probability"] < 0.5
    shades = np.where(unlikely, FAINT, colour(0)).tolist()
    faces = np.where(unlikely, "white", colour(0)).tolist()
    axes.hlines(rows, table["lower"], table["upper"], shades)
    axes.scatter(table["size"], rows, 24, faces, edgecolors=shades, zorder=3)
    axes.set_xlim(0, None)
    label_rows(axes, table.index)


def plot_differences(differences: pd.DataFrame, ax: Place = None) -> Canvas | Axes:
    table = differences.sort_values(["probability", "size"], ascending=False)
    height = max(2.8, 1.5 + 0.22 * min(len(table), 80))
    if table["probability"].isna().all():  # under Raman's prior, clusters differ in everything
        holder, axes = new_axes(6, height, ax)
        _draw_gaps(axes, table)
        axes.set_xlabel("Mean gap between the clusters, with 95% interval")
        return holder
    figure = new_figure(8, height, ax)
    left, right = figure.subplots(1, 2)
    left.barh(np.arange(len(table)), table["probability"], 0.6, xerr=2 * table["se"], color="0.7")
    left.set(xlabel="Probability that they differ ± 2 se", xlim=(0, 1))
    label_rows(left, table.index)
    _draw_gaps(right, table)
    right.set_xlabel("Mean gap if they do, with 95% interval\n(filled: more probable than not)")
    right.tick_params(labelleft=False)
    return figure
