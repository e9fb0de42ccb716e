"""Where a network's nodes, arrows and labels go. All lengths are in points."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

_STEPS = np.linspace(0, 1, 60)[:, None]
_BEND = 0.09  # of an arrow's length; it parts the two directions of a pair
_LOOP, _INPUT, _GAP = 11.0, 26.0, 3.0
_APART = np.array([8.0, 2.0])  # two labels side by side would read as one
_COLLISION = 20.0  # the least cost of a label that covers something
_SIDE = re.compile(
    r"^[lr](?=[a-z]?[A-Z])|(?i:^(left|right)|^[lr]h?[_\-. ]|[_\-. ]([lr]h?|left|right)$)"
)


@dataclass(frozen=True)
class Connection:
    """Of the kind A, B, C or D. `gate` is the input or region that modulates it."""

    kind: str
    gate: str
    source: str
    target: str

    @property
    def is_input(self) -> bool:
        return self.kind == "C"

    @property
    def is_between(self) -> bool:
        return not self.is_input and self.source != self.target


def chords(regions: Sequence[str], connections: Sequence[Connection]) -> int:
    """How many pairs of connected regions are not neighbours in this order round a ring."""
    place = {region: index for index, region in enumerate(regions)}
    pairs = {frozenset((place[c.source], place[c.target])) for c in connections if c.is_between}
    return sum(max(pair) - min(pair) not in (1, len(regions) - 1) for pair in pairs)


def _side(region: str) -> int:
    """-1 for a name such as lFFA, left_amygdala or IFG_L, 1 for the right, and 0 for neither."""
    found = _SIDE.search(region)
    return 0 if found is None else -1 if found[0].strip("_-. ")[0] in "lL" else 1


def _angles(count: int) -> np.ndarray:
    return (
        np.pi * (0.5 + (1 - 2 * np.arange(count)) / count) if count > 1 else np.array([np.pi / 2])
    )


def untangled(regions: Sequence[str], connections: Sequence[Connection]) -> list[str]:
    """Left is left, and then the fewest arrows cross the ring. A tie keeps the order given."""
    across, sides = np.cos(_angles(len(regions))).round(9), {each: _side(each) for each in regions}

    def faults(order: Sequence[str]) -> tuple[int, int]:
        crossed = np.sum(across * [sides[each] for each in order] < 0)
        return int(crossed), chords(order, connections)

    return list(min(permutations(regions), key=faults))


def _direction(angle: float | np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), np.sin(angle)], axis=-1)


@dataclass(frozen=True)
class Ring:
    """Regions on a circle. Arrows between them run inside it; loops and inputs lie outside."""

    angles: dict[str, float]
    radius: float
    node_radius: float

    @classmethod
    def of(cls, regions: Sequence[str], node_radius: float, free_length: float) -> "Ring":
        """`free_length` is the room between two neighbours."""
        count = len(regions)
        radius = (node_radius + free_length / 2) / np.sin(np.pi / count) if count > 1 else 0.0
        return cls(dict(zip(regions, _angles(count), strict=True)), radius, node_radius)

    def centre(self, region: str) -> np.ndarray:
        return self.radius * _direction(self.angles[region])

    def _between(self, source: str, target: str) -> np.ndarray:
        start, end = self.centre(source), self.centre(target)
        along = end - start
        middle = (start + end) / 2 + _BEND * np.array([along[1], -along[0]])
        out, back = (
            centre + (self.node_radius + 1) * _turned(toward - centre, turn)
            for centre, toward, turn in ((start, middle, -0.08), (end, middle, 0.08))
        )
        middle = (out + back) / 2 + 0.6 * _BEND * np.array([along[1], -along[0]])
        return (1 - _STEPS) ** 2 * out + 2 * _STEPS * (1 - _STEPS) * middle + _STEPS**2 * back

    def _loop(self, region: str, angle: float) -> np.ndarray:
        centre = self.centre(region)
        turns = angle + np.pi * np.linspace(1, -1, 90)
        path = centre + (self.node_radius + 0.6 * _LOOP) * _direction(angle)
        path = path + _LOOP * _direction(turns)
        return path[np.linalg.norm(path - centre, axis=1) > self.node_radius + 0.5]

    def _input(self, region: str, angle: float) -> np.ndarray:
        reach = self.node_radius + 1 + _INPUT * (1 - _STEPS)
        return self.centre(region) + reach * _direction(angle)

    def paths(self, connections: Sequence[Connection]) -> list[np.ndarray]:
        """Each arrow as points from its tail to its tip."""
        paths = {
            each: self._between(each.source, each.target) for each in connections if each.is_between
        }
        for region, outward in self.angles.items():
            outer = [each for each in connections if each.target == region and not each.is_between]
            spacing = min(1.25, 3.0 / max(len(outer) - 1, 1))
            # Mirrored, so that the two sides of the ring look alike.
            side = -1 if np.cos(outward) * np.sin(outward + 1e-6) > 0 else 1
            for place, each in enumerate(sorted(outer, key=lambda each: each.is_input)):
                angle = outward - side * spacing * (place - (len(outer) - 1) / 2)
                paths[each] = (self._input if each.is_input else self._loop)(region, angle)
        return [paths[each] for each in connections]


def _turned(vector: np.ndarray, angle: float) -> np.ndarray:
    return _direction(np.arctan2(vector[1], vector[0]) + angle)


def _candidates(
    connection: Connection, path: np.ndarray, half: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Centres for a label that lies beside its arrow, and how far each is from the ideal."""
    if connection.is_input:
        turns = np.linspace(-1.2, 1.2, 13)
        anchors = np.tile(path[0], (len(turns), 1))
        normals = np.array([_turned(path[0] - path[-1], each) for each in turns])
        costs = np.abs(turns)
    else:
        shares = np.linspace(0.12, 0.88, 25)
        at = (shares * (len(path) - 1)).round().astype(int)
        side = -np.pi / 2 if connection.is_between else np.pi / 2
        anchors = path[at]
        normals = np.array([_turned(path[each + 1] - path[each - 1], side) for each in at])
        costs = 2 * np.abs(shares - 0.5)
    # The box touches the arrow with the corner or the side that faces it.
    touching = half * np.clip(4 * normals, -1, 1)
    return anchors + touching + (_GAP + 1) * normals, costs


