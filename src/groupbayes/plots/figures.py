"""What all figures share: a place to draw in, colours, and text that stays text."""

import re
import textwrap
from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from groupbayes.core.diagnostics import Diagnostics
from groupbayes.core.errors import InputError

type Canvas = Figure | SubFigure
type Place = Axes | Figure | SubFigure | None

# Okabe and Ito's palette for colour-blind readers, then a grey and a dark red.
_COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#f0e442",
    "#000000",
    "#999999",
    "#882255",
)
_MARKERS = "osD^vP<>X*"
_UNLABELLED = r"$|_(child\d+|container\d+|nolegend_)$"
POSITIVE, NEGATIVE, FAINT = "#c24e00", "#0072b2", "#767676"
STRONG = 3.0  # a log Bayes factor


class Checked(Protocol):
    @property
    def diagnostics(self) -> Diagnostics: ...


def colour(index: int) -> Any:
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    """Goes with `colour`, so that a print in grey loses nothing."""
    return _MARKERS[index % len(_MARKERS)]


def whole(figure: Canvas | Axes) -> Figure:
    """The Figure that holds a SubFigure or an Axes."""
    part: Any = figure
    while not isinstance(part, Figure):
        part = part.figure
    return part


def _lay_out(figure: Figure) -> None:
    """Panels need room for their labels, but a layout that the user chose is left alone."""
    margins = ("left", "right", "bottom", "top", "wspace", "hspace")
    adjusted = any(
        getattr(figure.subplotpars, each) != rcParams[f"figure.subplot.{each}"]  # type: ignore[index]
        for each in margins
    )
    # Constrained layout fails on colour bars that were made without it.
    has_bar = any(axes.get_label() == "<colorbar>" for axes in figure.axes)
    if figure.get_layout_engine() is None and not adjusted and not has_bar:
        figure.set_layout_engine("constrained")


def _in_place_of(axes: Axes) -> SubFigure:
    parent: Any = axes.figure
    cell = axes.get_subplotspec()
    if cell is None or not isinstance(whole(axes).get_layout_engine(), ConstrainedLayoutEngine):
        # Only constrained layout makes a SubFigure heed a grid's margins and nesting.
        box = axes.get_position()
        widths = [max(each, 1e-6) for each in (box.x0, box.width, 1 - box.x1)]
        heights = [max(each, 1e-6) for each in (1 - box.y1, box.height, box.y0)]
        cell = parent.add_gridspec(3, 3, width_ratios=widths, height_ratios=heights)[1, 1]
    axes.remove()
    return parent.add_subfigure(cell)


def new_figure(width: float, height: float, ax: Place = None) -> Canvas:
    """Where to draw panels: in `ax`, or in a new figure of this size in inches.

    An Axes gives up its place to a SubFigure. Notebooks show a new figure once, when a cell
    returns it.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(width, height), layout="constrained")
        if "inline" in plt.get_backend():
            plt.close(figure)
        return figure
    if not isinstance(ax, Axes | Figure | SubFigure):
        raise InputError(
            f"ax must be one Matplotlib Axes, Figure or SubFigure; got {type(ax).__name__}."
        )
    if ax.figure is None:
        raise InputError("This Axes is in no figure, or an earlier plot took its place.")
    _lay_out(whole(ax))
    return _in_place_of(ax) if isinstance(ax, Axes) else ax


def new_axes(width: float, height: float, ax: Place = None) -> tuple[Canvas | Axes, Axes]:
    """For a plot of one panel: what takes its title, and the Axes, which is `ax` if that is one."""
    if isinstance(ax, Axes) and ax.figure is not None:
        return ax, ax
    figure = new_figure(width, height, ax)
    return figure, figure.subplots()


def plain(texts: Any) -> list[str]:
    """Users' names must not be read as Matplotlib's mathematics."""
    return [str(text).replace("$", r"\$") for text in texts]


def number_text(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def shortened(text: Any, most: int = 36) -> str:
    """Without its middle, since long names tend to differ at their ends."""
    text = str(text)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def _inches(part: Canvas | Axes) -> float:
    """The width, before any layout."""
    return part.bbox.width / whole(part).dpi


def label_ticks(axis: Axis, names: Any, most: int = 25) -> None:
    """Name the places 0, 1, ..., or an even share of them."""
    every = -(-len(names) // most)
    texts = [shortened(each) for each in names[::every]]
    letters, inches = len(texts) * (1 + max(map(len, texts))), _inches(axis.axes)
    turn = 90 if axis is axis.axes.xaxis and letters > 13 * inches else 0
    size = 7 if len(texts) > 40 else 8 if turn or len(texts) > 25 else 9
    axis.set_ticks(range(0, len(names), every), plain(texts), rotation=turn, fontsize=size)


def label_rows(axes: Axes, names: Any) -> None:
    """Name the rows 0, 1, ... from the top, and stripe them to lead the eye."""
    label_ticks(axes.yaxis, names, 80)
    for row in range(1, len(names), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.955", linewidth=0, zorder=-1)
    axes.set_ylim(len(names) - 0.5, -0.5)


def by_likeliest(shares: pd.DataFrame) -> pd.DataFrame:
    """The rows grouped by their largest column, the most certain of each group first."""
    values = shares.to_numpy()
    # Rounded, so that subjects who look equally certain keep their order.
    return shares.iloc[np.lexsort([-values.max(axis=1).round(3), values.argmax(axis=1)])]


def legend_above(axes: Axes) -> None:
    """Where it hides no data, in as many columns as the panel has room for."""
    labelled: list[Any] = [*axes.containers, *axes.patches, *axes.lines]
    # Not Matplotlib's own choice, which drops a user's name that starts with an underscore.
    handles = [each for each in labelled if not re.match(_UNLABELLED, str(each.get_label()))]
    labels = [str(each.get_label()) for each in handles]
    columns = max(int(_inches(axes) / (0.35 + 0.065 * max(map(len, labels)))), 1)
    spacing = {"columnspacing": 1, "handlelength": 1.3, "handletextpad": 0.4, "borderaxespad": 0.1}
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": columns}
    style: dict[str, Any] = {"frameon": False, "fontsize": 9, **place, **spacing}
    axes.legend(handles, labels, **style)


def _wrapped(text: str, figure: Canvas | Axes, letters_an_inch: float) -> str:
    width = max(int(letters_an_inch * _inches(figure)), 30)
    return textwrap.fill(text, width, break_on_hyphens=False)


def set_title(figure: Canvas | Axes, text: str, converged: bool) -> None:
    """Users' names in `text` must have gone through `plain`."""
    write: Any = figure.set_title if isinstance(figure, Axes) else figure.suptitle
    if isinstance(figure, Axes) and (legend := figure.get_legend()):
        above = legend.get_window_extent().y1 - figure.bbox.y1
        write = partial(write, pad=6 + max(above, 0) * 72 / whole(figure).dpi)
    text = text if converged else f"{text} (NOT\N{NO-BREAK SPACE}CONVERGED)"
    write(
        _wrapped(text, figure, 11).replace("\N{NO-BREAK SPACE}", " "),
        color=rcParams["text.color"] if converged else "firebrick",
    )


def finished(figure: Canvas | Axes, title: str, result: Checked) -> Figure:
    """Give the title, which tells if the result failed its checks, and return what can be saved."""
    set_title(figure, title, result.diagnostics.converged)
    return whole(figure)


def set_note(figure: Canvas, text: str) -> None:
    """A line under the panels that says how to read them."""
    figure.supxlabel(plain([_wrapped(text, figure, 14)])[0], fontsize=9)
