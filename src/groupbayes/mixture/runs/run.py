"""Where the chains and the integrations of some candidates run, and which pieces are kept."""

import gc
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.diagnostics import Diagnostics
from groupbayes.errors import InputError
from groupbayes.execution import (
    checked_executor,
    finished,
    local_processes,
    one_at_a_time,
)
from groupbayes.io.checkpoints import Checkpoint, digest
from groupbayes.mixture.evidence.candidate import candidate_evidence
from groupbayes.mixture.model.hierarchy import Hierarchy, candidate_name
from groupbayes.mixture.model.settings import model_settings
from groupbayes.mixture.runs.continuation import (
    Extension,
    continuation,
    extension,
    most_continuations,
    spliced,
)
from groupbayes.mixture.runs.progress import EVIDENCE_WORK, JobBar
from groupbayes.mixture.sampler.chain import Continuation
from groupbayes.mixture.sampler.draws import Draws
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.surrogate.modes import solvable_start

if TYPE_CHECKING:
    from groupbayes.mixture.extension.additions import Additions

_LARGE = 50e6  # bytes


def _sample(
    hierarchy: Hierarchy,
    options: Options,
    chain: int | None = None,
    earlier: Continuation | None = None,
    on_draw: Callable[[], None] = lambda: None,
    additions: "Additions | None" = None,
) -> xr.DataTree:
    from groupbayes.mixture.sampler.step_method import sample  # imports PyMC

    if additions is not None:
        from groupbayes.mixture.extension.chain import sample_extended

        return sample_extended(hierarchy, additions, options, chain, earlier, on_draw)
    raw = sample(hierarchy, options, chain, earlier, on_draw)
    if raw["posterior"]["theta"].nbytes > _LARGE:
        gc.collect()  # PyMC's traces hold a second copy, in a cycle of references
    return raw


def _whole(raw: xr.DataTree, options: Options, chains: int = 1) -> xr.DataTree:
    sizes = raw["posterior"].sizes
    if sizes["draw"] < options.draws or sizes["chain"] < chains:
        raise KeyboardInterrupt  # pm.sample swallowed one
    return raw


def _one_chain(
    hierarchy: Hierarchy,
    options: Options,
    chain: int,
    earlier: Continuation | None = None,
    additions: "Additions | None" = None,
) -> xr.DataTree:
    with one_at_a_time():
        quiet = replace(options, progressbar=False)
        return _whole(_sample(hierarchy, quiet, chain, earlier, additions=additions), options)


def _one_evidence(
    hierarchy: Hierarchy, draws: Draws, options: Options, target_se: float
) -> xr.DataTree:
    with one_at_a_time(), threadpool_limits(1):
        return candidate_evidence(hierarchy, draws, options, target_se, None, lambda *_: None)


def _joined(chains: list[xr.DataTree]) -> xr.DataTree:
    groups = {
        group: xr.concat([each[group].to_dataset() for each in chains], "chain").assign_coords(
            chain=np.arange(len(chains))
        )
        for group in ("posterior", "sample_stats")
    }
    return xr.DataTree.from_dict(groups)


def _data_digest(hierarchy: Hierarchy) -> str:
    """Data and model show in the likelihood, whatever kind of subject holds them."""
    theta = solvable_start(hierarchy, 0.1, np.random.default_rng(0))
    values = [f"{value:.10g}" for value in hierarchy.subjects.log_likelihood(theta)]
    return digest([hierarchy.subjects.names, values, hierarchy.covariates.design])


def open_checkpoint(
    folder: Any, hierarchies: Mapping[str, Hierarchy], options: Options, **more: Any
) -> Checkpoint:
    def settings() -> dict[str, Any]:
        models = {name: model_settings(each) for name, each in hierarchies.items()}
        data = _data_digest(max(hierarchies.values(), key=lambda each: each.key))
        return {"data": data, "candidates or priors": models, **options.settings(), **more}

    return Checkpoint(folder, settings)


def job_bar(options: Options, fits: int, evidences: int = 0) -> JobBar:
    """NUTS shows its own."""
    shown = options.progressbar and options.sampler != "nuts"
    return JobBar(fits + EVIDENCE_WORK * evidences, shown)


