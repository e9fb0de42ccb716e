"""Figures of the results that are one table: quality, outcomes, power and replication."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from groupbayes.plots.figures import (
    FAINT,
    POSITIVE,
    STRONG,
    Place,
    colour,
    finished,
    label_rows,
    label_ticks,
    new_axes,
    new_figure,
    plain,
    set_note,
    shortened,
)

_ABREAST, _MOST_NAMED = 4, 4


def plot_quality(result: Any, limits: Mapping[str, Any], ax: Place = None) -> Figure:
    table = result.table
    shown, regions = [name for name in limits if name in table], table.index.unique("region")
    rows = -(-len(shown) // _ABREAST)
    columns = -(-len(shown) // rows)
    height = max(2.4, 1 + 0.3 * len(regions))
    figure = new_figure(max(1.5 + 2.7 * columns, 7), 1 + rows * height, ax)
    grid, places = (
        figure.add_gridspec(rows, columns),
        regions.get_indexer(table.index.get_level_values(1)),
    )
    heights = places + np.random.default_rng(0).uniform(-0.35, 0.35, len(table))
    for number, name in enumerate(shown):
        axes, limit, values = figure.add_subplot(grid[number]), limits[name], table[name].to_numpy()
        is_broken = limit.broken(values)
        if name == "response_p":
            values = np.maximum(values, 1e-4 * limit.value)
            axes.set_xscale("log")
        axes.scatter(values, heights, 9, np.where(is_broken, POSITIVE, FAINT), alpha=0.7, lw=0)
        axes.axvline(limit.value, color="0.3", linestyle=":")
        for row in np.flatnonzero(is_broken) if is_broken.sum() <= _MOST_NAMED else ():
            (who,) = plain([shortened(table.index[row][0], 14)])
            side = "right" if limit.is_most else "left"
            axes.annotate(who, (values[row], heights[row]), fontsize=7, ha=side, va="bottom")
        axes.set_title(f"{limit.label}\n{is_broken.sum()} flagged", fontsize=9)
        label_rows(axes, regions)
        axes.tick_params(labelleft=number % columns == 0)
    set_note(figure, "A point is one subject's region. Those beyond the dotted limit are flagged.")
    count = len(table.index.unique("subject"))
    return finished(
        figure, f"Quality: {len(result.flagged)} of {count} subjects are flagged", result
    )


def plot_outcomes(result: Any, ax: Place = None) -> Figure:
    table = result.table
    holder, axes = new_axes(7, 1.8 + 0.35 * len(table), ax)
    factors = table["log_bayes_factor"].fillna(0)
    axes.barh(range(len(table)), factors, 0.6, color=np.where(factors > STRONG, colour(0), FAINT))
    axes.axvline(0, color="0.3", linewidth=0.8)
    for level in (-STRONG, STRONG):
        axes.axvline(level, color="0.3", linestyle=":")
    label_rows(axes, table.index)
    axes.set_xlabel("Log Bayes factor; positive favours a difference")
    has_groups = result.settings["clusters"] > 1
    return finished(holder, "Do the subgroups differ?" if has_groups else "No subgroups", result)


def plot_power(result: Any, ax: Place = None) -> Figure:
    table, (holder, axes) = result.table, new_axes(6, 4, ax)
    axes.errorbar(table.index, table["power"], 2 * table["se"], fmt="o-", color=colour(0))
    axes.axhline(0.8, color="0.3", linestyle=":")
    axes.set(xlabel="Subjects in all", ylabel="Power, with two standard errors", ylim=(0, 1.02))
    what = "the subgroups" if result.settings["subgroups"] else "the effect"
    return finished(holder, f"The chance of finding {what}", result)


def plot_replication(result: Any, counts: Mapping[str, pd.DataFrame], ax: Place = None) -> Figure:
    figure = new_figure(9, 4.4, ax)
    for axes, (sample, table) in zip(figure.subplots(1, 2), counts.items(), strict=True):
        axes.imshow(table, cmap="Blues", vmin=0, aspect="auto")
        for (row, column), count in np.ndenumerate(table.to_numpy()):
            shade = "white" if count > 0.6 * table.to_numpy().max() else "black"
            axes.text(column, row, str(count), ha="center", va="center", color=shade)
        label_ticks(axes.xaxis, table.columns)
        label_ticks(axes.yaxis, table.index)
        axes.set(
            title=f"Subjects of {sample}",
            xlabel="Cluster by the other sample's fit",
            ylabel="Own cluster",
        )
    agreement = "undefined" if np.isnan(result.agreement) else f"{result.agreement:.2f}"
    return finished(figure, f"Replication: the agreement is {agreement}", result)
