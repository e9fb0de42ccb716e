"""A network as a matrix, for more regions than a ring of arrows can show on a page."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Rectangle

from groupbayes.plots.figures import NEGATIVE, POSITIVE, number_text, plain, shortened
from groupbayes.plots.network_layout import Connection

NOTE = "A cell stands for an arrow, and is coloured where that would be solid."
_CELL, _MARGIN = (0.42, 0.3), 1.0  # inches
_TINT = 0.35  # black stays legible on it
_UNSUPPORTED = "0.35"


def panel_size(regions: Sequence[str], connections: Mapping[str, Connection]) -> np.ndarray:
    inputs = {each.source for each in connections.values() if each.is_input}
    return np.multiply(_CELL, (len(regions) + len(inputs), len(regions))) + _MARGIN


def draw_matrix(
    axes: Axes, regions: Sequence[str], connections: Mapping[str, Connection], table: pd.DataFrame
) -> None:
    """A row for each target, and a column for each source. The inputs come last."""
    inputs = list(dict.fromkeys(each.source for each in connections.values() if each.is_input))
    table = table[table.index.isin(list(connections))]
    largest = table["mean"].abs().max()
    decimals = int(np.clip(1 - np.floor(np.log10(largest)), 2, 4)) if largest > 0 else 2
    size = 10.4 - decimals  # the longest number just fits its cell
    for name, mean, supported in table[["mean", "supported"]].itertuples():
        own = connections[name]
        column = (
            len(regions) + inputs.index(own.source) if own.is_input else regions.index(own.source)
        )
        row = regions.index(own.target)
        shade = to_rgba(POSITIVE if mean > 0 else NEGATIVE, _TINT * supported)
        corner = column - 0.5, row - 0.5
        axes.add_patch(Rectangle(corner, 1, 1, facecolor=shade, edgecolor="0.85", label=name))
        text, ink = number_text(mean, decimals), "black" if supported else _UNSUPPORTED
        axes.text(column, row, text, ha="center", va="center", fontsize=size, color=ink)
    names = plain([shortened(each, 14) for each in (*regions, *inputs)])
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", fontsize=8)
    axes.set_yticks(range(len(regions)), names[: len(regions)], fontsize=8)
    axes.set(
        xlim=(-0.5, len(names) - 0.5), ylim=(len(regions) - 0.5, -0.5), xlabel="From", ylabel="To"
    )
    if inputs:
        axes.axvline(len(regions) - 0.5, color="0.3", linewidth=1)
