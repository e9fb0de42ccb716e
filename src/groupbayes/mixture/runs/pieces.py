"""The pieces of a run. Each has its own random stream, so it gives the same in any process."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.execution import one_at_a_time
from groupbayes.mixture.evidence.candidate import Fitted, candidate_evidence
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.runs.length import Round
from groupbayes.mixture.sampler.chain import Chain
from groupbayes.mixture.sampler.draws import EACH, raw_draws, unpadded
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.survey import Sighting, Survey, make_survey, with_sightings
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.numerics.streams import kernel_stream

if TYPE_CHECKING:
    from groupbayes.mixture.extension.additions import Additions

_MANY_ENTRIES, _MOST_SDS = 20_000, 1e3
_SIGHTINGS = 400


@contextmanager
def working() -> Iterator[None]:
    with one_at_a_time(), threadpool_limits(1), np.errstate(**NAN_REFUSES):
        yield


def _fits_single_precision(hierarchy: Hierarchy) -> bool:
    """Whether the subjects' draws would take much memory, and rounding is far below their SDs."""
    if (modes := hierarchy.modes) is None or modes.theta[0].size < _MANY_ENTRIES:
        return False
    narrowest = np.diagonal(modes.precision, axis1=2, axis2=3) ** -0.5
    return bool(np.all(np.abs(modes.theta) < _MOST_SDS * narrowest))


def survey_piece(
    hierarchy: Hierarchy,
    options: Options,
    survey: Survey | None = None,
    sightings: Sequence[tuple[int, list[Sighting]]] = (),
) -> Survey:
    """A new survey, or this one, brought up to date with what the numbered rounds have seen."""
    tune, key = options.tune, (options.seed, hierarchy.key, 1)
    with working():
        survey = survey or make_survey(hierarchy, tune, kernel_stream(*key))
        for number, seen in sightings:
            survey = with_sightings(survey, hierarchy, seen, tune, kernel_stream(*key, 1 + number))
    return survey


def sightings_of(raw: xr.DataTree) -> list[Sighting]:
    """Some evenly spaced draws."""
    posterior = raw["posterior"].dataset
    arrays = [np.concatenate(posterior[name].values) for name in ("position", "differs", "labels")]
    spaced = (each[:: -(-len(each) // _SIGHTINGS)] for each in arrays)
    return [
        (unpadded(position), differs > 0, labels.astype(np.int64))
        for position, differs, labels in zip(*spaced, strict=True)
    ]


def _new_chain(
    hierarchy: Hierarchy, survey: Survey, additions: "Additions | None", options: Options, *key: int
) -> Chain:
    rng = kernel_stream(options.seed, hierarchy.key, *key)
    if additions is None:
        return Chain(hierarchy, survey, rng)
    from groupbayes.mixture.extension.chain import ExtendedChain  # imports PyMC

    return ExtendedChain(hierarchy, survey, additions, options.tune, rng)


def chain_piece(
    hierarchy: Hierarchy,
    survey: Survey,
    additions: "Additions | None",
    options: Options,
    number: int,
    stage: Round,
    snapshot: np.ndarray | None,
) -> xr.DataTree:
    """One chain's draws in one round, and the snapshot from which it goes on."""
    counts = np.diff(np.round(stage.sweeps * np.arange(stage.draws + 1))).astype(int).tolist()
    types = {"theta": np.float32} if _fits_single_precision(hierarchy) else {}
    values: dict[str, np.ndarray] = {}
    with working():
        chain, stats = (
            _new_chain(hierarchy, survey, additions, options, 10 + stage.number, number),
            [],
        )
        if snapshot is None:
            chain.start(number)
            chain.warm_up(options.tune)
        else:
            chain.resume(dict(np.load(BytesIO(snapshot.tobytes()))))
        for draw, sweeps in enumerate(counts):
            stats.append(chain.draw(sweeps))
            for name, each in chain.values().items():
                if not draw:
                    values[name] = np.empty(
                        (1, len(counts), *each.shape), types.get(name, each.dtype)
                    )
                values[name][0, draw] = each
    arrays: dict[str, Any] = chain.snapshot()
    np.savez(packed := BytesIO(), **arrays)
    groups = {
        "posterior": raw_draws(hierarchy, values),
        "sample_stats": xr.Dataset({name: (EACH, [[s[name] for s in stats]]) for name in stats[0]}),
        "snapshot": xr.Dataset({"bytes": ("byte", np.frombuffer(packed.getvalue(), np.uint8))}),
    }
    return xr.DataTree.from_dict(groups)


def evidence_piece(fit: Fitted, options: Options, target_se: float) -> xr.DataTree:
    """With all the ladder's chains in this process."""
    with working():
        return candidate_evidence(fit, options, target_se, None, lambda *_: None)
