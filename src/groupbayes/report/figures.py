"""What all figures share."""

from typing import Any

from matplotlib import colormaps
from matplotlib.axis import Axis
from matplotlib.figure import Figure


def colour(index: int) -> Any:
    return colormaps["tab10"](index % 10)


def new_figure(width: float, height: float) -> Figure:
    """A pyplot figure, which notebooks show once, when a cell returns it."""
    import matplotlib.pyplot as plt

    figure = plt.figure(figsize=(width, height), layout="constrained")
    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure


def plain(texts: Any) -> list[str]:
    """Users' names must not be read as Matplotlib's mathematics."""
    return [str(text).replace("$", r"\$") for text in texts]


def label_ticks(axis: Axis, names: Any, most: int = 25) -> None:
    """Name the places 0, 1, ..., or an even share of them."""
    every = -(-len(names) // most)
    texts = [text if len(text) <= 28 else f"{text[:27]}…" for text in map(str, names[::every])]
    crowded = len(texts) * max(map(len, texts)) > 36
    turn = 90 if crowded and axis.axis_name == "x" else 0  # type: ignore[attr-defined]
    axis.set_ticks(
        range(0, len(names), every), plain(texts), rotation=turn, fontsize=8 if crowded else 10
    )


def set_title(figure: Figure, text: str, converged: bool) -> None:
    figure.suptitle(
        text if converged else f"{text} (NOT CONVERGED)",
        color="black" if converged else "firebrick",
    )
