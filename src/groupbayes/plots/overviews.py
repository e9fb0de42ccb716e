"""Figures of fits and comparisons. Results are known here only by what they must offer."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from groupbayes.core.candidates import AUTO, INDEPENDENT, Clusters, candidate_name
from groupbayes.core.errors import InputError
from groupbayes.plots import fit_plots, grouping_plots
from groupbayes.plots.evidence_plots import draw_evidence
from groupbayes.plots.figures import (
    Canvas,
    Checked,
    Place,
    colour,
    finished,
    label_rows,
    legend_above,
    marker,
    new_axes,
    new_figure,
    whole,
)
from groupbayes.plots.fit_plots import Fitted
from groupbayes.plots.predictive import plot_predictive
from groupbayes.plots.spectra import plot_spectra


class Assigned(Checked, Protocol):
    @property
    def assignments(self) -> pd.DataFrame: ...


class Compared(Checked, Protocol):
    @property
    def table(self) -> pd.DataFrame: ...
    @property
    def best(self) -> Fitted: ...
    @property
    def indistinguishable(self) -> list[Clusters]: ...


def _shown_parameters(fit: Fitted) -> list[str]:
    return fit.settings["clustered"] or list(fit.parameters.columns)


def _draw_parameters(axes: Axes, fit: Fitted) -> None:
    names = _shown_parameters(fit)
    rows, subjects = np.arange(len(names)), fit.parameters[names].to_numpy()
    if fit.clusters == INDEPENDENT:
        axes.plot(subjects.T, rows, ".", color=colour(0), alpha=0.4)
        axes.set_xlabel("Each subject's posterior mean")
    else:
        tables, homes = fit_plots.cluster_tables(fit), fit.assignments.to_numpy().argmax(axis=1)
        for k, (label, table) in enumerate(tables.items()):
            heights, own = rows + 0.8 * ((k + 0.5) / len(tables) - 0.5), subjects[homes == k]
            # Subjects lie just under their cluster's interval, which they would blur.
            under = offset_copy(axes.transData, whole(axes), y=-3.5, units="points")
            ticks = np.column_stack([own.ravel(), np.tile(heights, len(own))])
            axes.plot(*ticks.T, "|", color=colour(k), ms=3.5, alpha=0.45, transform=under)
            axes.update_datalim(ticks)
            axes.hlines(heights, table["lower"], table["upper"], colour(k), linewidth=1.8)
            axes.plot(
                table["mean"],
                heights,
                marker(k),
                color=colour(k),
                ms=4.5,
                mec="black",
                mew=0.5,
                label=label,
            )
        axes.set_xlabel("Mean, 95% interval\n(faint ticks: subjects)")
        if len(tables) > 1:
            legend_above(axes)
    axes.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    label_rows(axes, names)


def _height(fit: Fitted, least: float) -> float:
    row = max(0.24, 0.15 * fit.assignments.shape[1])
    return max(least, 1.6 + row * min(len(_shown_parameters(fit)), 80))


def _sides(figure: Canvas, ratio: float) -> tuple[Canvas, Canvas]:
    """Laid out apart, so that the subjects' names on the left take no room from the right."""
    grid = figure.add_gridspec(1, 2, width_ratios=[ratio, 1])
    return figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def _beside(fit: Fitted, draw_first: Callable[[Axes], None], ax: Place) -> Canvas:
    """A first panel over the assignments, with the parameters on the right."""
    mixed = fit.assignments.shape[1] > 1
    figure = new_figure(12 if mixed else 10, _height(fit, 5.5 if mixed else 3.5), ax)
    left, right = _sides(figure, 1.5 if mixed else 1)
    panels = left.subplots(1 + mixed, squeeze=False)[:, 0]
    draw_first(panels[0])
    if mixed:
        grouping_plots.draw_assignments(panels[1], fit.assignments)
    elif len(_shown_parameters(fit)) > 12:
        panels[0].set_box_aspect(0.7)
        panels[0].set_anchor("N")
    _draw_parameters(right.subplots(), fit)
    return figure


def _overview(fit: Fitted, ax: Place) -> Canvas | Axes:
    if fit.clusters == AUTO:
        return _beside(fit, lambda axes: grouping_plots.draw_count(axes, fit.cluster_count), ax)
    if fit.assignments.shape[1] < 2:
        holder, axes = new_axes(6, _height(fit, 3), ax)
        _draw_parameters(axes, fit)
        return holder
    figure = new_figure(12, _height(fit, 4), ax)
    left, right = _sides(figure, 1.5)
    grouping_plots.draw_assignments(left.subplots(), fit.assignments)
    _draw_parameters(right.subplots(), fit)
    return figure


def plot_assignments(result: Assigned, ax: Place = None) -> Figure:
    return finished(grouping_plots.plot_assignments(result.assignments, ax), "Assignments", result)


def plot_fit(
    fit: Fitted, kind: str, subjects: Sequence[str] | None, checked: xr.Dataset, ax: Place = None
) -> Figure:
    """`checked` holds the variables of the posterior that the convergence checks cover."""
    kinds: dict[str, tuple[str, Callable[[], Canvas | Axes]]] = {
        "overview": ("", lambda: _overview(fit, ax)),
        "assignments": (
            "Assignments",
            lambda: grouping_plots.plot_assignments(fit.assignments, ax),
        ),
        "coassignment": (
            "Who shares a cluster",
            lambda: grouping_plots.plot_coassignment(fit.coassignment, ax),
        ),
        "differences": (
            "Where the clusters differ",
            lambda: grouping_plots.plot_differences(fit.differences, ax),
        ),
        "networks": ("Networks", lambda: fit_plots.plot_networks(fit, ax)),
        "series": ("Fitted and observed series", lambda: fit_plots.plot_series(fit, subjects, ax)),
        "spectra": ("Cross-spectra", lambda: plot_spectra(fit, subjects, ax)),
        "predictive": ("Predictive check", lambda: plot_predictive(fit, subjects, ax)),
        "effects": ("Effects", lambda: fit_plots.plot_effects(fit, ax)),
        "effect-networks": ("Effects", lambda: fit_plots.plot_effect_networks(fit, ax)),
        "diagnostics": ("Diagnostics", lambda: fit_plots.plot_diagnostics(checked, ax)),
    }
    if kind not in kinds:
        raise InputError(f"kind must be one of {', '.join(kinds)}; got {kind!r}.")
    topic, draw = kinds[kind]
    title = ", ".join(filter(None, [topic, candidate_name(fit.clusters)]))
    if fit.clusters == AUTO and kind in ("overview", "assignments", "networks"):
        title += f": shown for K = {fit.assignments.shape[1]}, the most probable"
    return finished(draw(), title, fit)


def plot_comparison(result: Compared, ax: Place = None) -> Figure:
    table = result.table.rename(index=candidate_name)
    figure = _beside(result.best, lambda axes: draw_evidence(axes, table), ax)
    title = f"Highest evidence: {candidate_name(result.best.clusters)}"
    if tied := result.indistinguishable:
        title += f", not told apart from {' or '.join(map(candidate_name, tied))}"
    return finished(figure, title, result)
