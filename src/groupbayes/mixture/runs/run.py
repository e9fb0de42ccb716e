"""Where the chains and the integrations of some candidates run, and which pieces are kept."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.candidates import candidate_name
from groupbayes.core.checkpoints import Checkpoint, digest
from groupbayes.core.diagnostics import Diagnostics
from groupbayes.core.errors import InputError
from groupbayes.core.execution import checked_executor, finished, in_order, local_processes
from groupbayes.mixture.evidence.candidate import Fitted, candidate_evidence
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.settings import model_settings
from groupbayes.mixture.runs.length import Round, first_round, next_round, spliced
from groupbayes.mixture.runs.pieces import chain_piece, evidence_piece, sightings_of, survey_piece
from groupbayes.mixture.runs.progress import EVIDENCE_WORK, JobBar
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.survey import Sighting, Survey
from groupbayes.mixture.surrogate.modes import solvable_start

if TYPE_CHECKING:
    from groupbayes.mixture.extension.additions import Additions

type Check = Callable[[str, xr.DataTree], Diagnostics]


def _joined(chains: list[xr.DataTree]) -> xr.DataTree:
    groups = {
        group: xr.concat([each[group].to_dataset() for each in chains], "chain")
        for group in ("posterior", "sample_stats")
    }
    coords = {"chain": np.arange(len(chains)), "draw": groups["posterior"]["draw"].values}
    return xr.DataTree.from_dict(
        {name: each.assign_coords(coords) for name, each in groups.items()}
    )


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
        if options.sampler == "nuts" and (executor is not None or self._store.folder is not None):
            raise InputError("executor and checkpoint need the default sampler. Leave sampler out.")
        self._surveys: dict[str, Survey] = {}
        self._sightings: dict[str, list[tuple[int, list[Sighting]]]] = {}
        self._snapshots: dict[tuple[str, int], np.ndarray] = {}

    def _pieces(
        self,
        function: Callable[..., xr.DataTree],
        tasks: Mapping[str, tuple[Any, ...]],
        work: Mapping[str, float],
        executor: Executor | None,
    ) -> dict[str, xr.DataTree]:
        pieces = {name: piece for name in tasks if (piece := self._store.get(name)) is not None}
        missing = [name for name in tasks if name not in pieces]
        self._bar.advance(sum(work[name] for name in pieces))
        for place, piece in finished(function, (tasks[name] for name in missing), executor):
            pieces[missing[place]] = self._store.put(missing[place], piece)
            self._bar.advance(work[missing[place]])
        return pieces

    def _round(
        self, hierarchies: Mapping[str, Hierarchy], stages: dict[str, Round], pool: Executor | None
    ) -> dict[str, xr.DataTree]:
        """The new draws of each candidate that goes on."""
        options, chains = self._options, range(self._options.chains)
        names = {
            (key, c): f"{key}-round{stages[key].number}-chain{c}" for key in stages for c in chains
        }
        # A survey is not kept, but it repeats itself exactly.
        lacking = {key: None for (key, _), name in names.items() if not self._store.has(name)}
        if due := [key for key in lacking if key not in self._surveys or key in self._sightings]:
            tasks = [
                (hierarchies[key], options, self._surveys.get(key), self._sightings.pop(key, []))
                for key in due
            ]
            self._surveys |= zip(due, in_order(survey_piece, tasks, pool), strict=True)
        arguments = {
            name: (
                *(hierarchies[key], self._surveys.get(key), self._additions, options),
                *(c, stages[key], self._snapshots.get((key, c))),
            )
            for (key, c), name in names.items()
        }
        work = {name: self._work(stages[key]) / len(chains) for (key, _), name in names.items()}
        pieces = self._pieces(chain_piece, arguments, work, pool)
        self._snapshots |= {
            at: np.asarray(pieces[name]["snapshot"]["bytes"]) for at, name in names.items()
        }
        return {key: _joined([pieces.pop(names[key, c]) for c in chains]) for key in stages}

    def _work(self, stage: Round) -> float:
        first, tune = first_round(self._options), self._options.tune
        own = stage.sweeps * stage.draws + tune * (stage.number == 0)
        return own / (first.sweeps * first.draws + tune)

    def sample(self, hierarchies: Mapping[str, Hierarchy], check: Check) -> dict[str, xr.DataTree]:
        """Each candidate's raw draws. `check` sees each version of them, the final one last."""
        options, raws = self._options, dict[str, xr.DataTree]()
        if options.sampler == "nuts":
            from groupbayes.mixture.sampler.nuts import sample_with_nuts  # imports PyMC

            for key, hierarchy in hierarchies.items():
                raws[key] = sample_with_nuts(hierarchy, options)
                check(key, raws[key])
            return raws
        stages = dict.fromkeys(hierarchies, first_round(options))
        self._bar.begin("Sampling")
        with local_processes(1 if self._executor else options.cores) as local, self._bar.waiting():
            while stages:
                drawn = self._round(hierarchies, stages, self._executor or local)
                for key in list(stages):
                    raws[key] = (
                        spliced(raws[key], drawn.pop(key)) if key in raws else drawn.pop(key)
                    )
                    stats = raws[key]["sample_stats"].dataset
                    cost = float(stats["work"].sum() / stats["sweeps"].sum())
                    if stage := next_round(stages.pop(key), check(key, raws[key]), cost, options):
                        stages[key], title = stage, candidate_name(hierarchies[key].label)
                        self._bar.begin(f"Continuing {title}", self._work(stage))
                        if hierarchies[key].clusters > 1:
                            seen = stage.number, sightings_of(raws[key])
                            self._sightings.setdefault(key, []).append(seen)
        return raws

    def evidences(self, fits: Mapping[str, Fitted], target_se: float) -> dict[str, xr.DataTree]:
        if self._executor is None:
            return {key: self._local_evidence(key, each, target_se) for key, each in fits.items()}
        tasks = {f"{key}-evidence": (each, self._options, target_se) for key, each in fits.items()}
        self._bar.begin("Evidences")
        with self._bar.waiting():
            work = dict.fromkeys(tasks, EVIDENCE_WORK)
            pieces = self._pieces(evidence_piece, tasks, work, self._executor)
        return {key: pieces[f"{key}-evidence"] for key in fits}

    def _local_evidence(self, key: str, fit: Fitted, target_se: float) -> xr.DataTree:
        """The ladder's chains share the cores."""
        self._bar.begin(f"Evidence for {candidate_name(fit.hierarchy.label)}")
        shares: dict[str, float] = {}

        def progress(leg: str, share: float) -> None:
            self._bar.advance(EVIDENCE_WORK / 2 * (share - shares.get(leg, 0.0)))
            shares[leg] = share

        if (tree := self._store.get(name := f"{key}-evidence")) is None:
            options = self._options
            with local_processes(options.cores) as local, threadpool_limits(1), self._bar.waiting():
                tree = candidate_evidence(fit, options, target_se, local, progress)
            tree = self._store.put(name, tree)
        self._bar.advance(EVIDENCE_WORK * (1 - sum(shares.values()) / 2))
        return tree
