"""Figures of Savage-Dickey tests and of integration paths."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from groupbayes.evidence.savage_dickey import SavageDickey
from groupbayes.report.figures import colour, new_figure, plain, set_title

_MOST_PANELS = 4


def plot_savage_dickey(test: SavageDickey) -> Figure:
    names, nulls = test.settings["tested"][:_MOST_PANELS], test.settings["null"]
    figure = new_figure(max(6, 3.6 * len(names)), 3.8)
    for index, axes in enumerate(figure.subplots(1, len(names), squeeze=False)[0]):
        quantiles = test._tree["quantiles"].dataset.isel(tested=index)
        reach = np.append(quantiles["posterior"][[0, -1]], nulls[index])
        low, high = reach.min() - 0.25 * np.ptp(reach), reach.max() + 0.25 * np.ptp(reach)
        edges = np.linspace(low, high, 50)
        for name, shade in (("prior", "0.6"), ("posterior", colour(0))):
            mass = np.diff(np.interp(edges, quantiles[name], quantiles["level"]))
            axes.stairs(mass / np.diff(edges), edges, fill=True, color=shade, alpha=0.6, label=name)
        axes.axvline(nulls[index], color="black", linestyle="--", label="null")
        axes.set(xlabel=plain(names)[index], ylabel="Density")
    axes.legend(frameon=False)
    title = f"Log Bayes factor against the null: {test.log_bayes_factor:.2f} ± {test.se:.2f}"
    set_title(figure, title, test.diagnostics.converged)
    return figure


def plot_ladder(ladder: Any, title: str, converged: bool) -> Figure:
    figure = new_figure(11, 3.8)
    left, middle, right = figure.subplots(1, 3)
    positions = ladder["position"].values
    left.plot(positions, ladder["slope"].mean("draw").T, color="0.75", linewidth=0.8)
    left.errorbar(positions, ladder["slope"].mean(("chain", "draw")), 2 * ladder["mcse"], fmt=".")
    left.set(xlabel="Position on the path", ylabel="Integrand (grey: single chains)")
    middle.semilogy(positions[1:], ladder["temperature"][1:], ".-")
    middle.set(xlabel="Position on the path", ylabel="Power of the likelihood")
    right.plot(positions, ladder["swap_rate"], ".-")
    right.set(xlabel="Position on the path", ylabel="Swap rate with the next rung", ylim=(0, 1.02))
    set_title(figure, title, converged)
    return figure