def _distances(centres: np.ndarray, half: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Box x point: from the edge of the box, and zero inside it."""
    return np.linalg.norm(np.maximum(np.abs(points - centres[:, None]) - half, 0), axis=-1)


def place_labels(
    ring: Ring, connections: Sequence[Connection], paths: Sequence[np.ndarray], sizes: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The centre of each label, beside its arrow, and whether all are clear of everything else.

    Each label in turn moves to its best place given the others, for a few rounds.
    """
    halves, nodes = sizes / 2, np.array([ring.centre(each) for each in ring.angles])
    options = []
    for index, (connection, half) in enumerate(zip(connections, halves, strict=True)):
        centres, costs = _candidates(connection, paths[index], half)
        for other, path in enumerate(paths):
            nearest = _distances(centres, half, path).min(axis=1)
            costs = costs + 1.5 * _COLLISION * (nearest < 1.5)
            if other != index:  # a label near two arrows could belong to either
                costs = costs + 4 * np.maximum(1 - nearest / (6 * _GAP), 0)
        covered = (_distances(centres, half, nodes) < ring.node_radius + 1).sum(axis=1)
        options.append((centres, costs + 3 * _COLLISION * covered))
    chosen = np.array([centres[costs.argmin()] for centres, costs in options])
    paid = np.zeros(len(options))
    for _ in range(4):
        for index, (centres, costs) in enumerate(options):
            overlap = np.maximum(
                halves + halves[index] + _APART - np.abs(chosen - centres[:, None]), 0
            )
            areas = np.delete(overlap.prod(axis=-1), index, axis=1)
            total = costs + (_COLLISION * (areas > 0) + areas / 4).sum(axis=1)
            chosen[index], paid[index] = centres[total.argmin()], total.min()
    return chosen, bool(paid.max() < _COLLISION)
