"""The random-effects model in PyMC, and its posterior through `pm.sample`."""

from functools import cache
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from joblib import cpu_count
from pymc.step_methods.compound import BlockedStep

from groupbayes.core.diagnostics import diagnose, statistic
from groupbayes.core.pymc_runs import sample_or_stop
from groupbayes.core.seeds import stream
from groupbayes.selection.evidence import estimate_evidence
from groupbayes.selection.gibbs import (
    Frequencies,
    Slides,
    advance,
    plan_slides,
    run_sweeps,
    scattered_frequencies,
    sweep_cost,
)
from groupbayes.selection.op import Exceedance
from groupbayes.selection.options import Options
from groupbayes.selection.posterior import Posterior, equal_frequency_evidence
from groupbayes.selection.space import Space
from groupbayes.selection.urn import Urn, family_urn, plain_urn, relative_likelihood

_SECONDS_A_DRAW = 2e-4  # nominal
_EXCEEDANCE_COST = 4e-7  # a candidate
_MOST_SWEEPS = 32
_MOST_THINNING = 8
_BATCHES = 8  # a chain, for the errors of the attributions


def pymc_model(log_evidence: np.ndarray, space: Space) -> pm.Model:
    """Frequencies ~ Dirichlet(prior), with each subject's model summed out."""
    with pm.Model(coords={"model": list(space.models)}) as model:
        # As data, these leave the graph the same for every table, so it compiles once.
        prior = pm.Data("prior", space.prior, dims="model")
        likelihood = pm.Data("relative_likelihood", relative_likelihood(log_evidence))
        best = pm.Data("best_log_evidence", log_evidence.max(axis=1))
        frequency = pm.Dirichlet("frequency", prior, dims="model")
        pm.Potential("log_likelihood", best + pt.log((likelihood * frequency).sum(axis=1)))
    return model


class FrequencyStep(BlockedStep):
    """Updates `frequency`. Each chain makes its own start, and keeps its state in logarithms."""

    name = "frequency"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"sweeps": (int, [])}

    def __init__(
        self,
        vars: Any,
        *,
        urn: Urn,
        slides: Slides,
        sweeps: int,
        model: pm.Model,
        blocked: bool = True,
    ) -> None:
        self.vars = vars
        self._urn, self._slides, self._sweeps = urn, slides, sweeps

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self._frequencies = scattered_frequencies(self._urn, self.rng)

    def step(self, point: Any) -> tuple[dict[str, np.ndarray], list[dict[str, int]]]:
        advance(self._urn, self._slides, self._frequencies, self._sweeps, self.rng)
        logs = self._frequencies.log_shares[0]
        return {"frequency_simplex__": logs[:-1] - logs.mean()}, [{"sweeps": self._sweeps}]


@cache
def _compiled_exceedance() -> Any:
    alpha = pt.tensor4("alpha")  # chain, draw, sweep, candidate
    return pytensor.function([alpha], Exceedance()(alpha).mean(axis=2))


def mean_exceedance(alpha: np.ndarray) -> np.ndarray:
    """Through the Op, and over the sweeps of (chain, draw, sweep, candidate)."""
    return _compiled_exceedance()(alpha)


def _label_draws(
    urn: Urn, slides: Slides, space: Space, frequencies: np.ndarray, sweeps: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Continue each draw for some sweeps. Return their counts, and attributions with errors."""
    counts = np.empty((*frequencies.shape[:2], sweeps, len(space.candidates)))
    batches = np.array_split(np.arange(counts.shape[1]), min(_BATCHES, counts.shape[1]))
    first, second = np.zeros((2, *urn.likelihood.shape))
    for chain, logs in enumerate(np.log(np.maximum(frequencies, np.finfo(float).tiny))):
        rng = stream(seed, 2, chain)
        for batch in batches:
            summed = np.zeros(urn.likelihood.shape)
            histories = [
                run_sweeps(urn, slides, state, sweeps, False, summed, rng)
                for state in (Frequencies(np.zeros(1), logs[[draw]]) for draw in batch)
            ]
            counts[chain, batch] = space.totals(np.array(histories))
            first += summed / sweeps
            second += (summed / sweeps) ** 2 / len(batch)
    draws, spare = counts[..., 0, 0].size, len(frequencies) * len(batches) - 1
    mean = first / draws
    return counts, mean, np.sqrt(np.maximum(second / draws - mean**2, 0) / (spare or np.nan))


def mean_errors(draws: np.ndarray) -> np.ndarray:
    """ArviZ's Monte Carlo errors of the means, and 0 for series that never move."""
    return np.where(np.ptp(draws, axis=(0, 1)) < 1e-12, 0.0, statistic("mcse", draws))


def sampled_posterior(log_evidence: np.ndarray, space: Space, options: Options) -> Posterior:
    urn, model = plain_urn(log_evidence, space.prior), pymc_model(log_evidence, space)
    slides = plan_slides(urn, stream(options.seed, 1))
    cost = sweep_cost(urn, slides)
    sweeps = _SECONDS_A_DRAW / (cost + _EXCEEDANCE_COST * len(space.candidates))
    sweeps = int(np.clip(sweeps, 1, _MOST_SWEEPS))
    rng = np.random.default_rng(0)
    advance(urn, slides, scattered_frequencies(urn, rng), 1, rng)  # compile before any fork
    raw = sample_or_stop(
        options.draws,
        tune=options.tune,
        chains=options.chains,
        # Processes cost more than they save, unless the table is large.
        cores=options.cores or (min(options.chains, cpu_count()) if cost > 5e-4 else 1),
        step=FrequencyStep(
            model.value_vars,
            urn=urn,
            slides=slides,
            sweeps=min(sweeps, _MOST_THINNING),
            model=model,
        ),
        random_seed=stream(options.seed, 0),
        progressbar=options.progressbar,
        model=model,
    )
    frequencies = np.asarray(raw["posterior"]["frequency"])
    if frequencies.shape[:2] != (options.chains, options.draws):
        raise KeyboardInterrupt  # pm.sample swallowed one
    counts, attributions, attributions_se = _label_draws(
        urn, slides, space, frequencies, sweeps, options.seed
    )
    alpha = counts + space.totals(space.prior)
    exceedances = mean_exceedance(alpha)
    null = equal_frequency_evidence(log_evidence)
    if space.has_families:
        null = estimate_evidence(family_urn([log_evidence], space, True), stream(options.seed, 4))
    checked = xr.DataArray(space.totals(frequencies), dims=("chain", "draw", "candidate"))
    checked = checked.assign_coords(candidate=list(space.candidates))
    return Posterior(
        counts=counts.reshape(-1, counts.shape[-1]),
        weights=np.full(counts[..., 0].size, 1 / counts[..., 0].size),
        exceedance=exceedances.mean(axis=(0, 1)),
        attributions=attributions,
        log_evidence=estimate_evidence(urn, stream(options.seed, 3), frequencies),
        null_log_evidence=null,
        frequency_draws=frequencies,
        exceedance_draws=exceedances,
        frequency_se=mean_errors(alpha.mean(axis=2) / alpha[0, 0, 0].sum()),
        exceedance_se=mean_errors(exceedances),
        attributions_se=attributions_se,
        sample_stats=raw["sample_stats"].to_dataset(),
        diagnostics=diagnose(checked.to_dataset(name="frequency"), "Raise draws and tune."),
    )