class Run:
    """Candidates are named by keys that are also safe as file names."""

    def __init__(
        self,
        options: Options,
        bar: JobBar,
        executor: Any = None,
        store: Checkpoint | None = None,
        additions: "Additions | None" = None,
    ) -> None:
        self._options, self._executor = options, checked_executor(executor)
        self._store, self._bar, self._additions = store or Checkpoint(), bar, additions
        self._by_chain = executor is not None or self._store.folder is not None
        if self._by_chain and options.sampler == "nuts":
            raise InputError("executor and checkpoint need the default sampler. Leave sampler out.")
        self._by_chain |= additions is not None and options.cores > 1  # PyMC does not run those

    def _pieces(
        self,
        work: float,
        function: Any,
        tasks: Mapping[str, tuple[Any, ...]],
        executor: Executor | None,
    ) -> dict[str, xr.DataTree]:
        pieces = {name: piece for name in tasks if (piece := self._store.get(name)) is not None}
        missing = [name for name in tasks if name not in pieces]
        self._bar.advance(work * len(pieces) / len(tasks))
        with self._bar.waiting():
            for place, piece in finished(function, (tasks[name] for name in missing), executor):
                pieces[missing[place]] = self._store.put(missing[place], piece)
                self._bar.advance(work / len(tasks))
        return pieces

    def draws(self, hierarchies: Mapping[str, Hierarchy]) -> Iterator[xr.DataTree]:
        """Each candidate's raw draws."""
        options, chains = self._options, range(self._options.chains)
        if not self._by_chain:
            step = 1 / (options.chains * (options.tune + options.draws))
            for hierarchy in hierarchies.values():
                self._bar.begin(f"Sampling {candidate_name(hierarchy.label)}")
                raw = _sample(
                    hierarchy, options, None, None, lambda: self._bar.advance(step), self._additions
                )
                yield _whole(raw, options, options.chains)
            return
        tasks = {
            f"{key}-chain{c}": (each, options, c, None, self._additions)
            for key, each in hierarchies.items()
            for c in chains
        }
        self._bar.begin("Sampling")
        with local_processes(1 if self._executor else options.cores) as local:
            pieces = self._pieces(len(hierarchies), _one_chain, tasks, self._executor or local)
        for key in hierarchies:
            yield _joined([pieces.pop(f"{key}-chain{c}") for c in chains])

    def settled(
        self,
        key: str,
        hierarchy: Hierarchy,
        raw: xr.DataTree,
        check: Callable[[xr.DataTree], Diagnostics],
    ) -> xr.DataTree:
        """`raw`, continued while it falls short. `check` sees each version, this one last."""
        checks, options = check(raw), self._options
        if options.sampler == "nuts":
            return raw
        sweeps = float(raw["sample_stats"].dataset["sweeps"][:, -1].mean())
        had = np.full(len(hierarchy.subjects.names), sweeps)
        for number in range(1, most_continuations(options) + 1):
            together = self._additions is not None
            if checks.converged or not (
                further := extension(hierarchy, checks, raw, options, had, together, number)
            ):
                break
            had[further.rows] = further.sweeps
            checks = check(raw := self._continued(key, hierarchy, raw, further, number))
        return raw

    def _continued(
        self, key: str, hierarchy: Hierarchy, raw: xr.DataTree, further: Extension, number: int
    ) -> xr.DataTree:
        """`raw` with the further work. Only the step sizes need tuning again."""
        draws, tune = self._options.draws, self._options.tune
        options = replace(self._options, draws=draws - draws // further.factor, tune=tune // 2)
        hierarchy = hierarchy.take(further.rows) if hierarchy.is_independent else hierarchy
        tasks = {
            f"{key}-chain{c}-continued{number}": (
                hierarchy,
                options,
                c,
                continuation(hierarchy, raw, c, further, number),
                self._additions,
            )
            for c in range(options.chains)
        }
        work = (
            further.factor - 1.0 if len(further.rows) == raw["posterior"].sizes["subject"] else 1.0
        )
        self._bar.begin(f"Continuing {candidate_name(hierarchy.label)}", work)
        with local_processes(1 if self._executor else options.cores) as local:
            pieces = self._pieces(work, _one_chain, tasks, self._executor or local)
        return spliced(raw, _joined([pieces[name] for name in tasks]), further)

    def evidences(
        self,
        hierarchies: Mapping[str, Hierarchy],
        posteriors: Mapping[str, Draws],
        target_se: float,
    ) -> dict[str, xr.DataTree]:
        if self._executor is None:
            return {
                key: self._local_evidence(key, each, posteriors[key], target_se)
                for key, each in hierarchies.items()
            }
        tasks = {
            f"{key}-evidence": (each, posteriors[key], self._options, target_se)
            for key, each in hierarchies.items()
        }
        self._bar.begin("Evidences")
        pieces = self._pieces(EVIDENCE_WORK * len(tasks), _one_evidence, tasks, self._executor)
        return {key: pieces[f"{key}-evidence"] for key in hierarchies}

    def _local_evidence(
        self, key: str, hierarchy: Hierarchy, draws: Draws, target_se: float
    ) -> xr.DataTree:
        """The ladder's chains share the cores."""
        self._bar.begin(f"Evidence for {candidate_name(hierarchy.label)}")
        shares: dict[str, float] = {}

        def progress(leg: str, share: float) -> None:
            self._bar.advance(EVIDENCE_WORK / 2 * (share - shares.get(leg, 0.0)))
            shares[leg] = share

        if (tree := self._store.get(name := f"{key}-evidence")) is None:
            options = self._options
            with local_processes(options.cores) as local, threadpool_limits(1), self._bar.waiting():
                tree = candidate_evidence(hierarchy, draws, options, target_se, local, progress)
            tree = self._store.put(name, tree)
        self._bar.advance(EVIDENCE_WORK * (1 - sum(shares.values()) / 2))
        return tree
