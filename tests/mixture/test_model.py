import numpy as np
import pymc as pm
import pytest
from builders import array_study, hierarchy_of, noise, small_dcm_study, two_groups
from scipy import stats
from scipy.special import logsumexp

import groupbayes as gb
from groupbayes.mixture.kernels.dynamics import gradient_of
from groupbayes.mixture.kernels.passage import collapsed_gradient
from groupbayes.mixture.model.coordinates import blank_position, parts_of, population_of
from groupbayes.mixture.model.membership import choice_densities, cluster_densities
from groupbayes.mixture.model.moments import covariances_of, skewness_and_excess_kurtosis
from groupbayes.mixture.model.pymc_model import pymc_model
from groupbayes.mixture.model.pymc_population import position_of
from groupbayes.mixture.model.sharpness import blur_of
from groupbayes.mixture.surrogate.gaussian import make_surrogate
from groupbayes.mixture.surrogate.modes import with_shared_modes
from groupbayes.mixture.surrogate.target import collapsed_density
from groupbayes.mixture.surrogate.transport import Tempered, place, whiten

BENT = gb.Study.from_estimates(noise(11, 3), 0.3)
AGES = {"subject": BENT.subjects, "age": noise(11, seed=5)}


def evaluated(model, seed, outputs):
    """At a scattered point: the variables by name, and `outputs`."""
    point = {
        name: each + 0.7 * noise(*np.shape(each), seed=seed + n) if each.dtype.kind == "f" else each
        for n, (name, each) in enumerate(model.initial_point().items())
    }
    named = [*model.free_RVs, *model.deterministics]
    graphs = [*model.replace_rvs_by_values(named), *outputs]
    found = model.compile_fn(graphs, inputs=model.value_vars, mode="FAST_COMPILE")(point)
    return {each.name: value for each, value in zip(named, found, strict=False)}, found[
        len(named) :
    ]


@pytest.mark.parametrize(
    ("clusters", "fields", "clustered"),
    [
        (1, {"mean": 0.2, "kappa": 0.5, "nu": 7, "scale": np.eye(4) + 0.3}, None),
        (3, {"concentration": 1.5, "within_sd": {"C": 0.1}, "scale_shape": 2}, ["C", "transit"]),
    ],
)
@pytest.mark.slow
def test_the_raman_form_is_equation_7_of_the_paper(clusters, fields, clustered):
    study = array_study([noise(40, 2), noise(30, 2), noise(35, 2)], convention="raman")
    hierarchy = hierarchy_of(study, clusters, gb.ClusterPrior(form="raman", **fields), clustered)
    model, prior, parameters = pymc_model(hierarchy), hierarchy.prior, hierarchy.parameters
    values, (found,) = evaluated(model, 0, [model.logp(model.free_RVs, jacobian=False)])
    theta, inside, scale = values["theta"], parameters.clustered, fields.get("scale")
    total = stats.norm.logpdf(theta, parameters.mean, parameters.variance**0.5)[:, ~inside].sum()
    weights, members = values.get("weights", [1.0]), []
    if scale is None:
        scale = np.diag(values["scale"])
        total += stats.dirichlet.logpdf(weights, [1.5] * 3)
        total += stats.gamma.logpdf(
            values["scale"], 2, scale=prior.nu * prior.within_sd**2 / 2
        ).sum()
    covariances = np.linalg.inv(values["cluster_precision"])
    for weight, mean, covariance in zip(weights, values["cluster_mean"], covariances, strict=True):
        total += stats.invwishart.logpdf(covariance, prior.nu, scale)
        total += stats.multivariate_normal.logpdf(mean, prior.mean, covariance / prior.kappa)
        # The Jacobian from the covariance to the unit precision.
        total += (len(mean) + 1) * (
            np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(scale)[1] / 2
        )
        members.append(
            np.log(weight) + stats.multivariate_normal.logpdf(theta[:, inside], mean, covariance)
        )
    assert found == pytest.approx(total + logsumexp(members, axis=0).sum(), rel=1e-8)


@pytest.mark.slow
def test_the_compiled_density_of_the_subjects_is_that_of_the_pymc_model():
    hierarchy = with_shared_modes({"": hierarchy_of(BENT, 2, covariates=AGES)})[""]
    model, prior = pymc_model(hierarchy), hierarchy.prior
    values, (found,) = evaluated(model, 3, [model.logp([model["clustered_theta"]], jacobian=False)])
    logs = choice_densities(
        prior, position_of(prior, values)[0], np.array(values["theta"], order="C")
    )
    assert found == pytest.approx(logsumexp(logs, axis=(1, 2)).sum())


def scattered(prior, clusters):
    position = blank_position(prior, clusters)
    position += 0.5 * noise(len(position), seed=2)
    parts = parts_of(prior, position)
    parts.bends[:] *= 9
    parts.outliers[:] = np.isin(np.arange(len(parts.outliers)), [1, 2, 10]) * prior.learns_shape
    parts.means[:] += 3 * np.arange(clusters)[:, None]
    return position


