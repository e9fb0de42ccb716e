"""The default prior, against sums over assignments and grids. Tolerances are four errors."""

import numpy as np
import pandas as pd
import pytest
import references
from builders import array_study, hierarchy_of, noise, run_chains, use_only
from scipy import stats
from scipy.special import logsumexp
from toy_subjects import DisguisedSubjects

import groupbayes as gb
from groupbayes.diagnostics import statistic
from groupbayes.mixture.model.counts import log_openings
from groupbayes.mixture.moves.conjugate import update_clusters
from groupbayes.mixture.moves.split_merge import split_or_merge
from groupbayes.mixture.sampler.pace import Pace
from groupbayes.mixture.sampler.population import scattered_population
from groupbayes.mixture.sampler.spells import Spells
from groupbayes.numerics.streams import Stream

MEANS = np.array([-1.1, -0.8, -0.2, 0.3, 0.9, 1.2])
VARIANCES = np.array([0.05, 0.2, 0.1, 0.3, 0.05, 0.1])
STUDY, PAIRS = gb.Study.from_estimates(MEANS, VARIANCES), np.triu_indices(6, 1)
PRIOR = gb.ClusterPrior(
    mean=0.4, grand_sd=0.5, between_sd=0.9, nu=6, within_sd=0.4, concentration=1.0, effect_sd=0.8
)
QUIET = {"random_seed": 1, "progressbar": False}


def read(population):
    together = population.labels[PAIRS[0]] == population.labels[PAIRS[1]]
    return [*together, population.centre[0], np.sqrt(population.scale[0, 0] / PRIOR.nu)]


def assert_matches_the_exact_sum(draws, variances):
    centres, sds, labels, terms = references.grand_mean_terms(MEANS, variances, PRIOR, 3)
    posterior = np.exp(terms - logsumexp(terms))
    expected = [
        *posterior.sum(axis=(0, 1)) @ (labels[:, PAIRS[0]] == labels[:, PAIRS[1]]),
        posterior.sum(axis=(1, 2)) @ centres,
        posterior.sum(axis=(0, 2)) @ sds,
    ]
    errors = np.abs(draws.mean(axis=(0, 1)) - expected)
    np.testing.assert_array_less(errors, 4 * statistic("mcse", draws, method="mean"))


@pytest.mark.parametrize("moves", ["gaussian", "proposals", "hamiltonian", "swaps", "excursions"])
@pytest.mark.slow
def test_partitions_the_grand_mean_and_the_spread_are_exact(moves, monkeypatch):
    study = STUDY if moves == "gaussian" else gb.Study(DisguisedSubjects(STUDY._subjects))
    use_only(moves, monkeypatch)
    draws = run_chains(hierarchy_of(study, 3, PRIOR), lambda c: read(c.state.population), 2000)
    assert_matches_the_exact_sum(draws, VARIANCES)


@pytest.mark.slow
def test_hurrying_through_spells_keeps_the_partitions_exact(monkeypatch):
    use_only("hamiltonian", monkeypatch)
    monkeypatch.setattr(Spells, "learned", lambda *_: Spells(usual=2, rounds=4))
    hierarchy = hierarchy_of(gb.Study(DisguisedSubjects(STUDY._subjects)), 3, PRIOR)
    draws = run_chains(hierarchy, lambda c: [*read(c.state.population), c.spells.rounds], 1000)
    assert np.all(draws[..., -1] == 4)
    assert_matches_the_exact_sum(draws[..., :-1], VARIANCES)


def test_only_rare_spells_get_extra_rounds():
    rare, common = [1] * 99 + [2], [1] * 60 + [2] * 40
    assert Spells.learned(rare, 2, 0.045) == pytest.approx((1, 10, 0.55))
    assert Spells.learned(common, 2, 0.045).rounds == 1
    assert Spells.learned([2] * 99 + [1], 2, 0.045).rounds == 0


@pytest.mark.slow
def test_extra_rounds_in_unusual_partitions_keep_the_partitions_exact(monkeypatch):
    use_only("hamiltonian", monkeypatch)
    monkeypatch.setattr(Pace, "learned", lambda *_: Pace((0, 0, 1, 0, 3, 6, 6), 2.0))
    monkeypatch.setattr(Spells, "learned", lambda *_: Spells())
    hierarchy = hierarchy_of(gb.Study(DisguisedSubjects(STUDY._subjects)), 3, PRIOR)
    draws = run_chains(hierarchy, lambda c: [*read(c.state.population), c.pace.work], 1000)
    assert np.all(draws[..., -1] == 2)
    assert_matches_the_exact_sum(draws[..., :-1], VARIANCES)


def test_the_rarer_a_partition_the_more_rounds_it_gets():
    sizes = [5] * 900 + [4] * 80 + [3] * 20
    pace = Pace.learned(sizes, 6, 30)
    assert pace.rounds[5] == 0 < pace.rounds[4] < pace.rounds[3] <= pace.rounds[6] == 30
    assert pace.work == pytest.approx(np.mean(np.take(pace.rounds, sizes)))
    assert pace.work <= 1.5
    assert max(Pace.learned(sizes, 6, 4).rounds) == 4


def test_a_partition_that_never_changes_costs_no_extra_rounds():
    assert Pace.learned([5] * 100, 6, 30).work == 0


@pytest.mark.slow
def test_split_and_merge_alone_sample_the_exact_partitions():
    hierarchy, rng, draws = hierarchy_of(STUDY, 3, PRIOR), Stream(np.random.PCG64(0)), []
    population = scattered_population(hierarchy, MEANS[:, None], rng)
    for _ in range(40_000):
        split_or_merge(hierarchy.prior, log_openings(3, 6, 1.0, None), population, rng)
        update_clusters(hierarchy.prior, population, rng)
        draws.append(read(population))
    assert_matches_the_exact_sum(np.reshape(draws, (2, 20_000, -1)), 0 * VARIANCES)


