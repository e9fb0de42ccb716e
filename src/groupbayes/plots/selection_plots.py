"""Figures of comparisons of models."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from groupbayes.plots.figures import (
    Checked,
    Place,
    by_likeliest,
    colour,
    finished,
    label_ticks,
    legend_above,
    new_axes,
    new_figure,
    plain,
    shortened,
)

_HATCHES = ("", "//", "..", "xx", "\\\\")


class Selected(Checked, Protocol):
    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def attributions(self) -> pd.DataFrame: ...
    @property
    def omnibus_risk(self) -> float: ...
    def _headline(self) -> str: ...


class Grouped(Checked, Protocol):
    @property
    def groups(self) -> Mapping[str, Selected]: ...
    @property
    def probability_different(self) -> float: ...


def _frequency_bars(
    axes: Axes, table: pd.DataFrame, places: np.ndarray, width: float, **style: Any
) -> None:
    axes.bar(places, table["frequency"], width, **style)
    axes.vlines(places, table["lower"], table["upper"], color="black", linewidth=1.2)


def _candidate_axis(axes: Axes, candidates: pd.Index, label: str, chance: str = "") -> None:
    label_ticks(axes.xaxis, candidates)
    axes.axhline(1 / len(candidates), color="0.3", linestyle=":", linewidth=1, label=chance)
    axes.set(ylabel=label, xlim=(-0.6, len(candidates) - 0.4))
    legend_above(axes)


def plot_models(result: Selected, ax: Place = None) -> Figure:
    table, attributions = result.table, by_likeliest(result.attributions)
    figure = new_figure(11, 4.4, ax)
    left, middle, right = figure.subplots(1, 3)
    places = np.arange(len(table))
    _frequency_bars(left, table, places, 0.7, color=colour(4))
    _candidate_axis(left, table.index, "Frequency, with 95% interval", "All equally frequent")
    middle.bar(places - 0.2, table["exceedance"], 0.4, color="0.75", label="Plain")
    middle.bar(places + 0.2, table["protected_exceedance"], 0.4, color=colour(0), label="Protected")
    _candidate_axis(middle, table.index, "Exceedance probability")
    middle.set_ylim(0, 1)
    image = right.imshow(
        attributions, aspect="auto", cmap="Blues", vmin=0, vmax=1, interpolation="nearest"
    )
    label_ticks(right.xaxis, table.index)
    label_ticks(right.yaxis, attributions.index, 30)
    right.set_ylabel("Subjects, sorted by attribution")
    figure.colorbar(image, ax=right, label="Probability for the subject")
    (headline,) = plain([result._headline()])
    return finished(figure, f"{headline}; omnibus risk {result.omnibus_risk:.3g}", result)


def plot_groups(result: Grouped, ax: Place = None) -> Figure:
    holder, axes = new_axes(7, 4.2, ax)
    width = 0.8 / len(result.groups)
    for index, (name, group) in enumerate(result.groups.items()):
        table = group.table
        places = np.arange(len(table)) - 0.4 + width * (index + 0.5)
        (label,) = plain([f"{shortened(name, 24)} (n = {len(group.attributions)})"])
        style = {"hatch": _HATCHES[index % len(_HATCHES)], "edgecolor": "white", "label": label}
        _frequency_bars(axes, table, places, width, color=colour(index), **style)
    _candidate_axis(axes, table.index, "Frequency, with 95% interval", "All equally frequent")
    title = f"The groups differ with probability {result.probability_different:.3g}"
    return finished(holder, title, result)
