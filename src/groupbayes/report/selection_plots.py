"""Figures of comparisons of models."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from groupbayes.report.figures import colour, label_ticks, new_figure, plain, set_title
from groupbayes.selection.groups import GroupComparison
from groupbayes.selection.models import ModelComparison


def _frequency_bars(
    axes: Axes, table: pd.DataFrame, places: np.ndarray, width: float, **style: object
) -> None:
    axes.bar(places, table["frequency"], width, **style)  # type: ignore[arg-type]
    axes.vlines(places, table["lower"], table["upper"], color="0.2", linewidth=1.2)


def _candidate_axis(axes: Axes, candidates: pd.Index, label: str) -> None:
    label_ticks(axes.xaxis, candidates)
    axes.axhline(1 / len(candidates), color="0.4", linestyle=":", linewidth=1)
    axes.set(ylabel=label, xlim=(-0.6, len(candidates) - 0.4))


def plot_models(result: ModelComparison) -> Figure:
    table, attributions = result.table, result.attributions
    figure = new_figure(13, 4.6)
    left, middle, right = figure.subplots(1, 3)
    places = np.arange(len(table))
    _frequency_bars(left, table, places, 0.7, color=colour(0))
    _candidate_axis(left, table.index, "Frequency, with 95% interval")
    middle.bar(places - 0.2, table["exceedance"], 0.4, color="0.7", label="Plain")
    middle.bar(places + 0.2, table["protected_exceedance"], 0.4, color=colour(0), label="Protected")
    _candidate_axis(middle, table.index, "Exceedance probability")
    middle.set_ylim(0, 1)
    middle.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    image = right.imshow(
        attributions, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    label_ticks(right.xaxis, table.index)
    label_ticks(right.yaxis, attributions.index, 30)
    figure.colorbar(image, label="Attribution")
    (headline,) = plain([result._headline()])
    title = f"{headline}; omnibus risk {result.omnibus_risk:.3g}"
    set_title(figure, title, result.diagnostics.converged)
    return figure


def plot_groups(result: GroupComparison) -> Figure:
    figure = new_figure(8, 4.6)
    axes, width = figure.subplots(), 0.8 / len(result.groups)
    for index, group in enumerate(result.groups.values()):
        table = group.table
        places = np.arange(len(table)) - 0.4 + width * (index + 0.5)
        _frequency_bars(axes, table, places, width, color=colour(index))
    _candidate_axis(axes, table.index, "Frequency, with 95% interval")
    labels = [f"{name} ({len(group.attributions)})" for name, group in result.groups.items()]
    axes.legend(axes.containers, plain(labels), frameon=False, title="Group (subjects)")
    title = f"The groups differ with probability {result.probability_different:.3g}"
    set_title(figure, title, result.diagnostics.converged)
    return figure
