"""Chains on an extended model, and their raw draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.errors import InputError
from groupbayes.mixture.extension.additions import Additions, Point
from groupbayes.mixture.extension.subjects import ExtendedSubjects, Given
from groupbayes.mixture.extension.sweep import ExtendedSweeper
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.points import traced_values
from groupbayes.mixture.moves.info import Infos
from groupbayes.mixture.sampler.chain import UNCONSTRAINED, Chain, Continuation
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.population import scattered_population
from groupbayes.mixture.sampler.step_method import chain_point, draw_with_stats
from groupbayes.mixture.sampler.sweep import NAN_REFUSES
from groupbayes.mixture.surrogate.likelihoods import Likelihoods
from groupbayes.mixture.surrogate.modes import solvable_start, with_modes
from groupbayes.numerics.streams import kernel_stream

_STARTS = 200
_SETTLING = 30  # steps of the new variables, before they may pull at the subjects


def _flat(values: Point) -> np.ndarray:
    """The continuous ones."""
    return np.concatenate([[], *(v.ravel() for v in values.values() if v.dtype.kind == "f")])


def _typical(draws: list[Point]) -> Point:
    """The draw that is nearest to the mean, which itself may lie between modes."""
    table = np.array([_flat(each) for each in draws])
    standard = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-300)
    return draws[np.sum(standard**2, axis=1).argmin()]


class ExtendedChain(Chain):
    sweeper: ExtendedSweeper

    def __init__(
        self,
        hierarchy: Hierarchy,
        additions: Additions,
        options: Options,
        rng: np.random.Generator,
        earlier: Continuation | None = None,
    ) -> None:
        self._plain = hierarchy = with_modes(hierarchy, rng)
        self._additions, self._given = additions, Given(additions, dict(additions.start))
        self._recent: list[Point] = []
        if additions.has_separable_terms or additions.joint_reads:
            everyone = np.arange(len(hierarchy.subjects.names))
            subjects = ExtendedSubjects(hierarchy.subjects, self._given, everyone)
            hierarchy = replace(hierarchy, subjects=subjects)
        if earlier is not None:
            self._recent = [
                {name: np.array(earlier.others[UNCONSTRAINED + name][n]) for name in additions.free}
                for n in range(len(earlier.thetas))
            ]
            self._given.point |= self._recent[-1]
            self._set_reference(earlier.thetas[-1])
        if additions.free:
            additions.steps.begin(rng.spawn(1)[0], options.tune, options.draws)
        with np.errstate(**NAN_REFUSES):
            super().__init__(hierarchy, options.tune, options.effort, rng, earlier, options.spacing)
            self.steps.may_swap = not additions.joint_reads
            if earlier is None:
                self._find_start()
            elif "labels" in additions.joint_reads:
                self.state.population.labels[:] = earlier.others["labels"][-1]

    @property
    def values(self) -> Point:
        """Of the new variables."""
        return {name: self._given.point[name] for name in self._additions.free}

    @property
    def _has_free_clusters(self) -> bool:
        """Restarts and the rounds in spells know nothing of joint terms."""
        return super()._has_free_clusters and not self._additions.joint_reads

    @property
    def _takes_detours(self) -> bool:
        return super()._takes_detours and not self._additions.joint_reads

    def _make_sweeper(
        self, likelihoods: Likelihoods, slow: np.ndarray | None = None
    ) -> ExtendedSweeper:
        lagging = None if self._plain.subjects.is_gaussian else slow  # no surrogate is poor there
        return ExtendedSweeper(self._given, likelihoods, lagging)

    def _dispersed_start(self, hierarchy: Hierarchy) -> np.ndarray:
        return super()._dispersed_start(self._plain)

    def _find_start(self) -> None:
        """Jitter the new variables as PyMC does, and redraw what the terms rule out."""
        additions, rng, plain = self._additions, self._rng, self._plain
        theta, population = self.theta, self.state.population
        for attempt in range(_STARTS):
            for name in additions.free:
                if (start := additions.start[name]).dtype.kind == "f":
                    jitter = 0.95**attempt * rng.uniform(-1, 1, start.shape)
                    self._given.point[name] = np.array(start + jitter, start.dtype)
            self.state = self.sweeper.likelihoods.state_at(population, theta)
            if np.isfinite(additions.total(point := self.sweeper.point(self.state))):
                break
            failed = ~np.isfinite(additions.by_subject(point))
            if not failed.any() and attempt % 2:
                failed[:] = True
            theta[failed] = solvable_start(plain, 1.0, rng)[failed]
            population = scattered_population(plain, theta[:, plain.parameters.clustered], rng)
        else:
            raise InputError(
                f"The added terms are -inf or NaN at each of {_STARTS} starts. Check their data, "
                "give the new variables an initval, or turn a hard constraint into a penalty."
            )
        for _ in range(_SETTLING):
            self.sweeper.move_new_variables(self.state)

    def _set_reference(self, theta: np.ndarray) -> None:
        widths = np.sqrt(self._plain.parameters.variance)
        with np.errstate(**NAN_REFUSES):
            self._given.refer_to(_typical(self._recent[len(self._recent) // 5 :]), theta, widths)
        self._recent = []

    def draw(self) -> Infos:
        if self._drawn == self._tune and self._additions.free:
            self._additions.steps.stop_tuning()
        return super().draw()

    def _also_watched(self) -> np.ndarray:
        return np.append(super()._also_watched(), _flat(self.values))

    def _learn(self) -> None:
        self._recent.append(self.values)
        if self._drawn in self._refits:
            self._set_reference(self.theta)
        super()._learn()


def _one_chain(
    hierarchy: Hierarchy,
    additions: Additions,
    options: Options,
    number: int,
    earlier: Continuation | None,
    on_draw: Callable[[], None],
) -> list[tuple[Point, dict[str, float]]]:
    """The values and the statistics of each draw."""
    rng = kernel_stream(
        options.seed, hierarchy.key, 20 + (earlier.number if earlier else 0), number
    )
    chain, draws = ExtendedChain(hierarchy, additions, options, rng, earlier), []
    for drawn in range(options.tune + options.draws):
        before = additions.steps.divergences if additions.free else 0
        stats = draw_with_stats(chain)
        if drawn >= options.tune:
            values = traced_values(hierarchy, chain_point(hierarchy, chain, rng))
            if "labels" in additions.reads | additions.reports_read:
                values["labels"] = chain.state.population.labels.astype(np.int16)
            if additions.free:
                stats["diverging"] = additions.steps.divergences > before
            values |= {UNCONSTRAINED + name: each for name, each in chain.values.items()}
            draws.append((values, stats))
        on_draw()
    return draws


def dims_of(additions: Additions, name: str, ndim: int) -> list[str]:
    """As the model names them, or else as ArviZ would."""
    given = additions.dims.get(name, ()) + (None,) * ndim
    return [given[axis] or f"{name}_dim_{axis}" for axis in range(ndim)]


def labelled(additions: Additions, arrays: Point, leading: tuple[str, ...]) -> xr.Dataset:
    """With the model's dimensions after the `leading` ones."""
    variables = {
        name: ([*leading, *dims_of(additions, name, each.ndim - len(leading))], each)
        for name, each in arrays.items()
    }
    found = xr.Dataset(variables)
    coords = {dim: additions.coords.get(str(dim), range(n)) for dim, n in found.sizes.items()}
    return found.assign_coords({dim: np.array(each) for dim, each in coords.items()})


def sample_extended(
    hierarchy: Hierarchy,
    additions: Additions,
    options: Options,
    chain: int | None,
    earlier: Continuation | None,
    on_draw: Callable[[], None],
) -> xr.DataTree:
    """As `step_method.sample`, but the chains run in this process, one after another."""
    with threadpool_limits(1):
        chains: list[Any] = [
            _one_chain(hierarchy, additions, options, number, earlier, on_draw)
            for number in (range(options.chains) if chain is None else [chain])
        ]
    groups = {}
    for place, group in enumerate(("posterior", "sample_stats")):
        arrays = {
            name: np.array([[draw[place][name] for draw in draws] for draws in chains])
            for name in chains[0][0][place]
        }
        groups[group] = labelled(additions, arrays, ("chain", "draw"))
    return xr.DataTree.from_dict(groups)
