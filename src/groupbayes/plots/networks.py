"""Networks of regions, drawn from the names of their parameters."""

import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Circle, Polygon
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from groupbayes.core.errors import InputError
from groupbayes.plots import network_matrix
from groupbayes.plots.figures import (
    FAINT,
    NEGATIVE,
    POSITIVE,
    Canvas,
    Place,
    new_figure,
    number_text,
    plain,
    set_note,
    shortened,
)
from groupbayes.plots.network_layout import Connection, Ring, chords, place_labels, untangled

_LABEL_SIZE, _REGION_SIZE, _HEAD = 8.0, 10.0, 7.0  # points
_MOST_COLUMNS, _MOST_IN_A_RING = 3, 5

type _Key = tuple[str, str]  # of a layer: its kind and its gate
type _Draw = Callable[[Axes, str, _Key], None]  # the panel of this title and layer


class _ScaledText(Text):
    """Its size is in the units of the data, so a label fits its gap in a panel of any size."""

    def __init__(self, spot: np.ndarray, text: str, size: float, **style: Any) -> None:
        super().__init__(spot[0], spot[1], text, ha="center", va="center", fontsize=size, **style)
        self._size_in_data = size
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        origin, unit = self.get_transform().transform([(0, 0), (1, 0)])
        scale = (unit[0] - origin[0]) / renderer.points_to_pixels(1)
        self.get_fontproperties().set_size(max(self._size_in_data * scale, 1))
        super().draw(renderer)


@dataclass(frozen=True)
class _Layer:
    """The geometry that all panels of a layer share, by parameter name."""

    paths: dict[str, np.ndarray]
    spots: dict[str, np.ndarray]
    corners: np.ndarray  # points that must be in view
    is_clear: bool  # no label covers anything


def _connections(names: Iterable[str]) -> dict[str, Connection]:
    """Of the names A:from->to, B:input:from->to, C:input->region and D:region:from->to."""
    links = {
        name: (name[0], *name[2:].rsplit("->", 1))
        for name in map(str, names)
        if name[:2] in ("A:", "B:", "C:", "D:") and "->" in name
    }
    # A name may hold a colon itself, so a source is first sought among the targets.
    targets = sorted({target for *_, target in links.values()}, key=len, reverse=True)
    found = {}
    for name, (kind, head, target) in links.items():
        source = head
        if kind != "C":
            known = (each for each in targets if f":{head}".endswith(f":{each}"))
            source = next(known, head.rpartition(":")[2])
        if source and target:
            found[name] = Connection(kind, head.removesuffix(source)[:-1], source, target)
    return found


def has_connections(names: Iterable[str]) -> bool:
    return bool(_connections(names))


def _regions(connections: Iterable[Connection]) -> list[str]:
    """In the model's order, which the self-connections show best."""
    inner = [each for each in connections if not each.is_input]
    looped = [each.target for each in inner if not each.is_between]
    sources, targets = [each.source for each in inner], [each.target for each in connections]
    return list(dict.fromkeys(looped + sources + targets))


def _layer_title(connection: Connection, kinds: set[str]) -> str:
    if connection.kind in "AC" and not connection.gate:
        parts = {"A": "connections (A)", "C": "inputs (C)"}
        text = " and ".join(part for kind, part in parts.items() if kind in kinds)
        return text[0].upper() + text[1:]
    verb = {"A": "Connections", "B": "Modulation by", "D": "Gating by"}[connection.kind]
    return f"{verb} {shortened(connection.gate, 24)} ({connection.kind})".replace("by  ", "")


def _labels(table: pd.DataFrame, connections: dict[str, Connection]) -> dict[str, str]:
    """With enough decimals for the intervals, whose width depends on a covariate's unit."""
    width = (table["upper"] - table["lower"]).where(lambda each: each > 0).median()
    decimals = int(np.clip(-np.floor(np.log10(width / 4)), 2, 6)) if np.isfinite(width) else 2
    labels = {}
    for name, row in table[["mean", "lower", "upper"]].iterrows():
        mean, lower, upper = (number_text(each, decimals) for each in row)
        connection = connections[str(name)]
        head = f"{shortened(connection.source, 16)}\n" if connection.is_input else ""
        labels[str(name)] = f"{head}{mean}\n[{lower}, {upper}]"
    return labels