@pytest.mark.parametrize("gap", [0.0, 5.0])
@pytest.mark.slow
def test_the_evidence_is_exact_also_where_clusters_lie_far_apart(gap):
    means = MEANS / 3 + gap * np.array([-1, -1, 1, -1, 1, 1]) / 2
    study = gb.Study.from_estimates(means, VARIANCES)
    result = gb.compare_clusters(study, [3], prior=PRIOR, tune=100, target_se=0.1, **QUIET)
    exact = logsumexp(references.grand_mean_terms(means, VARIANCES, PRIOR, 3)[3])
    assert result.table.at[3, "log_evidence"] == pytest.approx(
        exact, abs=4 * result.table.at[3, "se"]
    )
    assert not gap or result.ladders[3].attrs["anchored"] >= 4
    rungs = result.ladders[3]["gaussian"]["rhat"]
    assert result.diagnostics.max_rhat >= max(rungs.max(), result.fits[3].diagnostics.max_rhat)


@pytest.mark.parametrize("shift", [0.3, 1.2])
@pytest.mark.slow
def test_the_test_of_a_population_mean_is_exact(shift, tmp_path):
    means = MEANS / 2 + shift
    fit = gb.fit(gb.Study.from_estimates(means, VARIANCES), 1, prior=PRIOR, **QUIET)
    test = gb.load(fit.save(tmp_path / "fit.nc")).savage_dickey("p1")
    null = gb.ClusterPrior(mean=0, grand_sd=1e-6, between_sd=1e-6, nu=6, within_sd=0.4)
    full, reduced = (
        logsumexp(references.grand_mean_terms(means, VARIANCES, each, 1)[3])
        for each in (PRIOR, null)
    )
    assert test.se < 0.3
    assert test.log_bayes_factor == pytest.approx(full - reduced, abs=4 * test.se)


@pytest.mark.slow
def test_the_bayes_factor_of_an_effect_is_exact():
    age, effects = (
        pd.Series([20.0, 31, 24, 38, 33, 45], STUDY.subjects, name="age"),
        np.linspace(-0.3, 0.3, 41),
    )
    centred = (age - age.mean()).to_numpy()
    given = [
        logsumexp(references.grand_mean_terms(MEANS - each * centred, VARIANCES, PRIOR, 1)[3])
        for each in effects
    ]
    weights = stats.norm.logpdf(effects, 0, 0.8 / centred.std()) + np.log(effects[1] - effects[0])
    row = gb.fit(STUDY, 1, prior=PRIOR, covariates=age, **QUIET).effects.loc["age", "p1"]
    exact = logsumexp(given + weights) - given[20]
    assert row["log_bayes_factor"] == pytest.approx(exact, abs=4 * row["log_bayes_factor_se"])


@pytest.mark.slow
def test_correlated_parameters_give_one_bayes_factor_by_both_routes():
    values = noise(14, 1) + 0.4 * noise(14, 2, seed=1) + [0.3, 0.0]
    fit = gb.fit(gb.Study.from_estimates(values, 0.05).with_priors({"*": (0, 2)}), 1, **QUIET)
    # A second weight, however small, takes the route that holds the spread and frees all means.
    alone, beside = fit.savage_dickey("p1"), fit.savage_dickey({"p1": 1.0, "p2": 1e-9})
    tolerance = 4 * np.hypot(alone.se, beside.se)
    assert tolerance < 0.3
    assert alone.log_bayes_factor == pytest.approx(beside.log_bayes_factor, abs=tolerance)


@pytest.mark.parametrize(
    "fields", [{"form": "raman"}, {"kappa": 0.1}, {"concentration": 4}, {"scale_shape": 0.5}]
)
def test_a_prior_that_sets_a_field_of_the_papers_form_keeps_that_form(fields):
    study = array_study()
    prior, sd = hierarchy_of(study, 2, gb.ClusterPrior(**fields)).prior, study.priors["sd"][:4]
    assert (prior.learn_centre, prior.kappa, prior.nu, prior.scale_shape[0]) == (
        False,
        0.1,
        16,
        0.5,
    )
    np.testing.assert_allclose(np.diag(prior.scale), 16 * (0.3 * sd) ** 2)


@pytest.mark.parametrize(
    ("series", "prior", "share"),
    [(True, None, 0.3), (True, gb.ClusterPrior(form="raman"), 1), (False, None, 1)],
)
def test_covariates_share_one_allowance_for_series_only(series, prior, share):
    study = array_study(noise(6, 40, 2)) if series else STUDY
    table = pd.DataFrame(noise(len(study), 4), study.subjects, list("abcd"))
    hierarchy = hierarchy_of(study, 1, prior, covariates=table)
    for_one_sd = hierarchy.effect_sd * table.std(ddof=0).to_numpy()[:, None]
    sds = study.priors["sd"].to_numpy()[hierarchy.parameters.clustered]
    np.testing.assert_allclose(for_one_sd, np.tile(share * sds, (4, 1)))


def test_the_default_holds_covariances_tighter_for_series_than_for_estimates():
    series, estimates = (hierarchy_of(study, 2).prior for study in (array_study(), STUDY))
    assert (series.learn_centre, series.nu, estimates.learn_centre, estimates.nu) == (
        True,
        150,
        True,
        12,
    )


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"form": "paper"}, "form must be"),
        ({"form": "raman", "between_sd": 1}, "Give those of one form"),
        ({"grand_sd": 1, "kappa": 1}, "Give those of one form"),
    ],
)
def test_a_mix_of_the_forms_is_refused(fields, message):
    with pytest.raises(gb.InputError, match=message):
        gb.ClusterPrior(**fields)
