import numpy as np
import pymc as pm
import pytest
from builders import array_study, hierarchy_of, noise, small_dcm_study, two_groups
from scipy import stats
from scipy.special import logsumexp

import groupbayes as gb
from groupbayes.mixture.model.points import model_point, traced_values
from groupbayes.mixture.model.pymc_model import pymc_model
from groupbayes.mixture.moves.telescoping import with_unused_clusters
from groupbayes.mixture.sampler.population import scattered_population
from groupbayes.numerics.streams import Stream


def textbook_log_density(hierarchy, population, theta):
    """Raman's Eq. 7 from SciPy's distributions, as a density of the model's variables."""
    prior, parameters = hierarchy.prior, hierarchy.parameters
    inside = parameters.clustered
    total = hierarchy.subjects.log_likelihood(theta).sum()
    total += stats.norm.logpdf(theta, parameters.mean, np.sqrt(parameters.variance))[
        :, ~inside
    ].sum()
    if hierarchy.is_independent:
        return total
    size, members = inside.sum(), []
    if hierarchy.clusters > 1:
        total += stats.dirichlet.logpdf(
            population.weights, [prior.concentration] * hierarchy.clusters
        )
    if prior.learn_scale:
        total += stats.gamma.logpdf(
            np.diag(population.scale), prior.scale_shape, scale=1 / prior.scale_rate
        ).sum()
    widths = np.full(size, prior.kappa**-0.5)
    if prior.learn_centre:
        total += stats.norm.logpdf(population.centre, prior.mean, prior.grand_sd).sum()
        widths = prior.between_sd / np.sqrt(np.diag(population.scale) / prior.nu)
    for weight, mean, covariance in zip(
        population.weights, population.means, np.linalg.inv(population.precisions), strict=True
    ):
        total += stats.invwishart.logpdf(covariance, prior.nu, population.scale)
        total += stats.multivariate_normal.logpdf(
            mean, population.centre, covariance * np.outer(widths, widths)
        )
        # The Jacobian from the covariance to the unit precision.
        total += (size + 1) * (
            np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(population.scale)[1] / 2
        )
        members.append(
            np.log(weight) + stats.multivariate_normal.logpdf(theta[:, inside], mean, covariance)
        )
    return total + logsumexp(members, axis=0).sum()


@pytest.mark.parametrize(
    ("clusters", "prior", "clustered"),
    [
        ("independent", None, None),
        (2, None, None),
        (1, gb.ClusterPrior(mean=0.2, kappa=0.5, nu=7, scale=np.eye(4) + 0.3), None),
        (
            3,
            gb.ClusterPrior(concentration=1.5, within_sd={"C": 0.1}, scale_shape=2),
            ["C", "transit"],
        ),
    ],
)
@pytest.mark.slow
def test_the_pymc_model_is_the_papers(clusters, prior, clustered):
    study = array_study(
        [noise(40, 2), noise(30, 2), noise(35, 2)],
        confounds=[noise(40, 2, seed=1), None, None],
        convention="raman",
    )
    hierarchy = hierarchy_of(study, clusters, prior, clustered)
    logp = pymc_model(hierarchy).compile_logp(jacobian=False, mode="FAST_COMPILE")
    for seed in range(3):
        theta = hierarchy.parameters.mean + 0.1 * noise(3, 10, seed=seed)
        population = scattered_population(
            hierarchy, theta[:, hierarchy.parameters.clustered], Stream(np.random.PCG64(seed))
        )
        expected = textbook_log_density(hierarchy, population, theta)
        assert logp(model_point(hierarchy, population, theta)) == pytest.approx(expected, abs=1e-6)
    point, model = model_point(hierarchy, population, theta), pymc_model(hierarchy)
    traced = traced_values(hierarchy, point)
    outputs = model.replace_rvs_by_values([model[name] for name in traced])
    found = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    for own, pymcs in zip(traced.values(), found, strict=True):
        np.testing.assert_allclose(own, pymcs, rtol=1e-9)
    theta[0, 0] = 5.0
    assert (
        logp(
            model_point(
                hierarchy,
                scattered_population(
                    hierarchy, theta[:, hierarchy.parameters.clustered], Stream(np.random.PCG64(0))
                ),
                theta,
            )
        )
        == -np.inf
    )