def _extent(text: str, size: float) -> tuple[float, float]:
    font, lines = FontProperties(size=size), text.split("\n")
    widths = [text_to_path.get_text_width_height_descent(each, font, False)[0] for each in lines]
    return max(widths), 1.2 * size * len(lines)


def _node_text(region: str) -> str:
    return "\n".join(textwrap.wrap(shortened(region, 24), 8))


def _ring(connections: list[Connection], label_width: float) -> Ring:
    regions = untangled(_regions(connections), connections)
    reach = max(np.hypot(*_extent(_node_text(each), _REGION_SIZE)) for each in regions)
    room = 0.6
    if any(each.is_between for each in connections):
        # Arrows across the ring leave less room for the labels inside it.
        room = 2.9 if chords(regions, connections) else 2.1
    return Ring.of(regions, max(16, reach / 2 + 3), room * label_width)


def _by_layer(connections: dict[str, Connection]) -> dict[_Key, dict[str, Connection]]:
    members: dict[_Key, dict[str, Connection]] = {}
    for name, each in connections.items():
        members.setdefault(("A" if each.is_input else each.kind, each.gate), {})[name] = each
    return {key: members[key] for key in sorted(members, key=lambda key: key[0])}


def _layer(ring: Ring, connections: dict[str, Connection], sizes: dict[str, np.ndarray]) -> _Layer:
    own, boxes = list(connections.values()), np.array([sizes[name] for name in connections])
    paths, nodes = ring.paths(own), np.array([ring.centre(each) for each in ring.angles])
    spots, is_clear = place_labels(ring, own, paths, boxes)
    corners = [spots - boxes / 2, spots + boxes / 2, *paths]
    corners += [nodes - ring.node_radius, nodes + ring.node_radius]
    return _Layer(
        dict(zip(connections, paths, strict=True)),
        dict(zip(connections, spots, strict=True)),
        np.concatenate(corners),
        is_clear,
    )


def _arrow(axes: Axes, name: str, path: np.ndarray, shade: str, supported: bool) -> None:
    remaining = np.cumsum(np.linalg.norm(np.diff(path[::-1], axis=0), axis=1))
    shaft = path[: len(path) - 1 - np.searchsorted(remaining, _HEAD)]
    along = (path[-1] - shaft[-1]) / np.linalg.norm(path[-1] - shaft[-1])
    across = 0.45 * _HEAD * np.array([along[1], -along[0]])
    style, width = ("-", 1.8) if supported else ((0, (3, 2)), 0.9)
    axes.plot(*shaft.T, color=shade, linestyle=style, linewidth=width, label=name)
    head = [path[-1], shaft[-1] + across, shaft[-1] - across]
    axes.add_patch(Polygon(head, facecolor=shade, edgecolor="none"))


def _panel(
    axes: Axes, ring: Ring, layer: _Layer, table: pd.DataFrame, labels: dict[str, str]
) -> None:
    for region in ring.angles:
        centre = ring.centre(region)
        axes.add_patch(Circle(tuple(centre), ring.node_radius, facecolor="0.95", edgecolor="0.3"))
        (text,) = plain([_node_text(region)])
        axes.add_artist(_ScaledText(centre, text, _REGION_SIZE, color="black"))
    supported = table["supported"]
    # Where a dense network leaves no gap, the label hides the arrow and stays legible.
    backing = {"facecolor": "white", "edgecolor": "none", "boxstyle": "square,pad=0"}
    for name in (each for each in layer.paths if each in labels):
        shade = POSITIVE if table["mean"][name] > 0 else NEGATIVE
        shade = shade if supported[name] else FAINT
        _arrow(axes, name, layer.paths[name], shade, bool(supported[name]))
        (text,) = plain([labels[name]])
        axes.add_artist(
            _ScaledText(layer.spots[name], text, _LABEL_SIZE, color=shade, bbox=backing, zorder=4)
        )


