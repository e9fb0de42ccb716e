"""Figures of reduced group models, and of predictions for left-out subjects."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from groupbayes.core.errors import InputError
from groupbayes.plots.figures import (
    FAINT,
    Place,
    colour,
    finished,
    label_rows,
    label_ticks,
    marker,
    new_axes,
    new_figure,
    plain,
    set_note,
    shortened,
)
from groupbayes.plots.networks import has_connections, plot_network_grid

_STRONG, _DRAWN = 0.95, 0.5  # probabilities
_COLUMNS = 3
_MOST_MODELS = 40


def _by_covariate(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    return {name: table.loc[name] for name in table.index.unique(0)}


def _heading(covariate: str) -> str:
    return "Group mean" if covariate == "mean" else f"Effect of {shortened(covariate)}"


def _grid(figure: Any, count: int, labels: Any) -> list[Axes]:
    columns = 2 if count == 4 else min(count, _COLUMNS)
    grid, panels = figure.add_gridspec(-(-count // columns), columns), []
    for place in range(count):
        panels.append(axes := figure.add_subplot(grid[place]))
        label_rows(axes, labels)
        axes.tick_params(labelleft=place % columns == 0)
    return panels


def _size(count: int, rows: int) -> tuple[float, float]:
    columns = 2 if count == 4 else min(count, _COLUMNS)
    return 2.6 + 2.7 * columns, 0.9 + -(-count // columns) * (0.9 + 0.2 * min(rows, 60))


def _forest(result: Any, ax: Place) -> Any:
    tables = _by_covariate(result.table)
    names = list(result.table.index.unique(1))
    figure = new_figure(*_size(len(tables), len(names)), ax)
    for axes, (name, table) in zip(_grid(figure, len(tables), names), tables.items(), strict=True):
        rows, chances = np.arange(len(table)), table["probability"]
        shades = np.where(chances < _DRAWN, FAINT, colour(0))
        axes.axvline(0, color=FAINT, linewidth=0.6)
        axes.hlines(rows, table["lower"], table["upper"], list(shades))
        fills = np.where(chances > _STRONG, shades, "white")
        axes.scatter(table["mean"], rows, 24, facecolors=fills, edgecolors=list(shades), zorder=3)
        for row in rows[chances >= _DRAWN]:
            text, by_row = f"{chances.iloc[row]:.2f}", axes.get_yaxis_transform()
            axes.text(0.99, row, text, transform=by_row, ha="right", va="center", size=8)
        axes.set_title(plain([_heading(name)])[0], fontsize=11)
        # Where every effect is averaged to almost nothing, the axis must not magnify the rest.
        reach = 2 * table["sd"].max()
        axes.update_datalim([(-reach, 0), (reach, 0)])
        # The numbers stand inside, or they would seem to label the next panel's rows.
        axes.autoscale_view(scaley=False)
        left, right = axes.get_xlim()
        axes.set_xlim(left, right + 0.16 * (right - left))
        axes.locator_params("x", nbins=4)
    set_note(
        figure,
        "Mean and 95% interval over all models, for one unit of a covariate. "
        f"Numbers are probabilities of not being zero, from {_DRAWN}. Filled: above {_STRONG}.",
    )
    return figure


def has_effect_networks(result: Any) -> bool:
    table = result.table
    return has_connections(table[table["probability"] >= _DRAWN].index.unique(1))


def _networks(result: Any, ax: Place) -> Any:
    if not has_effect_networks(result):
        raise InputError(f'No connection has a probability of {_DRAWN} or more. Plot "effects".')
    table = result.table.assign(supported=result.table["probability"] > _STRONG)
    kept = _by_covariate(table[table["probability"] >= _DRAWN])
    note = (
        f"Numbers are averaged over the models. Arrows have a probability of at least {_DRAWN}, "
        f"and solid ones above {_STRONG}."
    )
    panels = {_heading(name): own for name, own in kept.items() if has_connections(own.index)}
    return plot_network_grid(panels, note=note, ax=ax)


def _models(result: Any, ax: Place) -> Any:
    if not result.settings["model_count"]:
        raise InputError('A search has no named models. Plot "effects", or give models=.')
    best = result.models["probability"].groupby(level=1, sort=False).max()
    names = list(best.index[best.rank(method="first", ascending=False) <= _MOST_MODELS])
    tables, numbers = _by_covariate(result.models), best.index.get_indexer(names) + 1
    labels = [f"{number}. {name}" for number, name in zip(numbers, names, strict=True)]
    figure = new_figure(*_size(len(tables), len(names)), ax)
    for axes, (name, table) in zip(_grid(figure, len(tables), labels), tables.items(), strict=True):
        own = table.loc[names]
        axes.barh(range(len(own)), own["probability"], xerr=2 * own["se"], color=colour(0))
        axes.set_xlim(0, 1)
        axes.set_title(plain([_heading(name)])[0], fontsize=11)
    set_note(figure, "Posterior probability, with two Monte Carlo errors.")
    return figure


def plot_effect_comparison(result: Any, kind: str, ax: Place) -> Any:
    kinds = {"effects": _forest, "networks": _networks, "models": _models}
    if kind not in kinds:
        raise InputError(f"kind must be one of {', '.join(kinds)}; got {kind!r}.")
    figure = kinds[kind](result, ax)
    title = "Probabilities of the models" if kind == "models" else "Which effects exist"
    return finished(figure, title, result)


def _numbers(axes: Axes, table: pd.DataFrame, name: str) -> None:
    axes.vlines(table["observed"], table["lower"], table["upper"], colour(0), alpha=0.3)
    axes.plot(table["observed"], table["mean"], "o", color=colour(0), label="Mean and 95% interval")
    centre = table["observed"].mean()
    axes.axline((centre, centre), slope=1, color=FAINT, linestyle="--", label="Perfect prediction")
    axes.set(xlabel=f"Observed {name}", ylabel=f"Predicted {name}")
    axes.legend(fontsize=8)


def _categories(axes: Axes, result: Any, name: str) -> None:
    observed, names = result.table["observed"], result.categories
    for place, category in enumerate(names):
        own = result.probabilities.loc[observed == category, category]
        spread = np.linspace(-0.3, 0.3, len(own) + 2)[1:-1]
        axes.plot(place + spread, own, marker(place), color=colour(place), clip_on=False)
    axes.axhline(1 / len(names), color=FAINT, linestyle="--", label="Guessing")
    label_ticks(axes.xaxis, names)
    axes.set(xlabel=f"Observed {name}", ylabel="Probability given to that category", ylim=(0, 1))
    axes.legend(fontsize=8)


def plot_prediction(result: Any, ax: Place) -> Any:
    (figure, axes), (name,) = new_axes(5.5, 4.5, ax), plain([result.settings["covariate"]])
    if result.categories:
        _categories(axes, result, name)
        score = f"balanced accuracy {result.balanced_accuracy:.0%}"
    else:
        _numbers(axes, result.table, name)
        score = f"correlation {result.correlation:.2f}"
    return finished(figure, f"Left-out subjects: {score}", result)