@pytest.mark.parametrize("clusters", ["auto", "robust"])
@pytest.mark.slow
def test_a_sparse_or_robust_pymc_model_is_the_documented_one(clusters):
    study, rng = gb.Study.from_estimates(theta := noise(4, 3), 0.1), Stream(np.random.PCG64(0))
    hierarchy = hierarchy_of(study, clusters, gb.ClusterPrior(form="sparse"))
    prior, now = hierarchy.prior, scattered_population(hierarchy, theta, rng)
    expected = hierarchy.subjects.log_likelihood(theta).sum() - np.log(len(prior.nus))
    if clusters == "auto":
        now.differs[0], now.means[:, 0] = False, now.centre[0]
        now = with_unused_clusters(prior, now, 4, rng)
        expected += np.log(4 / 15 / 9) + stats.gamma.logpdf(now.weights, 4).sum()
        expected += np.log(now.weights[now.labels] / now.weights[:2].sum()).sum()
    variances, covariances = np.diag(now.scale) / prior.nu, np.linalg.inv(now.precisions)
    expected += stats.gamma.logpdf(np.diag(now.scale), 1.5, scale=1 / prior.scale_rate).sum()
    expected += stats.norm.logpdf(
        now.centre, prior.mean, prior.grand_sd * np.where(now.differs, 1, np.sqrt(2))
    ).sum()
    gains = prior.between_sd * np.where(now.differs, 1, 1e-3) / np.sqrt(variances)
    (loadings,) = now.loadings
    expected += stats.multivariate_t(shape=0.15**2 * np.eye(3), df=2).logpdf(loadings)
    root = np.linalg.cholesky(np.eye(3) + np.outer(loadings, loadings))
    root *= np.sqrt(variances / (1 + loadings**2))[:, None]
    for k in range(hierarchy.clusters):
        unit = now.nu * root.T @ now.precisions[k] @ root
        expected += stats.wishart.logpdf(unit, now.nu[0], np.eye(3))
        deviation = (now.means[k] - now.centre) / gains
        expected += stats.multivariate_normal.logpdf(deviation, cov=covariances[k])
        expected -= np.log(gains).sum()
    for x, k in zip(theta, now.labels * (clusters == "auto"), strict=True):
        freedom = np.inf if clusters == "auto" else 4
        expected += stats.multivariate_t(now.means[k], covariances[k], freedom).logpdf(x)
    model, point = pymc_model(hierarchy), model_point(hierarchy, now, theta, 2)
    found = model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point)
    assert found == pytest.approx(expected, abs=1e-6 if clusters == "auto" else 0.02)
    traced = traced_values(hierarchy, point)
    outputs = model.replace_rvs_by_values([model[name] for name in traced])
    found = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    for own, pymcs in zip(traced.values(), found, strict=True):
        np.testing.assert_allclose(own, pymcs, rtol=1e-9)


def test_the_model_is_plain_pymc_with_labelled_dims():
    model = gb.build_model(two_groups(), clusters=2)
    assert isinstance(model, pm.Model)
    assert model.named_vars_to_dims["cluster_mean"] == ("cluster", "clustered")
    assert [variable.name for variable in model.observed_RVs] == ["estimate"]


@pytest.mark.parametrize("autocorrelated", [False, True])
def test_the_dcm_model_draws_data_with_the_noise_of_its_prior(autocorrelated):
    study, theta = small_dcm_study(scans=200)
    model = gb.build_model(
        study.with_priors(
            noise=gb.NoisePrior(sd=0.3, shape=1e6, relative=False, autocorrelated=autocorrelated)
        ),
        "independent",
    )
    bold = pm.draw(
        pm.do(model, {"unclustered_theta": theta})["bold"], random_seed=1, mode="FAST_COMPILE"
    )
    clean = np.array(list(study.predict(theta).values()))
    residuals = bold - clean + clean.mean(axis=1, keepdims=True)
    lagged = np.mean(residuals[:, 1:] * residuals[:, :-1], axis=1) / residuals.var(axis=1)
    # Beta(2, 2) gives the autocorrelations an SD of 0.45, and doubles the error's square.
    assert (0.25 < lagged.std() < 0.65) if autocorrelated else (lagged.std() < 0.11)
    error = np.sqrt((1 + autocorrelated) / (2 * bold.size))
    assert np.std(residuals) == pytest.approx(0.3, rel=4 * error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": 0}, "at least 1; got 0"),
        ({"clusters": 2.5}, "whole number"),
        ({"clusters": 21}, "from 1 to the 20 subjects"),
        ({"clusters": "many"}, '"independent"'),
        ({"clustered": "q"}, "No parameter matches 'q'.*p1, p2"),
        ({"clustered": []}, "clustered is empty"),
        ({"prior": {"kappa": 1}}, "must be a ClusterPrior"),
        ({"prior": gb.ClusterPrior(mean=[0, 0, 0])}, "each of the 2 clustered"),
        ({"prior": gb.ClusterPrior(nu=1)}, "nu must be a whole number of at least 2"),
        ({"prior": gb.ClusterPrior(scale=[[1, 2], [2, 1]])}, "not positive definite"),
        ({"prior": gb.ClusterPrior(within_sd=0)}, "must be positive"),
        ({"draws": 0}, "draws must be"),
        ({"effort": -1}, "effort must be"),
        ({"sampler": "gibbs"}, "sampler must be"),
        ({"random_seed": -1}, "random_seed must be"),
    ],
)
def test_bad_options_are_refused_before_sampling(options, message):
    with pytest.raises(gb.InputError, match=message):
        gb.fit(two_groups(), **options)