def _as_rings(
    tables: Mapping[str, pd.DataFrame], connections: dict[str, Connection]
) -> tuple[np.ndarray, _Draw]:
    labels = {title: _labels(table, connections) for title, table in tables.items()}
    sizes = {
        name: np.max([_extent(own[name], _LABEL_SIZE) for own in labels.values() if name in own], 0)
        for name in connections
    }
    for growth in (1, 1.2, 1.45, 1.75):
        ring = _ring(list(connections.values()), growth * max(each[0] for each in sizes.values()))
        layers = {name: _layer(ring, own, sizes) for name, own in _by_layer(connections).items()}
        if all(layer.is_clear for layer in layers.values()):
            break
    corners = np.concatenate([layer.corners for layer in layers.values()])
    low, high = corners.min(axis=0) - 8, corners.max(axis=0) + 8

    def draw(axes: Axes, title: str, layer: _Key) -> None:
        _panel(axes, ring, layers[layer], tables[title], labels[title])
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set(xticks=[], yticks=[])

    return (high - low) / 72, draw


def _as_matrices(
    tables: Mapping[str, pd.DataFrame], connections: dict[str, Connection]
) -> tuple[np.ndarray, _Draw]:
    regions, layers = _regions(connections.values()), _by_layer(connections)

    def draw(axes: Axes, title: str, layer: _Key) -> None:
        network_matrix.draw_matrix(axes, regions, layers[layer], tables[title])

    return network_matrix.panel_size(regions, connections), draw


def plot_network_grid(panels: Mapping[str, pd.DataFrame], *, note: str, ax: Place = None) -> Canvas:
    """A network for each title and layer: A with the inputs C, each input of B, each gate of D.

    A table is indexed by parameter name, and has the columns mean, lower and upper. Its column
    supported says which arrows are solid; by default, those whose interval excludes zero.
    `note` says what the numbers and the solid arrows mean. The key to the colours is added.
    """
    connections = _connections(name for table in panels.values() for name in table.index)
    if not connections:
        raise InputError("None of these parameters is a connection between regions.")
    tables = {}
    for title, each in panels.items():
        supported = each.get("supported", (each["lower"] > 0) | (each["upper"] < 0))
        tables[title] = each.assign(supported=supported)[each.index.isin(list(connections))]
    is_large, layers = len(_regions(connections.values())) > _MOST_IN_A_RING, _by_layer(connections)
    (width, height), draw = (_as_matrices if is_large else _as_rings)(tables, connections)

    # A page is higher than wide, so the longer of the two lists runs down it.
    cells = [(title, layer) for title in tables for layer in layers]
    columns, most = len(layers), _MOST_COLUMNS - is_large
    if len(layers) == 1 or len(tables) == 1:
        columns = 2 if len(cells) == 4 else min(len(cells), most)
    elif len(layers) > max(len(tables), most):
        cells, columns = [(title, layer) for layer in layers for title in tables], len(tables)
    rows, total = -(-len(cells) // columns), max(columns * (max(width, 2.4) + 0.15), 5.5)
    figure = new_figure(total, rows * (height + 0.55) + 1.3, ax)
    grid, kinds = figure.add_gridspec(rows, columns), {each.kind for each in connections.values()}
    for place, (title, layer) in enumerate(cells):
        draw(axes := figure.add_subplot(grid[place]), title, layer)
        heading = _layer_title(next(iter(layers[layer].values())), kinds)
        axes.set_title(plain([f"{shortened(title)}\n{heading}"])[0], fontsize=11)
        # Without a frame, a region seems to belong with the nearest ones of the next panel.
        axes.spines[:].set(color="0.85", visible=True)
    key = f" {network_matrix.NOTE}" * is_large
    set_note(figure, f"{note}{key} Orange is positive and blue negative.")
    return figure