@pytest.mark.parametrize("form", ["sparse", "raman"])
@pytest.mark.slow
def test_the_gradient_is_that_of_the_density_and_the_subjects_can_be_whitened(form):
    hierarchy = with_shared_modes(
        {"": hierarchy_of(BENT, 2, gb.ClusterPrior(form=form), None, AGES)}
    )[""]
    prior, labels, white = hierarchy.prior, np.arange(11) % 2, noise(11, 3, seed=4)
    gaussians = make_surrogate(hierarchy.subjects.expand(white), hierarchy.parameters).gaussians
    data, position, impulse = (
        Tempered(gaussians, 0.7, prior.design),
        scattered(prior, 2),
        noise(11, 3),
    )
    held = prior, data, labels, np.ones(3, bool)

    def total(flat):
        moved, rows = flat[: len(position)].copy(), flat[len(position) :].reshape(11, 3)
        level, heights, *_ = gradient_of(*held, moved, rows, impulse)
        return (
            level
            + heights.sum()
            + np.sum(impulse * place(data, population_of(prior, moved), labels, rows)[0])
        )

    flat = np.append(position, white)
    free = np.arange(len(flat)) >= 11  # who is an outlier is no coordinate
    slopes = [(total(flat + step) - total(flat - step)) / 2e-5 for step in 1e-5 * np.diag(free)]
    np.testing.assert_allclose(
        np.append(*gradient_of(*held, position, white, impulse)[2:]), slopes, rtol=1e-3, atol=1e-3
    )
    rest = prior, data, np.zeros(0, np.int64)

    def collapsed(flat):
        moved, rows = flat[: len(position)].copy(), flat[len(position) :].reshape(11, 3)
        return collapsed_density(*rest, rows, moved, held[3])

    slopes = [(collapsed(flat + e) - collapsed(flat - e)) / 2e-5 for e in 1e-5 * np.diag(free)]
    found = np.append(*collapsed_gradient(*rest, white, position, held[3], 0 * impulse))
    np.testing.assert_allclose(found, slopes, rtol=1e-3, atol=1e-3)
    population = population_of(prior, position)
    np.testing.assert_allclose(
        whiten(data, population, labels, place(data, population, labels, white)[0]), white
    )


@pytest.mark.slow
def test_a_shaped_cluster_is_a_density_with_the_reported_moments():
    prior = hierarchy_of(gb.Study.from_estimates(noise(1, 2), 1.0), 1).prior
    population = population_of(prior, blank_position(prior, 1))._replace(
        sds=np.ones((1, 2)),
        skew=np.array([0.5, -0.2]),
        tail=np.array([0.2, -1.0]),
        bends=np.array([[0, 0.0], [0.25, 0]]),
    )
    axis = np.linspace(-14, 22, 500)
    x = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    everywhere = population._replace(spreads=np.ones(len(x))), np.zeros((len(x), 0))
    masses = (
        np.exp(cluster_densities(*everywhere, x, np.arange(len(x)), 0)) * (axis[1] - axis[0]) ** 2
    )
    assert masses.sum() == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(masses @ x, 0, atol=0.02)
    np.testing.assert_allclose(covariances_of(population, 0.0)[0], x.T * masses @ x, atol=0.05)
    second, third, fourth = (masses @ (x - masses @ x) ** power for power in (2, 3, 4))
    found = skewness_and_excess_kurtosis(population, 0.0, 0)
    np.testing.assert_allclose(
        found, [third / second**1.5, fourth / second**2 - 3], rtol=0.1, atol=0.05
    )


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
        ({"clusters": "robust"}, "use clusters=1"),
        ({"clustered": "q"}, "No parameter matches 'q'.*p1, p2"),
        ({"clustered": []}, "clustered is empty"),
        ({"prior": {"kappa": 1}}, "must be a ClusterPrior"),
        ({"prior": gb.ClusterPrior(mean=[0, 0, 0])}, "each of the 2 clustered"),
        ({"prior": gb.ClusterPrior(nu=1)}, "nu must be a whole number of at least 2"),
        ({"prior": gb.ClusterPrior(form="raman", scale=[[1, 2], [2, 1]])}, "not positive definite"),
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


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"kappa": 1}, 'Add form="raman"'),
        ({"form": "raman", "gap": 2}, "has no gap"),
        ({"form": "raman", "shape": "learned"}, "shape must be 'gaussian'"),
        ({"shape": "skewed"}, "'learned' or 'gaussian'"),
    ],
)
def test_a_mix_of_the_forms_is_refused(fields, message):
    with pytest.raises(gb.InputError, match=message):
        gb.ClusterPrior(**fields)


@pytest.mark.usefixtures("mock_evidence")
@pytest.mark.filterwarnings("ignore::groupbayes.ConvergenceWarning")
def test_every_route_has_the_same_default_prior():
    brief = {"draws": 8, "tune": 0, "random_seed": 1, "progressbar": False}
    learned, given = gb.fit(two_groups(), **brief), gb.fit(two_groups(), 2, **brief)
    compared = gb.compare_clusters(two_groups(), [2], **brief).best
    assert learned.clusters == "auto"
    assert learned.settings["cluster_prior"] == given.settings["cluster_prior"] | {
        "max_clusters": 8
    }
    assert compared.idata["posterior"].equals(given.idata["posterior"])


def test_the_blur_is_the_likelihoods_covariance_and_stays_finite_without_data():
    errors, prior = np.array([[1e-4, 5e-5], [5e-5, 4e-4]]), np.array([1.0, 4.0])
    posterior = np.linalg.inv(np.linalg.inv(errors) + np.diag(1 / prior))
    np.testing.assert_allclose(blur_of(np.array([posterior] * 3), prior), errors, rtol=1e-3)
    np.testing.assert_allclose(blur_of(np.diag(prior)[None], prior), np.diag(prior))
