"""Draw from the PyMC model through `pm.sample`, with the structured step method or with NUTS."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.ndarray import NDArray
from pymc.step_methods.compound import BlockedStep
from threadpoolctl import threadpool_limits

from groupbayes.errors import InputError, listing
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.origin import added_members
from groupbayes.mixture.model.points import model_point, traced_values
from groupbayes.mixture.model.pymc_model import pymc_model
from groupbayes.mixture.moves.telescoping import with_unused_clusters
from groupbayes.mixture.sampler.chain import Chain, Continuation, warm_up
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.pace import largest_cluster
from groupbayes.mixture.sampler.sweep import MOVES
from groupbayes.numerics.streams import Stream, kernel_stream
from groupbayes.pymc_runs import sample_or_stop

_TRACED = (
    "theta",
    "weights",
    "scale",
    "grand_mean",
    "cluster_mean",
    "cluster_precision",
    "effects",
    "differs",
    "nu",
    "loadings",
    "components",
    "labels",
)
_MOVE_STATS = ("acceptance", "divergences", "solves")
_NUTS_START_DRAWS = 100
_MANY_ENTRIES, _MOST_SDS = 20_000, 1e3


def draw_with_stats(chain: Chain) -> dict[str, float]:
    """Advance the chain by one draw, and return that draw's `sample_stats`."""
    stats, infos = {"sweeps": chain.sweeps, "most_sweeps": chain.most_sweeps}, chain.draw()
    stats["largest_cluster"] = largest_cluster(chain.state.population.labels)
    stats["acceptance_rate"] = infos["subject"].acceptance
    for move, info in infos.items():
        stats |= {f"{move}_{name}": float(getattr(info, name)) for name in _MOVE_STATS}
    return stats


class MixtureStep(BlockedStep):
    """Updates every variable of `pymc_model(hierarchy)`.

    Each chain makes its own start and carries the labels, which the model sums out, so the step
    does not read the values of the point that it is given. Nor does it read the model's density, so
    it refuses a model with further terms; `extension` samples those.
    """

    name = "mixture"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (float, []),
        "sweeps": (float, []),
        "most_sweeps": (float, []),
        "largest_cluster": (int, []),
        **{f"{move}_{name}": (float, []) for move in MOVES for name in _MOVE_STATS},
    }

    def __init__(
        self,
        vars: Any,
        *,
        hierarchy: Hierarchy,
        effort: float,
        model: pm.Model,
        earlier: Continuation | None = None,
        spacing: float = 1.0,
        blocked: bool = True,
    ) -> None:
        if added := [each.name for each in added_members(model).terms]:
            raise InputError(
                f"This step method would ignore {listing(added)}. Sample an extended model with "
                "fit(study, model=model), or with pm.sample and PyMC's own step methods."
            )
        self.vars = vars
        self._hierarchy, self._effort, self._earlier = hierarchy, effort, earlier
        self._spacing = spacing

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._untraced, self._stream = tune, Stream(self.rng.bit_generator)
        self._chain = Chain(
            self._hierarchy, tune, self._effort, self.rng, self._earlier, self._spacing
        )

    def step(self, point: Any) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        stats = draw_with_stats(self._chain)
        self._untraced -= 1
        if self._untraced >= 0:
            return point, [stats]
        values = chain_point(self._hierarchy, self._chain, self._stream)
        return {name: values[name] for name in point}, [stats]  # PyMC relies on the order


class _Trace(NDArray):
    def setup(self, *args: Any, **kwargs: Any) -> None:
        self.samples: dict[str, np.ndarray] = {}  # PyMC's copies for the chains are shallow
        super().setup(*args, **kwargs)

    def record(self, point: Any, sampler_stats: Any = None, *, in_warmup: bool) -> None:
        """Tuning draws are discarded, and rows that are never written take no memory."""
        if in_warmup:
            self.draw_idx += 1
        else:
            super().record(point, sampler_stats, in_warmup=False)


def _fits_single_precision(hierarchy: Hierarchy) -> bool:
    """Whether the subjects' draws would take much memory, and rounding is far below their SDs."""
    if (modes := hierarchy.modes) is None or modes.theta[0].size < _MANY_ENTRIES:
        return False
    narrowest = np.diagonal(modes.precision, axis1=2, axis2=3) ** -0.5
    return bool(np.all(np.abs(modes.theta) < _MOST_SDS * narrowest))


def _trace(hierarchy: Hierarchy, model: pm.Model, start: dict[str, np.ndarray]) -> _Trace:
    order, example = [each.name for each in model.value_vars], traced_values(hierarchy, start)

    types = {name: value.dtype for name, value in example.items()}
    if _fits_single_precision(hierarchy):
        types["theta"] = np.dtype(np.float32)

    def record(*values: np.ndarray) -> Any:
        return traced_values(hierarchy, dict(zip(order, values, strict=True))).values()

    return _Trace(
        model=model,
        vars=[model[name] for name in example],
        fn=record,
        var_shapes={name: value.shape for name, value in example.items()},
        var_dtypes=types,
    )


def chain_point(
    hierarchy: Hierarchy, chain: Chain, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    population = chain.state.population
    if not hierarchy.learns_count:
        return model_point(hierarchy, population, chain.theta)
    whole = with_unused_clusters(hierarchy.prior, population, hierarchy.clusters, rng)
    return model_point(hierarchy, whole, chain.theta, len(population.weights))


def _nuts_start(hierarchy: Hierarchy, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """A short run of the step method, about which nutpie scatters its chains."""
    chain = Chain(hierarchy, _NUTS_START_DRAWS, 1.0, rng)
    for _ in range(_NUTS_START_DRAWS):
        chain.draw()
    return chain_point(hierarchy, chain, rng)


def sample(
    hierarchy: Hierarchy,
    options: Options,
    chain: int | None = None,
    earlier: Continuation | None = None,
    on_draw: Callable[[], None] = lambda: None,
) -> xr.DataTree:
    """The raw draws of all chains or of one, with the clusters numbered as each found them."""
    # PyMC spawns a generator for each chain, so this hands a lone chain the one that it would get.
    key = hierarchy.key, 10 + earlier.number if earlier else 0
    seeds = np.random.SeedSequence(options.seed, spawn_key=key, n_children_spawned=chain or 0)
    options = options if chain is None else replace(options, chains=1, cores=1)
    model = pymc_model(hierarchy)
    with threadpool_limits(1):
        example = chain_point(hierarchy, warm_up(hierarchy), kernel_stream(0))
        if options.sampler == "nuts":
            start = _nuts_start(hierarchy, kernel_stream(options.seed, hierarchy.key, 1))
            method = {"nuts_sampler": "nutpie", "initvals": start, "target_accept": 0.9}
        else:
            method = {
                "step": MixtureStep(
                    model.value_vars,
                    hierarchy=hierarchy,
                    effort=options.effort,
                    model=model,
                    earlier=earlier,
                    spacing=options.spacing,
                ),
                "trace": _trace(hierarchy, model, example),
                "callback": lambda **_: on_draw(),
            }
        return sample_or_stop(
            options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=options.cores,
            blas_cores=options.cores,
            random_seed=np.random.default_rng(seeds),
            progressbar=options.progressbar and options.sampler == "nuts",
            var_names=[name for name in _TRACED if name in model.named_vars],
            model=model,
            **method,
        )
