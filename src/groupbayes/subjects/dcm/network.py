"""Which connections a DCM has, what its parameters are called, and the conventions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from groupbayes.core.errors import InputError, listing, real_array, unique_names
from groupbayes.subjects.dcm import equations as eq
from groupbayes.subjects.protocol import Parameters


class Convention(NamedTuple):
    """How one software package writes the model."""

    name: str
    log_diagonal: bool  # J_ii = -exp(M_ii) / 2
    self_offset: float  # added to M_ii
    shared: tuple[int, ...]  # hemodynamic parameters with one value for all regions
    hemodynamic_variance: float


CONVENTIONS = {
    "spm": Convention("spm", True, 0.0, (eq.DECAY, eq.EPSILON), 1 / 256),
    "raman": Convention("raman", False, 0.0, (), 0.0025),
    "huge": Convention("huge", False, -0.5, (eq.EPSILON,), float(np.exp(-6))),
}
_MOST_PLACES = 64
_HEMODYNAMICS = {eq.DECAY: "decay", eq.TRANSIT: "transit", eq.EPSILON: "epsilon"}


def find_convention(name: Any) -> Convention:
    if not isinstance(name, str) or name.lower() not in CONVENTIONS:
        raise InputError(f"convention must be one of {', '.join(CONVENTIONS)}; got {name!r}.")
    return CONVENTIONS[name.lower()]


def _mask(name: str, values: Any, shape: tuple[int, ...], axes: str) -> np.ndarray:
    mask = real_array(name, [] if values is None else values)
    if mask.size == 0:
        return np.zeros(shape, dtype=bool)
    # MATLAB drops axes of length one.
    if [n for n in mask.shape if n != 1] != [n for n in shape if n != 1]:
        raise InputError(f"{name} must have shape {shape}, indexed ({axes}); got {mask.shape}.")
    if not np.isfinite(mask).all():
        raise InputError(f"{name} must hold 1 where a connection exists and 0 elsewhere; got NaN.")
    return mask.reshape(shape) != 0


@dataclass(frozen=True)
class Network:
    """Regions, inputs and connections. A connection is (kind, gate, target, source)."""

    regions: tuple[str, ...]
    inputs: tuple[str, ...]
    connections: tuple[tuple[int, int, int, int], ...]

    @classmethod
    def from_masks(
        cls, a: Any, b: Any, c: Any, d: Any, regions: tuple[str, ...], inputs: tuple[str, ...]
    ) -> "Network":
        """Build from SPM's masks. Self-connections are always present."""
        r, m = len(regions), len(inputs)
        masks = {
            eq.A: (_mask("a", a, (r, r), "to, from") | np.eye(r, dtype=bool))[:, :, None],
            eq.B: _mask("b", b, (r, r, m), "to, from, input"),
            eq.C: _mask("c", c, (r, m), "region, input")[:, :, None],
            eq.D: _mask("d", d, (r, r, r), "to, from, gating region"),
        }
        if inputs and not masks[eq.C].any():
            raise InputError("no input drives any region, so the model is silent. Set a 1 in c.")
        connections = tuple(
            (kind, int(gate), int(target), int(source))
            for kind, mask in masks.items()
            for gate, source, target in np.argwhere(mask.T)
        )
        return cls(regions, inputs, connections)

    @classmethod
    def from_names(
        cls, regions: tuple[str, ...], inputs: tuple[str, ...], names: Iterable[str]
    ) -> "Network":
        """The network that has the named connections."""
        r, m = len(regions), len(inputs)
        if max(r, m) > _MOST_PLACES:
            raise InputError(f"the limit is {_MOST_PLACES} regions and inputs; got {r} and {m}.")
        shapes = {eq.A: (r, r, 1), eq.B: (r, r, m), eq.C: (r, m, 1), eq.D: (r, r, r)}
        masks, every = {kind: np.zeros(shapes[kind]) for kind in shapes}, cls(regions, inputs, ())
        places = {
            every.name(kind, gate, target, source): (kind, (target, source, gate))
            for kind, shape in shapes.items()
            for target, source, gate in np.ndindex(shape)
        }
        for name in sorted(names):
            if name not in places:
                raise InputError(
                    f"{name!r} is no connection among {listing(regions + inputs)}. Write it as "
                    "A:from->to, B:input:from->to, C:input->region or D:region:from->to."
                )
            kind, place = places[name]
            masks[kind][place] = 1
        return cls.from_masks(masks[eq.A], masks[eq.B], masks[eq.C], masks[eq.D], regions, inputs)

    def terms(self, convention: Convention) -> np.ndarray:
        """One row a parameter: the connections, then the hemodynamics."""
        rows = list(self.connections)
        for kind in _HEMODYNAMICS:
            targets = [-1] if kind in convention.shared else range(len(self.regions))
            rows += [(kind, 0, target, 0) for target in targets]
        return np.array(rows, dtype=np.int64)

    def name(self, kind: int, gate: int, target: int, source: int) -> str:
        if kind in _HEMODYNAMICS:
            return _HEMODYNAMICS[kind] + (f":{self.regions[target]}" if target >= 0 else "")
        if kind == eq.C:
            return f"C:{self.inputs[source]}->{self.regions[target]}"
        link = f"{self.regions[source]}->{self.regions[target]}"
        if kind == eq.A:
            return f"A:{link}"
        return f"B:{self.inputs[gate]}:{link}" if kind == eq.B else f"D:{self.regions[gate]}:{link}"

    def parameters(self, convention: Convention) -> Parameters:
        terms = self.terms(convention)
        priors = np.array([self._prior(convention, *term) for term in terms])
        names = unique_names("parameters", (self.name(*term) for term in terms), len(terms), "")
        return Parameters(names, priors[:, 0].copy(), priors[:, 1].copy(), terms[:, 0] <= eq.D)

    def _prior(
        self, convention: Convention, kind: int, gate: int, target: int, source: int
    ) -> tuple[float, float]:
        if kind in _HEMODYNAMICS:
            return 0.0, convention.hemodynamic_variance
        if kind != eq.A:
            return 0.0, 1.0
        if convention.log_diagonal:
            return (0.0 if target == source else 1 / 128), 1 / 64
        regions = len(self.regions)  # Raman et al. 2016, Table 1
        if target == source:
            return -0.5 - convention.self_offset, 1 / (8 * regions)
        return 1 / (64 * regions), 8 / regions
