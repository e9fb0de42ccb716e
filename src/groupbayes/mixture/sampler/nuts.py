"""Draws from the PyMC model by PyMC's own samplers, as a cross-check."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from groupbayes.core.pymc_runs import sample_or_stop
from groupbayes.mixture.kernels.labels import pick
from groupbayes.mixture.model.hierarchy import Hierarchy
from groupbayes.mixture.model.membership import choice_densities
from groupbayes.mixture.model.pymc_model import pymc_model
from groupbayes.mixture.model.pymc_population import position_of
from groupbayes.mixture.sampler.chain import Arrays, kept_values
from groupbayes.mixture.sampler.draws import raw_draws
from groupbayes.mixture.sampler.options import Options
from groupbayes.mixture.sampler.survey import make_survey
from groupbayes.mixture.sampler.warmup import NAN_REFUSES
from groupbayes.mixture.surrogate.target import Target
from groupbayes.numerics.streams import Stream, kernel_stream


def _start(hierarchy: Hierarchy, options: Options, rng: Stream) -> Arrays:
    """From the survey, because NUTS seldom moves between partitions."""
    with np.errstate(**NAN_REFUSES):
        survey = make_survey(hierarchy, options.tune, rng)
    prior, state = hierarchy.prior, survey.rivals[0].state
    target, clustered = Target(prior, survey.likelihoods), hierarchy.parameters.clustered
    population = target.population(state)
    grand_mean = population.weights @ population.means
    return {
        "clustered_theta": survey.thetas[0][:, clustered],
        "unclustered_theta": survey.thetas[0][:, ~clustered],
        "weights": population.weights,
        "cluster_mean": population.means,
        "grand_mean": grand_mean,
        "offsets": population.means - grand_mean,
        "effects": population.effects,
        "scale": population.weights @ population.sds**2 * (prior.nu if prior.is_raman else 1),
    }


def _kept(hierarchy: Hierarchy, values: Arrays, rng: Stream) -> Arrays:
    """The model sums out the labels and the outliers, so they are drawn here."""
    prior, theta = hierarchy.prior, values["theta"]
    if hierarchy.is_independent:
        return {"theta": theta}
    position, differs = position_of(prior, values)
    x = np.ascontiguousarray(theta[:, hierarchy.parameters.clustered])
    position[: len(x)], labels = pick(choice_densities(prior, position, x), rng)
    return kept_values(hierarchy, theta, position, differs, labels)


def sample_with_nuts(hierarchy: Hierarchy, options: Options) -> xr.DataTree:
    """By nutpie, unless the model has `differs`: PyMC then adds Gibbs steps to its own NUTS."""
    model, rng = pymc_model(hierarchy), kernel_stream(options.seed, hierarchy.key, 1)
    with threadpool_limits(1):
        start, free = _start(hierarchy, options, rng), {each.name for each in model.free_RVs}
        found = sample_or_stop(
            options.draws,
            tune=options.tune,
            chains=options.chains,
            cores=options.cores,
            blas_cores=options.cores,
            random_seed=np.random.default_rng(rng.integers(2**63)),
            progressbar=options.progressbar,
            model=model,
            nuts_sampler="pymc" if "differs" in free else "nutpie",
            initvals={name: each for name, each in start.items() if name in free},
            nuts={"target_accept": 0.9},
        )
    arrays = {str(name): each.values for name, each in found["posterior"].data_vars.items()}
    chains, draws = arrays["theta"].shape[:2]
    if draws < options.draws or chains < options.chains:
        raise KeyboardInterrupt  # pm.sample swallowed one
    kept = [
        [
            _kept(hierarchy, {name: each[c, s] for name, each in arrays.items()}, rng)
            for s in range(draws)
        ]
        for c in range(chains)
    ]
    stacked = {
        name: np.array([[each[name] for each in own] for own in kept]) for name in kept[0][0]
    }
    groups = {
        "posterior": raw_draws(hierarchy, stacked),
        "sample_stats": found["sample_stats"].to_dataset(),
    }
    return xr.DataTree.from_dict(groups)
